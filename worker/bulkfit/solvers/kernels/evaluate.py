"""A stored curve at new points: its distance from given values, and its standard error."""

from __future__ import annotations

from math import isnan, nan

from bulkfit.solvers.kernels.double_double import (
    DD,
    add,
    exact,
    minus,
    mul,
    mul_add,
    scaled,
    two_sum,
)
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    at,
    fill,
    fma,
    inline,
    lane,
    load,
    magnitude,
    sqrt,
    where,
    with_lane,
)
from bulkfit.solvers.layout import (
    ANCHOR,
    CENTRE,
    CURVE_HEADER,
    LANES,
    SPREAD,
    X_SCALE,
    Y_OFFSET,
    Pairing,
    Points,
    Stored,
    Values,
)

# Terms that cancel by more than this leave a double-double sum fewer than six digits.
HOPELESS_CANCELLATION = 1e25
# They can do so only at a root, unless the diagonal of F grows by more than this.
TAME_GROWTH = 1e12


@inline
def _horner(high: Pointer, low: Pointer, count: int, t: DD) -> tuple[DD, Lanes]:
    """The polynomial at t, and the sum of the sizes of its terms."""
    value, size = exact(0.0), fill(0.0)
    for k in range(count - 1, -1, -1):
        value = mul_add(value, t, DD(fill(high[k]), fill(low[k])))
        size = fma(size, magnitude(t.hi), abs(high[k]))
    return value, size


@inline
def _load(source: Pointer, available: int) -> Lanes:
    if available >= LANES:
        return load(source)
    value = fill(0.0)
    for index in range(available):
        value = with_lane(value, source[index], index)
    return value


@inline
def _store(target: Pointer, first: int, end: int, value: Lanes) -> None:
    for index in range(min(LANES, end - first)):
        target[first + index] = lane(value, index)


def kernel(curves: Stored, pairing: Pairing, batch: Points, out: Values) -> None:
    """For the points of each chosen series, write curve(x) − y and the curve's standard error."""
    for index in range(pairing.total):
        series, own = pairing.series[index], pairing.curves[index]
        curve, p = at(curves.words, own * curves.width), curves.terms[own]
        c = at(curve, CURVE_HEADER)
        first_pivot, last_pivot = abs(c[2 * p]), abs(c[2 * p + p * (p + 1) // 2 - 1])
        is_wild = curves.is_guarded and last_pivot > TAME_GROWTH * first_pivot
        start, end = batch.offsets[series], batch.offsets[series + 1]
        for first in range(start, end, LANES):
            here = _load(at(batch.x, first - start if batch.shared_x else first), end - first)
            t = scaled(two_sum(here, fill(-curve[CENTRE])), fill(curve[X_SCALE]))
            g = exact(1.0) if isnan(curve[ANCHOR]) else two_sum(here, fill(-curve[ANCHOR]))

            q, size = _horner(c, at(c, p), p, t)
            value = mul_add(g, q, exact(curve[Y_OFFSET]))
            # Only a curve from the extended solver can be too wild for its stored form. An exact
            # root is no such case: its terms are small beside the curve's offset or its noise.
            scale = magnitude(value.hi) + abs(curve[Y_OFFSET])
            scale += 0.0 if isnan(curve[SPREAD]) else curve[SPREAD]
            lost = (size * magnitude(g.hi) > HOPELESS_CANCELLATION * scale) & (scale > 0.0)
            value = DD(where(lost, nan, value.hi), value.lo) if is_wild else value
            if out.less_y:
                value = add(value, minus(exact(_load(at(batch.y, first), end - first))))
            _store(out.excess, first, end, value.hi)

            if out.wants_errors:
                squares = sizes = fill(0.0)
                for j in range(p):
                    column = at(c, 2 * p + j * (j + 1) // 2)
                    part, size = _horner(column, at(column, p * (p + 1) // 2), j + 1, t)
                    entry = mul(g, part).hi
                    squares, sizes = fma(entry, entry, squares), fma(size, magnitude(g.hi), sizes)
                lost = sizes > HOPELESS_CANCELLATION * sqrt(squares)
                _store(out.errors, first, end, where(lost, nan, curve[SPREAD] * sqrt(squares)))
