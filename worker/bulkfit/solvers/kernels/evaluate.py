"""The kernel that evaluates stored curves, and their standard errors, at new points.

It applies the formulas in `layout` to eight points at a time, by Horner's rule in double-double. A
result that is lost to cancellation becomes NaN.
"""

from __future__ import annotations

from math import isnan, nan

from bulkfit.solvers.kernels.double_double import (
    DD,
    add,
    mul,
    mul_add,
    mul_power_of_two,
    neg,
    to_dd,
    two_sum,
)
from bulkfit.solvers.kernels.jit import inline
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    absolute,
    broadcast,
    fma,
    get_lane,
    sqrt,
    where,
    with_lane,
)
from bulkfit.solvers.kernels.memory import Pointer, doubles_at, load
from bulkfit.solvers.layout import (
    ANCHOR,
    CENTRE,
    CURVE_HEADER,
    LANES,
    STDERR_SCALE,
    X_SCALE,
    Y_OFFSET,
    BatchView,
    CurvePairs,
    CurvesView,
    EvaluationOutput,
)

# Terms that cancel by more than this leave a double-double sum fewer than six digits.
MAX_CANCELLATION = 1e25
# Unless the diagonal of F grows by more than this factor, they cancel so much only at a root.
SAFE_GROWTH = 1e12


@inline
def _horner(high: Pointer, low: Pointer, count: int, t: DD) -> tuple[DD, Lanes]:
    """Return a polynomial's value at t, and the sum of the absolute values of its terms."""
    value, size = to_dd(0.0), broadcast(0.0)
    for k in range(count - 1, -1, -1):
        value = mul_add(value, t, DD(broadcast(high[k]), broadcast(low[k])))
        size = fma(size, absolute(t.hi), abs(high[k]))
    return value, size


@inline
def _load_up_to(source: Pointer, available: int) -> Lanes:
    """Load eight doubles, or as many as are available, with zeros in the other lanes."""
    if available >= LANES:
        return load(source)
    value = broadcast(0.0)
    for index in range(available):
        value = with_lane(value, source[index], index)
    return value


@inline
def _store_up_to(target: Pointer, first: int, end: int, value: Lanes) -> None:
    """Store the lanes in `target` from index `first` on, but stop before index `end`."""
    for index in range(min(LANES, end - first)):
        target[first + index] = get_lane(value, index)


def kernel(curves: CurvesView, pairs: CurvePairs, batch: BatchView, out: EvaluationOutput) -> None:
    """Evaluate each pair's curve at the points of its series, and write the results to `out`."""
    for index in range(pairs.length):
        series, curve_index = pairs.series[index], pairs.curves[index]
        curve, p = doubles_at(curves.words, curve_index * curves.width), curves.terms[curve_index]
        c = doubles_at(curve, CURVE_HEADER)
        first_pivot, last_pivot = abs(c[2 * p]), abs(c[2 * p + p * (p + 1) // 2 - 1])
        may_cancel = curves.is_guarded and last_pivot > SAFE_GROWTH * first_pivot
        start, end = batch.offsets[series], batch.offsets[series + 1]
        for first in range(start, end, LANES):
            x = _load_up_to(
                doubles_at(batch.x, first - start if batch.shared_x else first), end - first
            )
            t = mul_power_of_two(two_sum(x, broadcast(-curve[CENTRE])), broadcast(curve[X_SCALE]))
            g = to_dd(1.0) if isnan(curve[ANCHOR]) else two_sum(x, broadcast(-curve[ANCHOR]))

            q, size = _horner(c, doubles_at(c, p), p, t)
            value = mul_add(g, q, to_dd(curve[Y_OFFSET]))
            # Only a curve from the extended solver can need more digits than are stored. An exact
            # root must not count as lost, so compare with the curve's offset and noise as well.
            scale = absolute(value.hi) + abs(curve[Y_OFFSET])
            scale += 0.0 if isnan(curve[STDERR_SCALE]) else curve[STDERR_SCALE]
            is_lost = (size * absolute(g.hi) > MAX_CANCELLATION * scale) & (scale > 0.0)
            value = DD(where(is_lost, nan, value.hi), value.lo) if may_cancel else value
            if out.subtracts_y:
                value = add(value, neg(to_dd(_load_up_to(doubles_at(batch.y, first), end - first))))
            _store_up_to(out.values, first, end, value.hi)

            if out.wants_errors:
                squares = sizes = broadcast(0.0)
                for j in range(p):
                    column = doubles_at(c, 2 * p + j * (j + 1) // 2)
                    part, size = _horner(column, doubles_at(column, p * (p + 1) // 2), j + 1, t)
                    entry = mul(g, part).hi
                    squares, sizes = fma(entry, entry, squares), fma(size, absolute(g.hi), sizes)
                is_lost = sizes > MAX_CANCELLATION * sqrt(squares)
                _store_up_to(
                    out.errors, first, end, where(is_lost, nan, curve[STDERR_SCALE] * sqrt(squares))
                )
