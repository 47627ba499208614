"""`bulkfit.rolling`, which fits a polynomial to a moving window at each point of a series.

The `bulkfit rolling` command shares the steps below it, so both give the same numbers.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bulkfit.api.arrays import time_axis
from bulkfit.api.arrays.arguments import FlatSeries, flatten_series
from bulkfit.api.arrays.rolling_result import Rolling
from bulkfit.errors import UsageError, reword_flags_as_keywords
from bulkfit.solvers import array_conversion
from bulkfit.solvers import rolling_fits as solver
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.spec import Model
from bulkfit.spec.read_options import SECONDS_PER_UNIT
from bulkfit.spec.window import Window

# The units in which a span may be written, each with its length in seconds.
_SPAN_UNITS: dict[str, Fraction | int] = {
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    **SECONDS_PER_UNIT,
    "w": 604_800,
}
_DURATION = re.compile(rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(_SPAN_UNITS)})\s*", re.IGNORECASE)


@reword_flags_as_keywords
def rolling(
    x: ArrayLike,
    y: ArrayLike,
    window: int | None = None,
    degree: int = 1,
    *,
    span: Any = None,
    center: bool = False,
    min_points: int | None = None,
    axis: int = -1,
    offsets: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    time_unit: str | None = None,
) -> Rolling:
    """Fit a polynomial to a moving window at each point, expanded about that point's own x.

    On evenly spaced x, a centred window makes this a Savitzky–Golay filter.

    Parameters
    ----------
    x : array_like, shape (n,) or that of y
        Numbers, dates or durations. They must ascend within each series, evenly or not.
    y : array_like, shape (..., n)
        The values to fit. A 1-D array is one series, and by default a 2-D array has one a row.
    window : int, optional
        The number of rows in a window, counting those with a NaN. Give either this or `span`.
    degree : int, default 1
        The highest power, from 0 to 30.
    span : float or str or timedelta, optional
        The width of a window, which then holds the rows in (x − span, x]. Where x is times, this
        is a duration such as "90s" or "7d", or a number of `time_unit`.
    center : bool, default False
        Make the window surround its point, as in pandas. By default it ends at its point.
    min_points : int, optional
        A window with fewer usable rows has no fit. The default is `window`, or degree + 1 for a
        `span`.
    axis : int, default -1
        The axis of y along which each series runs.
    offsets : array_like of int, shape (m + 1,), optional
        Cuts a 1-D x and y into m series. Series i is ``y[offsets[i]:offsets[i + 1]]``, and no
        window reaches into another series.
    weight : array_like, optional
        Multiplies each squared residual. It has the shape (n,), or broadcasts to that of y.
    sigma : array_like, optional
        The absolute uncertainty of y, shaped as `weight` is. Cannot be combined with `weight`.
    time_unit : {"s", "min", "h", "d", "y"}, optional
        The unit in which dates and durations are counted; default "d".

    Returns
    -------
    Rolling
        `n`, `rss` and `r2` in the shape of y. `coefficients` and `stderr` add a last axis of
        ascending powers, so the first coefficient is the smoothed value and the second the slope.

    Raises
    ------
    UsageError
        An option or a shape is wrong, x descends, a weight is negative or a sigma is not positive.

    Examples
    --------
    Differentiate y = x² on uneven x:

    >>> import bulkfit
    >>> moving = bulkfit.rolling([0, 1, 3, 4, 6], [0, 1, 9, 16, 36], 3, degree=2, center=True)
    >>> moving.coefficients[:, 1]
    array([nan,  2.,  6.,  8., nan])
    """
    window_spec = build_window(window, span, degree, center, min_points)
    Model().check_weighting(weight=weight is not None, sigma=sigma is not None)
    array_conversion.check_unit("span", span, "x", array_conversion.get_unit(x))
    series = flatten_series(x, y, axis, offsets, weight, sigma)

    def describe_row(row: int) -> str:
        number = int(np.searchsorted(series.offsets, row, "right")) - 1
        position = f"index {row - series.offsets[number]}"
        return position if len(series.offsets) == 2 else f"{position} of series {number}"

    unit = time_axis.resolve_unit(series.x, time_unit)
    if unit is None:
        numeric_x, tick = series.expand_shared(series.x), None
    else:
        seconds, nanos = map(series.expand_shared, time_axis.to_instants(series.x))
        numeric_x, tick = convert_to_ticks(seconds, nanos, series.offsets, unit)
    batch = replace(series, shared_x=False).to_batch(numeric_x)
    fits = fit_rolling_batch(batch, window_spec, span, unit, tick, describe_row)
    return _restore_shape(fits, series, axis) if series.shape else fits


def _restore_shape(fits: Rolling, series: FlatSeries, axis: int) -> Rolling:
    """Give the flat arrays of a result the original shape of y."""
    length = len(series.y) // max(1, math.prod(series.shape))
    last_axis = len(series.shape)

    def reshape(values: np.ndarray) -> Any:
        values = values.reshape(*series.shape, length, *values.shape[1:])
        return np.moveaxis(values, last_axis, axis % (last_axis + 1))

    arrays = {name: reshape(values) for name, values in vars(fits).items() if name != "time_unit"}
    return replace(fits, **arrays)


def build_window(rows: Any, span: Any, degree: Any, center: bool, min_points: Any) -> Window:
    """Build a window from a user's options. Exactly one of `rows` and `span` must be given."""
    if (rows is None) == (span is None):
        raise UsageError("give either --window, a number of rows, or --span, a stretch of x")
    if span is not None:
        _convert_span(span, "s", Fraction(1))  # refuses a malformed span before any file is read
    return Window(degree, rows, center, min_points)


def fit_rolling_batch(
    batch: Batch,
    window: Window,
    span: Any,
    unit: str | None,
    tick: Fraction | None,
    describe_row: Callable[[int], str],
) -> Rolling:
    """Check a batch's x and weights, and fit the window of each of its points.

    Where x was times, it counts ticks of `tick` seconds, and the coefficients are converted to
    the time `unit`. Otherwise both are None. `describe_row` locates a row for an error message.
    """
    if (row := solver.find_first_descent(batch)) is not None:
        raise UsageError(f"x falls at {describe_row(row)}: sort each series by x")
    if (row := solver.find_first_invalid_weight(batch)) is not None:
        raise UsageError(
            f"a weight is negative or a sigma not positive at {describe_row(row)}: "
            "mend or empty that cell"
        )
    fits = solver.fit_windows(
        batch, window, None if span is None else _convert_span(span, unit, tick)
    )
    if unit and tick:
        ticks_per_unit = float(SECONDS_PER_UNIT[unit] / tick)
        for power in range(1, window.degree + 1):  # the coefficient of xᵏ is scaled k times
            fits.coefficients[:, power:] *= ticks_per_unit
            fits.stderr[:, power:] *= ticks_per_unit
    return Rolling(**vars(fits), time_unit=unit)


def convert_to_ticks(
    seconds: Floats, nanos: Floats, offsets: Indices, unit: str
) -> tuple[Floats, Fraction]:
    """Return times as ticks since the start of each series, and a tick's length in seconds.

    Counting in the time unit itself would round the times. That error is large compared with a
    short window late in a long series. A tick is the times' resolution multiplied by a power of
    two, so the counts are exact. The power is chosen to bring a tick closest to the unit.
    """
    resolution_ns = int(np.gcd.reduce(np.nan_to_num(nanos).astype(np.int64), initial=1000))
    steps_per_tick = 2 ** round(math.log2(SECONDS_PER_UNIT[unit] * 1e9 / resolution_ns))
    lengths = np.diff(offsets)
    if len(seconds):
        starts = np.fmin.reduceat(seconds, offsets[:-1][lengths > 0])
        seconds = seconds - np.repeat(starts, lengths[lengths > 0])
    steps = seconds * (10**9 // resolution_ns) + nanos / resolution_ns
    return steps / steps_per_tick, Fraction(resolution_ns * steps_per_tick, 10**9)


def _convert_span(span: Any, unit: str | None, tick: Fraction | None) -> float:
    """Return a span on the scale of the solver's x: in ticks for times, and else unchanged."""
    width = _parse_span(span)
    if isinstance(width, Fraction):
        if tick is None:
            raise UsageError(
                f"--span {span!r} is a duration, but x is plain numbers: give a number"
            )
        width = float(width / tick)
    elif unit and tick:
        width *= float(SECONDS_PER_UNIT[unit] / tick)
    if not 0 < width < math.inf:
        raise UsageError(
            f"--span must be a positive number or, for times, a duration such as 7d "
            f"(in {' '.join(_SPAN_UNITS)}), not {span!r}"
        )
    return width


def _parse_span(span: Any) -> Fraction | float:
    """Return a duration as a Fraction of seconds, a number as a float, and NaN for all else."""
    if isinstance(span, str) and (match := _DURATION.fullmatch(span)):
        return Fraction(match[1]) * _SPAN_UNITS[match[2].lower()]
    try:
        array = array_conversion.to_array("span", [span])
    except UsageError:
        return math.nan
    if array.size != 1:
        return math.nan
    if array.dtype.kind == "m" and not np.isnat(array).any():
        seconds, nanos = (int(part.item()) for part in time_axis.to_instants(array))
        return seconds + Fraction(nanos, 10**9)
    return float(array.item()) if array.dtype.kind == "f" else math.nan
