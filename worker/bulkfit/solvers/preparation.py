"""From a user's points to those that are fitted: ranges, weight formulas and transforms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bulkfit.errors import UsageError
from bulkfit.solvers import layout, scales
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.scales import SCALES
from bulkfit.spec import Model
from bulkfit.spec.checks import parse_finite_float, split_range

# The ends of each range of x: one for all series, or one a series.
End: TypeAlias = float | Floats
Ranges: TypeAlias = Sequence[tuple[End, End]]


def ranges_of(
    option: str, spans: Sequence[str], date: Callable[[str], End] | None = None
) -> Ranges:
    """Where x is a date, `date` must turn an end into x."""

    def value(end: str, otherwise: float) -> End:
        if not end:
            return otherwise
        if (found := date(end) if date else parse_finite_float(end)) is None:
            raise UsageError(f"{option} {end!r} is not a finite number, as x is")
        return found

    found = [(value(low, -np.inf), value(high, np.inf)) for low, high in map(split_range, spans)]
    for span, (low, high) in zip(spans, found, strict=True):
        if np.any(low > high):
            raise UsageError(f"{option} {span!r} is empty: give the lower end first")
    return found


def inside(x: Floats, ranges: Ranges, owners: Indices) -> NDArray[np.bool_]:
    """`owners` has the series of each x. To give no range is to give all."""
    found = np.full(len(x), not ranges)
    for span in ranges:
        low, high = (end[owners] if isinstance(end, np.ndarray) else end for end in span)
        found |= (low <= x) & (x <= high)
    return found


def on_fitted_scale(model: Model) -> Model:
    """The model that the solvers see."""
    if not (model.x_transform or model.y_transform):
        return model
    through = (0.0, 0.0) if model.no_intercept else None
    if model.through:
        x, y = np.array(model.through)[:, None]
        through = (
            SCALES[model.x_transform].forward(x).item(),
            SCALES[model.y_transform].forward(y).item(),
        )
    return replace(model, through=through, no_intercept=None, x_transform=None, y_transform=None)


def prepared(batch: Batch, model: Model, ranges: Ranges | None, notes: Counter[str]) -> Batch:
    """Every row keeps its place. One that is left out gets NaN for y, and the reason a count."""
    if not (model.x_transform or model.y_transform or model.x_range or model.weight_formula):
        return batch
    x, y, w, weighting = batch.every_x(), batch.y, batch.w, batch.weighting
    kept = np.isfinite(x) & np.isfinite(y)
    if model.x_range:
        ranges = ranges_of("--x-range", model.x_range) if ranges is None else ranges
        kept &= inside(x, ranges, batch.owners())

    def require(values: Floats, reason: str) -> Floats:
        if count := np.count_nonzero(lost := kept & ~np.isfinite(values)):
            notes[f"rows left out because {reason}"] += int(count)
            kept[lost] = False
        return values

    u = require(SCALES[model.x_transform].forward(x), f"their x has no {model.x_transform}")
    v = require(SCALES[model.y_transform].forward(y), f"their y has no {model.y_transform}")
    if formula := model.weight_formula:
        w = require(scales.weights(formula, x, y), f"their weight {formula} is infinite")
        weighting = layout.WEIGHT
    elif w is not None and weighting == layout.SIGMA and model.y_transform:
        slope = SCALES[model.y_transform].slope(y)
        w = w * require(slope, f"their sigma is infinite after {model.y_transform}")
    return Batch(u, np.where(kept, v, np.nan), batch.offsets, w, weighting)


def extent(given: Batch, fitted: Batch) -> Floats:
    """The least and the greatest x that each series has used, in the user's units."""
    used = fitted.usable()
    x, owners = given.every_x()[used], given.owners()[used]
    found = np.full((2, len(given)), np.nan)
    np.fmin.at(found[0], owners, x)
    np.fmax.at(found[1], owners, x)
    return found
