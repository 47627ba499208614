"""The kernel that replaces stored curves by their derivatives, which have the same layout.

In the symbols of `layout`, the value and each column of F are g·q(t) for some polynomial q. Let
s = X_SCALE, and write g = (t − a)/s if there is an anchor. The derivative with respect to x has no
anchor, and its coefficient of tᵏ is

    (k + 1)·s·qₖ₊₁  without an anchor        (k + 1)·(qₖ − a·qₖ₊₁)  with one
"""

from __future__ import annotations

from math import isnan, nan

from bulkfit.solvers.kernels.double_double import DD, mul, mul_add, mul_power_of_two, to_dd, two_sum
from bulkfit.solvers.kernels.jit import inline
from bulkfit.solvers.kernels.lanes import broadcast, get_lane
from bulkfit.solvers.kernels.memory import Pointer, doubles_at
from bulkfit.solvers.layout import (
    ANCHOR,
    CENTRE,
    CURVE_HEADER,
    X_SCALE,
    Y_OFFSET,
    Doubles,
    Integers,
)


@inline
def _differentiate(curve: Pointer, high: Pointer, low: Pointer, count: int) -> None:
    """Overwrite the high and low words of one polynomial q with those of the derivative of g·q."""
    s = broadcast(curve[X_SCALE])
    minus_a = mul_power_of_two(two_sum(broadcast(curve[CENTRE]), broadcast(-curve[ANCHOR])), s)
    for k in range(count):
        next_coefficient = (
            DD(broadcast(high[k + 1]), broadcast(low[k + 1])) if k + 1 < count else to_dd(0.0)
        )
        if isnan(curve[ANCHOR]):
            term = mul_power_of_two(next_coefficient, s)
        else:
            term = mul_add(minus_a, next_coefficient, DD(broadcast(high[k]), broadcast(low[k])))
        term = mul(term, to_dd(k + 1.0))
        high[k], low[k] = get_lane(term.hi, 0), get_lane(term.lo, 0)


def kernel(curves: Doubles, curve_width: int, terms: Integers, count: int, order: int) -> None:
    """Differentiate each of `count` curves `order` times, in place."""
    for index in range(count):
        curve, p = doubles_at(curves, index * curve_width), terms[index]
        c = doubles_at(curve, CURVE_HEADER)
        for _ in range(order):
            _differentiate(curve, c, doubles_at(c, p), p)
            for j in range(p):
                column = doubles_at(c, 2 * p + j * (j + 1) // 2)
                _differentiate(curve, column, doubles_at(column, p * (p + 1) // 2), j + 1)
            curve[Y_OFFSET], curve[ANCHOR] = 0.0, nan
