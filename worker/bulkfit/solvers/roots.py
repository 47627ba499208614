"""Every real x at which a curve has a given value.

Between two roots of its derivative a curve is monotone, so it passes a value there at most once,
and the derivative's roots are found in the same way. Each passage is closed in on by Newton's
method, kept inside its bracket. The curve is evaluated in double-double, so a simple root is right
to the last digit or so, whatever the offset of x.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bulkfit.solvers import layout
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.solvers.curves import Curves

_NEWTON_STEPS = 40  # after which bisection alone goes on, and ends within 64 more
_AT_ONCE = 8192  # searches, whose arrays then stay in the cache
_ROUNDING = 2.0**-95  # of a stored curve, as a share of its size
_FARTHEST = 1e250  # a curve's terms stay below this


@dataclass(frozen=True)
class Roots:
    """What all the searches on some curves share."""

    curves: Curves
    slopes: Curves
    coefficients: Floats
    knots: Floats  # a row a curve: ascending, then NaN. The curve is monotone between them

    @classmethod
    def of(cls, curves: Curves, marks: Floats) -> Roots:
        """`marks` has a row a curve: the ends of its data, and any other x to be hit exactly."""
        coefficients, slopes, knots = curves.coefficients(), curves.derivative(), marks
        if coefficients[:, 2:].any():
            every = np.arange(len(marks))
            turns = cls.of(slopes, marks).at(every, np.zeros(len(every)))
            knots = np.hstack([marks, turns])
        knots = np.sort(knots)
        knots[:, 1:][knots[:, 1:] == knots[:, :-1]] = np.nan
        return cls(replace(curves, is_guarded=False), slopes, coefficients, _packed(knots))

    def at(self, which: Indices, y: Floats) -> Floats:
        """Row i has the x at which curve ``which[i]`` is ``y[i]``: ascending, then NaN."""
        found = np.full((len(y), self.knots.shape[1] + 1), np.nan)
        for first in range(0, len(y), _AT_ONCE):
            own = slice(first, first + _AT_ONCE)
            found[own] = self._between_knots(which[own], y[own])
        return _packed(found)

    def _between_knots(self, which: Indices, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            low, high = self._bounds(which, y)
            knots = self.knots[which]
            x = np.column_stack([low, np.where(np.isnan(knots), high[:, None], knots), high])
            x[np.isnan(low)] = np.nan
            owners, targets = which.repeat(x.shape[1]), y.repeat(x.shape[1])
            excess = self.curves.each(owners, x.ravel(), targets).reshape(x.shape)
            # A value that is a knot's but for rounding has one root there, not two or none.
            rounding = np.spacing(abs(y)) / 2 + _ROUNDING * abs(self.coefficients[which]).sum(1)
            is_hit = (abs(excess[:, 1:-1]) <= rounding[:, None]) & ~np.isnan(knots)
            excess[:, 1:-1][is_hit] = 0
            row, gap = np.nonzero(np.sign(excess[:, :-1]) * np.sign(excess[:, 1:]) < 0)
            found = np.full((len(y), x.shape[1] - 1), np.nan)
            found[:, 1:][is_hit] = knots[is_hit]
            ends = (it[row, gap + side] for it in (x, excess) for side in (0, 1))
            found[row, gap] = self._closed_in(which[row], y[row], *ends)
        return found

    def _bounds(self, which: Indices, y: Floats) -> tuple[Floats, Floats]:
        """Beyond every root, by Fujiwara's bound, and every knot. NaN for a level curve."""
        words, sizes = self.curves.words, abs(self.coefficients[which])
        powers = np.arange(sizes.shape[1])
        sizes[:, 0] += abs(words[which, layout.Y_OFFSET] - y)
        degree = (powers * (sizes > 0)).max(axis=1, keepdims=True)
        ratios = sizes / np.take_along_axis(sizes, degree, 1)
        bound = np.where(powers < degree, ratios ** (1 / (degree - powers)), 0).max(axis=1)
        farthest = (_FARTHEST / sizes.max(axis=1).clip(1)) ** (1 / degree[:, 0])
        reach = np.where(degree[:, 0] > 0, np.minimum(2.5 * bound + 2, farthest), np.nan)
        centre, radius = words[which, layout.CENTRE], reach / words[which, layout.X_SCALE]
        knots = self.knots[which]
        return (
            np.minimum(centre - radius, np.fmin.reduce(knots, 1, initial=np.inf)),
            np.maximum(centre + radius, np.fmax.reduce(knots, 1, initial=-np.inf)),
        )

    def _closed_in(
        self, which: Indices, y: Floats, low: Floats, high: Floats, at_low: Floats, at_high: Floats
    ) -> Floats:
        found, open_ = np.empty(len(y)), np.arange(len(y))
        x, sign = low + (high - low) * (at_low / (at_low - at_high)), np.sign(at_high)
        x, step = np.where((low <= x) & (x <= high), x, _halfway(low, high)), 0
        while len(open_):
            excess = self.curves.each(which, x, y)
            is_beyond = excess * sign > 0
            low, high = np.where(is_beyond, low, x), np.where(is_beyond, x, high)
            following = x - excess / self.slopes.each(which, x)
            is_done = (following == x) | (excess == 0) | np.isnan(excess)
            astray = ~((low < following) & (following < high) & (step < _NEWTON_STEPS))
            following[astray] = _halfway(low[astray], high[astray])
            is_done |= (following == low) | (following == high)
            if is_done.any():
                found[open_[is_done]] = np.where(np.isnan(excess), np.nan, x)[is_done]
                open_, which, y, sign, low, high, following = (
                    it[~is_done] for it in (open_, which, y, sign, low, high, following)
                )
            x, step = following, step + 1
        return found + 0.0


def _halfway(low: Floats, high: Floats) -> Floats:
    """With as many doubles on either side, however many powers of ten the bracket spans."""
    a, b = (abs(end).view(np.int64) * np.where(end < 0, -1, 1) for end in (low, high))
    middle = (a >> 1) + (b >> 1) + (a & b & 1)
    halfway: Floats = np.copysign(abs(middle).view(np.float64), middle)
    return halfway


def _packed(values: Floats) -> Floats:
    """Each row sorted, without the columns that only NaN then fill, but for one."""
    values = np.sort(values)
    return values[:, : max(1, np.count_nonzero(~np.isnan(values).all(axis=0)))]
