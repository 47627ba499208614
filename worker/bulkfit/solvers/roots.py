"""Find every real x at which a curve has a given value.

A curve is monotone between two roots of its derivative, so it takes a value at most once there. The
derivative's roots are found in the same way, recursively. These points are called knots.

Where the curve minus the value changes sign between two knots, Newton's method finds the root, with
bisection whenever a step would leave the bracket. The curve is evaluated in double-double, so a
simple root is right to about the last digit, however far x is from zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bulkfit.solvers import layout
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.solvers.curves import Curves

_NEWTON_STEPS = 40  # after these, only bisection is used, which ends within 64 more steps
_BLOCK_SEARCHES = 8192  # searches run together, few enough that their arrays stay in the CPU cache
_ROUNDING = 2.0**-95  # the rounding error of a stored curve, relative to its size
_MAX_TERM = 1e250  # the search stays where a curve's terms are below this, to avoid overflow


@dataclass(frozen=True)
class RootFinder:
    """Some curves with their knots, ready for any number of searches."""

    curves: Curves
    slopes: Curves  # the curves' first derivatives
    coefficients: Floats  # each curve's coefficients of the powers of t
    knots: Floats  # a row of ascending x for each curve, padded with NaN

    @classmethod
    def from_curves(cls, curves: Curves, marks: Floats) -> RootFinder:
        """Find the knots of some curves.

        `marks` has a row of further knots for each curve: the ends of its data, and any other x
        that should be returned exactly if it is a root.
        """
        coefficients, slopes, knots = curves.coefficients(), curves.derivative(), marks
        if coefficients[:, 2:].any():  # only a curve of degree two or more can turn
            all_curves = np.arange(len(marks))
            turning_points = cls.from_curves(slopes, marks).find(
                all_curves, np.zeros(len(all_curves))
            )
            knots = np.hstack([marks, turning_points])
        knots = np.sort(knots)
        knots[:, 1:][knots[:, 1:] == knots[:, :-1]] = np.nan  # drop duplicates
        return cls(replace(curves, is_guarded=False), slopes, coefficients, _compact_rows(knots))

    def find(self, which: Indices, y: Floats) -> Floats:
        """Return a table whose row i has every x at which curve ``which[i]`` equals ``y[i]``.

        Each row ascends, and is padded with NaN.
        """
        roots = np.full((len(y), self.knots.shape[1] + 1), np.nan)
        for first in range(0, len(y), _BLOCK_SEARCHES):
            block = slice(first, first + _BLOCK_SEARCHES)
            roots[block] = self._search_between_knots(which[block], y[block])
        return _compact_rows(roots)

    def _search_between_knots(self, which: Indices, y: Floats) -> Floats:
        """Return the root in each interval between a curve's knots, or NaN where there is none."""
        with np.errstate(all="ignore"):
            low, high = self._bound_roots(which, y)
            knots = self.knots[which]
            x = np.column_stack([low, np.where(np.isnan(knots), high[:, None], knots), high])
            x[np.isnan(low)] = np.nan
            curve_indices, targets = which.repeat(x.shape[1]), y.repeat(x.shape[1])
            excess = self.curves.each(curve_indices, x.ravel(), targets).reshape(x.shape)
            # If the curve has the value at a knot, up to rounding, that is exactly one root.
            # Rounding must not turn a tangent into two roots or none.
            rounding = np.spacing(abs(y)) / 2 + _ROUNDING * abs(self.coefficients[which]).sum(1)
            is_hit = (abs(excess[:, 1:-1]) <= rounding[:, None]) & ~np.isnan(knots)
            excess[:, 1:-1][is_hit] = 0
            row, interval = np.nonzero(np.sign(excess[:, :-1]) * np.sign(excess[:, 1:]) < 0)
            roots = np.full((len(y), x.shape[1] - 1), np.nan)
            roots[:, 1:][is_hit] = knots[is_hit]
            left, right = (row, interval), (row, interval + 1)
            roots[left] = self._narrow_brackets(
                which[row], y[row], x[left], x[right], excess[left], excess[right]
            )
        return roots

    def _bound_roots(self, which: Indices, y: Floats) -> tuple[Floats, Floats]:
        """Return an x below and an x above all roots and knots, or NaN for a constant curve."""
        words, sizes = self.curves.words, abs(self.coefficients[which])
        powers = np.arange(sizes.shape[1])
        sizes[:, 0] += abs(words[which, layout.Y_OFFSET] - y)
        degree = (powers * (sizes > 0)).max(axis=1, keepdims=True)
        ratios = sizes / np.take_along_axis(sizes, degree, 1)
        bound = np.where(powers < degree, ratios ** (1 / (degree - powers)), 0).max(axis=1)
        t_limit = (_MAX_TERM / sizes.max(axis=1).clip(1)) ** (1 / degree[:, 0])
        # Fujiwara's bound is twice `bound`. The rest is a margin.
        t_max = np.where(degree[:, 0] > 0, np.minimum(2.5 * bound + 2, t_limit), np.nan)
        centre, radius = words[which, layout.CENTRE], t_max / words[which, layout.X_SCALE]
        knots = self.knots[which]
        return (
            np.minimum(centre - radius, np.fmin.reduce(knots, 1, initial=np.inf)),
            np.maximum(centre + radius, np.fmax.reduce(knots, 1, initial=-np.inf)),
        )

    def _narrow_brackets(
        self, which: Indices, y: Floats, low: Floats, high: Floats, at_low: Floats, at_high: Floats
    ) -> Floats:
        """Return the root between each `low` and `high`, by safeguarded Newton steps.

        `at_low` and `at_high` are curve − y at those ends, and must differ in sign.
        """
        roots, pending = np.empty(len(y)), np.arange(len(y))
        # Start where the straight line between the ends crosses zero.
        x, sign = low + (high - low) * (at_low / (at_low - at_high)), np.sign(at_high)
        x, step = np.where((low <= x) & (x <= high), x, _bisect_doubles(low, high)), 0
        while len(pending):
            excess = self.curves.each(which, x, y)
            is_past_root = excess * sign > 0
            low, high = np.where(is_past_root, low, x), np.where(is_past_root, x, high)
            next_x = x - excess / self.slopes.each(which, x)
            is_done = (next_x == x) | (excess == 0) | np.isnan(excess)
            must_bisect = ~((low < next_x) & (next_x < high) & (step < _NEWTON_STEPS))
            next_x[must_bisect] = _bisect_doubles(low[must_bisect], high[must_bisect])
            is_done |= (next_x == low) | (next_x == high)
            if is_done.any():
                roots[pending[is_done]] = np.where(np.isnan(excess), np.nan, x)[is_done]
                pending, which, y, sign, low, high, next_x = (
                    array[~is_done] for array in (pending, which, y, sign, low, high, next_x)
                )
            x, step = next_x, step + 1
        return roots + 0.0  # turns −0 into 0


def _bisect_doubles(low: Floats, high: Floats) -> Floats:
    """Return the double that has equally many doubles between it and each end.

    Unlike the mean, this narrows any bracket in 64 steps, however many powers of ten it spans.
    """
    a, b = (abs(end).view(np.int64) * np.where(end < 0, -1, 1) for end in (low, high))
    middle = (a >> 1) + (b >> 1) + (a & b & 1)
    halfway: Floats = np.copysign(abs(middle).view(np.float64), middle)
    return halfway


def _compact_rows(values: Floats) -> Floats:
    """Sort each row, NaN last, and drop the columns that are then all NaN. Keep at least one."""
    values = np.sort(values)
    return values[:, : max(1, np.count_nonzero(~np.isnan(values).all(axis=0)))]
