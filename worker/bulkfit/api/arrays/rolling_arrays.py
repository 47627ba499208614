"""`bulkfit.rolling`: a polynomial for the window around each point."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bulkfit.api.arrays import time_axis
from bulkfit.api.arrays.arguments import arrange
from bulkfit.errors import UsageError, naming_keywords
from bulkfit.solvers import rolling as solver
from bulkfit.solvers import wrappers
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.spec import Model
from bulkfit.spec.read_options import SECONDS_IN
from bulkfit.spec.window import Window

if TYPE_CHECKING:
    import polars as pl

_SECONDS_IN: dict[str, Fraction | int] = {
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    **SECONDS_IN,
    "w": 604_800,
}
_DURATION = re.compile(rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(_SECONDS_IN)})\s*", re.IGNORECASE)


@dataclass(frozen=True, eq=False, repr=False)
class Rolling(solver.Windowed):
    """Arrays in the shape of y. Where a point's window has no fit, all but `n` are NaN.

    `coefficients` and `stderr` add a last axis, of ascending powers of the distance from the
    point's own x. So the first is the smoothed value, and the second the slope per `time_unit`.
    """

    time_unit: str | None

    def __len__(self) -> int:
        return len(self.n)

    def to_frame(self) -> pl.DataFrame:
        """One row a point: n, c0, c1, …, se0, se1, …, rss and r2. What is undefined is null."""
        return self._frame(slice(None))

    def _frame(self, rows: slice) -> pl.DataFrame:
        import polars as pl

        columns: dict[str, np.ndarray] = {"n": self.n}
        for prefix, values in (("c", self.coefficients), ("se", self.stderr)):
            columns |= {f"{prefix}{k}": values[..., k] for k in range(values.shape[-1])}
        columns |= {"rss": self.rss, "r2": self.r2}
        flat = {name: values.reshape(-1)[rows] for name, values in columns.items()}
        return pl.DataFrame(flat, nan_to_null=True)

    def __repr__(self) -> str:
        from bulkfit.render import previews

        return previews.text(*self._preview())

    def _repr_html_(self) -> str:
        from bulkfit.render import previews

        return previews.html(*self._preview())

    def _preview(self) -> tuple[str, pl.DataFrame, int]:
        from bulkfit.render import previews

        fitted = ~np.isnan(self.coefficients[..., 0].ravel())
        first = int(fitted.argmax()) if len(fitted) else 0
        title = f"Rolling fits at {fitted.sum():,} of {self.n.size:,} points, about each one's x"
        title += f", in {previews.UNITS[self.time_unit]}" if self.time_unit else ""
        rows = self._frame(slice(first, first + previews.ROWS)).with_row_index("point", first)
        return title, rows, self.n.size - first


@naming_keywords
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
    """Fit a polynomial to the window of each point, and expand it about that point's own x.

    A window is `window` rows, or the rows in (x − `span`, x]. It ends at its point, or with
    `center` surrounds it as in pandas. With times as x, `span` is a duration such as ``"7d"`` or a
    number of `time_unit`. x must ascend within each series, evenly or not.

    A window with fewer than `min_points` usable rows has no fit. The default is `window`, or
    degree + 1 for a span. The other arguments are those of `fit`.
    """
    shape = window_of(window, span, degree, center, min_points)
    Model().check_weighting(weight=weight is not None, sigma=sigma is not None)
    wrappers.check_unit("span", span, "x", wrappers.unit_of(x))
    points = arrange(x, y, axis, offsets, weight, sigma)

    def name(row: int) -> str:
        series = int(np.searchsorted(points.offsets, row, "right")) - 1
        place = f"index {row - points.offsets[series]}"
        return place if len(points.offsets) == 2 else f"{place} of series {series}"

    unit = time_axis.unit_for(points.x, time_unit)
    if unit is None:
        x, tick = points.by_point(points.x), None
    else:
        seconds, nanos = map(points.by_point, time_axis.instants(points.x))
        x, tick = ticks(seconds, nanos, points.offsets, unit)
    found = roll(replace(points, shared_x=False).batch(x), shape, span, unit, tick, name)
    if not points.shape:
        return found
    length = len(points.y) // max(1, math.prod(points.shape))

    def placed(values: np.ndarray) -> Any:
        values = values.reshape(*points.shape, length, *values.shape[1:])
        return np.moveaxis(values, len(points.shape), axis % (len(points.shape) + 1))

    return replace(found, **{k: placed(v) for k, v in vars(found).items() if k != "time_unit"})


def window_of(rows: Any, span: Any, degree: Any, center: bool, min_points: Any) -> Window:
    if (rows is None) == (span is None):
        raise UsageError("give either --window, a number of rows, or --span, a stretch of x")
    if span is not None:
        _width(span, "s", Fraction(1))  # a wrong one is refused before any file is read
    return Window(degree, rows, center, min_points)


def roll(
    batch: Batch,
    window: Window,
    span: Any,
    unit: str | None,
    tick: Fraction | None,
    name: Callable[[int], str],
) -> Rolling:
    """For times, x counts ticks of so many seconds. `name` says where a row is, for a message."""
    if (row := solver.first_descent(batch)) is not None:
        raise UsageError(f"x falls at {name(row)}: sort each series by x")
    if (row := solver.first_invalid_weight(batch)) is not None:
        raise UsageError(
            f"a weight is negative or a sigma not positive at {name(row)}: mend or empty that cell"
        )
    found = solver.roll(batch, window, None if span is None else _width(span, unit, tick))
    if unit and tick:
        for k in range(1, window.degree + 1):
            for values in (found.coefficients, found.stderr):
                values[:, k:] *= float(SECONDS_IN[unit] / tick)
    return Rolling(**vars(found), time_unit=unit)


def ticks(seconds: Floats, nanos: Floats, offsets: Indices, unit: str) -> tuple[Floats, Fraction]:
    """Times as ticks since each series' first, and the seconds in a tick.

    In days they would be rounded, by much beside a short window late in a long series. A tick is
    the power of two of their finest step that comes nearest to the unit, so it holds them exactly.
    """
    step = int(np.gcd.reduce(np.nan_to_num(nanos).astype(np.int64), initial=1000))
    steps = 2 ** round(math.log2(SECONDS_IN[unit] * 1e9 / step))
    lengths = np.diff(offsets)
    if len(seconds):
        firsts = np.fmin.reduceat(seconds, offsets[:-1][lengths > 0])
        seconds = seconds - np.repeat(firsts, lengths[lengths > 0])
    return (seconds * (10**9 // step) + nanos / step) / steps, Fraction(step * steps, 10**9)


def _width(span: Any, unit: str | None, tick: Fraction | None) -> float:
    """A span as a number of ticks, or in the unit of a plain x."""
    seconds, number = None, math.nan
    if isinstance(span, str) and (spelled := _DURATION.fullmatch(span)):
        seconds = Fraction(spelled[1]) * _SECONDS_IN[spelled[2].lower()]
    else:
        try:
            given = wrappers.unwrapped("span", [span])
        except UsageError:
            given = np.empty(0)
        if given.size == 1 and given.dtype.kind == "m" and not np.isnat(given).any():
            whole, nanos = (int(part.item()) for part in time_axis.instants(given))
            seconds = whole + Fraction(nanos, 10**9)
        elif given.size == 1 and given.dtype.kind == "f":
            number = given.item()
    if seconds is not None and tick is None:
        raise UsageError(f"--span {span!r} is a duration, but x is plain numbers: give a number")
    if unit and tick:
        number = (
            number * float(SECONDS_IN[unit] / tick) if seconds is None else float(seconds / tick)
        )
    if not 0 < number < math.inf:
        raise UsageError(
            f"--span must be a positive number or, for times, a duration such as 7d "
            f"(in {' '.join(_SECONDS_IN)}), not {span!r}"
        )
    return number
