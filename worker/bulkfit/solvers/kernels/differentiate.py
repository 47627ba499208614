"""Replace stored curves by their derivatives, which have the same layout.

The value and each column of F are g·q(t) for some polynomial q. With s = X_SCALE, and with
g = (t − a)/s where there is an anchor, the coefficient of tᵏ in the derivative is

    (k + 1)·s·qₖ₊₁  without an anchor        (k + 1)·(qₖ − a·qₖ₊₁)  with one
"""

from __future__ import annotations

from math import isnan, nan

from bulkfit.solvers.kernels.double_double import DD, exact, mul, mul_add, scaled, two_sum
from bulkfit.solvers.kernels.lanes import Pointer, at, fill, inline, lane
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
    s = fill(curve[X_SCALE])
    minus_a = scaled(two_sum(fill(curve[CENTRE]), fill(-curve[ANCHOR])), s)
    for k in range(count):
        following = DD(fill(high[k + 1]), fill(low[k + 1])) if k + 1 < count else exact(0.0)
        if isnan(curve[ANCHOR]):
            term = scaled(following, s)
        else:
            term = mul_add(minus_a, following, DD(fill(high[k]), fill(low[k])))
        term = mul(term, exact(k + 1.0))
        high[k], low[k] = lane(term.hi, 0), lane(term.lo, 0)


def kernel(curves: Doubles, curve_width: int, terms: Integers, count: int, order: int) -> None:
    for index in range(count):
        curve, p = at(curves, index * curve_width), terms[index]
        c = at(curve, CURVE_HEADER)
        for _ in range(order):
            _differentiate(curve, c, at(c, p), p)
            for j in range(p):
                column = at(c, 2 * p + j * (j + 1) // 2)
                _differentiate(curve, column, at(column, p * (p + 1) // 2), j + 1)
            curve[Y_OFFSET], curve[ANCHOR] = 0.0, nan
