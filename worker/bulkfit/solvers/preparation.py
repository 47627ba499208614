"""Prepare a batch for the solvers: apply the model's ranges of x, weight formula and transforms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bulkfit.errors import UsageError
from bulkfit.solvers import layout, transforms
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.transforms import TRANSFORMS_BY_NAME
from bulkfit.spec import Model
from bulkfit.spec.checks import parse_finite_float, split_range

# An end of a range of x is one number for all series, or an array with one for each.
RangeEnd: TypeAlias = float | Floats
Ranges: TypeAlias = Sequence[tuple[RangeEnd, RangeEnd]]


def parse_x_ranges(
    option: str, spans: Sequence[str], date: Callable[[str], RangeEnd] | None = None
) -> Ranges:
    """Parse ranges written as "LOW..HIGH". An end that is left out is infinite.

    `option` names the option in error messages. If x is a date, pass a function `date` that
    converts the text of an end to x.
    """

    def parse_end(text: str, default: float) -> RangeEnd:
        if not text:
            return default
        value = date(text) if date else parse_finite_float(text)
        if value is None:
            raise UsageError(f"{option} {text!r} is not a finite number, as x is")
        return value

    ranges = [
        (parse_end(low, -np.inf), parse_end(high, np.inf)) for low, high in map(split_range, spans)
    ]
    for span, (low, high) in zip(spans, ranges, strict=True):
        if np.any(low > high):
            raise UsageError(f"{option} {span!r} is empty: give the lower end first")
    return ranges


def is_in_ranges(x: Floats, ranges: Ranges, row_series: Indices) -> NDArray[np.bool_]:
    """Return a mask of the x that lie in any of the ranges, or of all x if there is no range.

    `row_series` is the series to which each x belongs. A range includes its ends.
    """
    is_inside = np.full(len(x), not ranges)
    for span in ranges:
        low, high = (end[row_series] if isinstance(end, np.ndarray) else end for end in span)
        is_inside |= (low <= x) & (x <= high)
    return is_inside


def transform_model(model: Model) -> Model:
    """Return the model for already transformed points, with its fixed point transformed too."""
    if not (model.x_transform or model.y_transform):
        return model
    through = (0.0, 0.0) if model.no_intercept else None
    if model.through:
        x, y = np.array(model.through)[:, None]
        through = (
            TRANSFORMS_BY_NAME[model.x_transform].forward(x).item(),
            TRANSFORMS_BY_NAME[model.y_transform].forward(y).item(),
        )
    return replace(model, through=through, no_intercept=None, x_transform=None, y_transform=None)


def prepare_batch(batch: Batch, model: Model, ranges: Ranges | None, notes: Counter[str]) -> Batch:
    """Return the batch that is to be fitted, with the model's ranges, weights and transforms.

    Every row keeps its place, and one that is left out gets NaN for y. Rows that a transform or a
    weight formula cannot handle are counted in `notes`, by reason. `ranges`, if passed, replaces
    the model's.
    """
    if not (model.x_transform or model.y_transform or model.x_range or model.weight_formula):
        return batch
    x, y, w, weighting = batch.expand_x(), batch.y, batch.w, batch.weighting
    kept = np.isfinite(x) & np.isfinite(y)
    if model.x_range:
        ranges = parse_x_ranges("--x-range", model.x_range) if ranges is None else ranges
        kept &= is_in_ranges(x, ranges, batch.series_of_rows())

    def drop_undefined(values: Floats, reason: str) -> Floats:
        """Leave out the rows whose value is not finite, count them, and return the values."""
        if count := np.count_nonzero(is_undefined := kept & ~np.isfinite(values)):
            notes[f"rows left out because {reason}"] += int(count)
            kept[is_undefined] = False
        return values

    u = drop_undefined(
        TRANSFORMS_BY_NAME[model.x_transform].forward(x), f"their x has no {model.x_transform}"
    )
    v = drop_undefined(
        TRANSFORMS_BY_NAME[model.y_transform].forward(y), f"their y has no {model.y_transform}"
    )
    if formula := model.weight_formula:
        w = drop_undefined(
            transforms.compute_weights(formula, x, y), f"their weight {formula} is infinite"
        )
        weighting = layout.WEIGHT
    elif w is not None and weighting == layout.SIGMA and model.y_transform:
        slope = TRANSFORMS_BY_NAME[model.y_transform].slope(y)  # carries sigma over, to first order
        w = w * drop_undefined(slope, f"their sigma is infinite after {model.y_transform}")
    return Batch(u, np.where(kept, v, np.nan), batch.offsets, w, weighting)


def find_x_extent(raw_batch: Batch, fitted: Batch) -> Floats:
    """Return the least and the greatest x that each series' fit used, in the user's units."""
    is_used = fitted.find_usable_rows()
    x, row_series = raw_batch.expand_x()[is_used], raw_batch.series_of_rows()[is_used]
    limits = np.full((2, len(raw_batch)), np.nan)
    np.fmin.at(limits[0], row_series, x)
    np.fmax.at(limits[1], row_series, x)
    return limits
