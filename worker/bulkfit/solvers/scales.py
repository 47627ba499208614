"""The transforms of x and y. Outside its domain, each function here gives NaN."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bulkfit.solvers.batch import Floats

Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Scale:
    forward: Function  # from the user's units to the fitted scale
    back: Function
    slope: Function  # the size of forward's derivative
    least: float = -np.inf  # of the fitted scale
    has_pole: bool = False  # at zero

    def interval(self, centre: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """centre ± margin, in the user's units. An end is NaN where there is no bound."""
        low, high = centre - margin, centre + margin
        if not self.has_pole:
            return self.back(np.maximum(low, self.least)), self.back(high)
        low, high = (np.where(end * np.sign(centre) > 0, end, np.nan) for end in (low, high))
        return self.back(high), self.back(low)


def _defined(function: Function) -> Function:
    def defined(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            found = function(values)
        return np.where(np.isfinite(found) & np.isfinite(values), found, np.nan)

    return defined


_RECIPROCAL = _defined(lambda v: 1 / v)

SCALES: dict[str | None, Scale] = {
    None: Scale(lambda v: v, lambda v: v, np.ones_like),
    "log": Scale(_defined(np.log), _defined(np.exp), _RECIPROCAL),
    "log10": Scale(
        _defined(np.log10), _defined(lambda v: 10.0**v), _defined(lambda v: 1 / (v * np.log(10)))
    ),
    "reciprocal": Scale(_RECIPROCAL, _RECIPROCAL, _defined(lambda v: v**-2.0), has_pole=True),
    "sqrt": Scale(
        _defined(np.sqrt),
        _defined(lambda v: np.where(v >= 0, v * v, np.nan)),
        _defined(lambda v: 0.5 / np.sqrt(v)),
        least=0.0,
    ),
}


def weights(formula: str, x: Floats, y: Floats) -> Floats:
    """By one of `spec.model.WEIGHT_FORMULAS`, in the user's units."""
    base = x if "x" in formula else y
    with np.errstate(all="ignore"):
        return 1 / (base * base if formula.endswith("^2") else base)
