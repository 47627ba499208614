"""The transforms that can be applied to x and y before a fit, and the weight formulas.

A transform maps the user's units to the "fitted scale". Outside its domain, it gives NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bulkfit.solvers.batch import Floats

ArrayFunction = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Transform:
    """A transform, with its inverse and its derivative."""

    forward: ArrayFunction  # from the user's units to the fitted scale
    inverse: ArrayFunction  # from the fitted scale to the user's units
    slope: ArrayFunction  # the absolute value of the derivative of `forward`
    lower_limit: float = -np.inf  # the least value on the fitted scale
    has_pole: bool = False  # whether the inverse is infinite at zero; it must then be decreasing

    def invert_interval(self, centre: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """Convert centre ± margin on the fitted scale to its two ends in the user's units.

        An end is NaN if the interval is unbounded on that side.
        """
        low, high = centre - margin, centre + margin
        if not self.has_pole:
            return self.inverse(np.maximum(low, self.lower_limit)), self.inverse(high)
        low, high = (np.where(end * np.sign(centre) > 0, end, np.nan) for end in (low, high))
        return self.inverse(high), self.inverse(low)


def _nan_outside_domain(function: ArrayFunction) -> ArrayFunction:
    """Wrap a function so that it gives NaN, without a warning, for a non-finite input or result."""

    def guarded(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            results = function(values)
        return np.where(np.isfinite(results) & np.isfinite(values), results, np.nan)

    return guarded


_RECIPROCAL = _nan_outside_domain(lambda v: 1 / v)

# By the name that the user gives. None is no transform.
TRANSFORMS_BY_NAME: dict[str | None, Transform] = {
    None: Transform(lambda v: v, lambda v: v, np.ones_like),
    "log": Transform(_nan_outside_domain(np.log), _nan_outside_domain(np.exp), _RECIPROCAL),
    "log10": Transform(
        _nan_outside_domain(np.log10),
        _nan_outside_domain(lambda v: 10.0**v),
        _nan_outside_domain(lambda v: 1 / (v * np.log(10))),
    ),
    "reciprocal": Transform(
        _RECIPROCAL, _RECIPROCAL, _nan_outside_domain(lambda v: v**-2.0), has_pole=True
    ),
    "sqrt": Transform(
        _nan_outside_domain(np.sqrt),
        _nan_outside_domain(lambda v: np.where(v >= 0, v * v, np.nan)),
        _nan_outside_domain(lambda v: 0.5 / np.sqrt(v)),
        lower_limit=0.0,
    ),
}


def compute_weights(formula: str, x: Floats, y: Floats) -> Floats:
    """Return the weights by one of `spec.model.WEIGHT_FORMULAS`, from untransformed x and y."""
    base = x if "x" in formula else y
    with np.errstate(all="ignore"):
        return 1 / (base * base if formula.endswith("^2") else base)
