"""Convert an x of dates or durations to numbers, bit for bit as a job does for a file.

Times are told apart by numpy's dtype kinds: "M" is dates, "m" is durations and "f" is numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bulkfit.api.arrays.arguments import FlatSeries
from bulkfit.errors import UsageError
from bulkfit.solvers import array_conversion
from bulkfit.solvers.batch import Floats
from bulkfit.solvers.preparation import Ranges, parse_x_ranges
from bulkfit.spec import ReadOptions

if TYPE_CHECKING:
    from bulkfit.ingest.values.dates import Instants

# Later than any date, so it stands for a missing time when taking a minimum.
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class TimeAxis:
    """What a numeric x counts: time units since each series' origin."""

    unit: str
    origins: np.ndarray | None = None  # a date for each series; None for durations

    def __getitem__(self, index: Any) -> TimeAxis:
        """Return the time axis of the series that `index` selects."""
        return self if self.origins is None else TimeAxis(self.unit, self.origins[index])

    def convert_times(self, times: np.ndarray) -> Floats:
        """Convert times to x. For dates the result has one row for each series."""
        if (times.dtype.kind == "m") != (self.origins is None):
            right, wrong = (
                ("durations", "dates") if self.origins is None else ("dates", "durations")
            )
            raise UsageError(f"these fits are over {right}, not {wrong}: give {right} or numbers")
        origins = np.zeros((), "m8[s]") if self.origins is None else self.origins.reshape(-1, 1)
        return _count_since(times, origins, self.unit)

    def convert_ranges(self, spans: Sequence[str]) -> Ranges:
        """Convert ``LOW..HIGH`` strings to ranges of x.

        Over dates the ends may be dates. Over durations they are numbers of the time unit.
        """
        if self.origins is None:
            return parse_x_ranges("x_range", spans)
        return parse_x_ranges(
            "x_range", spans, lambda end: self.convert_times(_parse_date("x_range", end))[:, 0]
        )


def resolve_unit(x: np.ndarray, unit: str | None) -> str | None:
    """Return the time unit of x, by default days, or None if x is plain numbers."""
    if x.dtype.kind != "f":
        return ReadOptions(time_unit=unit).time_unit or "d"  # ReadOptions checks the unit
    if unit is not None:
        raise UsageError("time_unit needs dates or durations as x: pass those, or leave it out")
    return None


def convert_x(series: FlatSeries, unit: str | None, origin: Any) -> tuple[Floats, TimeAxis | None]:
    """Return x as numbers, and the time axis that they count along, if x was times."""
    kind = series.x.dtype.kind
    if origin is not None and kind != "M":
        raise UsageError("time_origin needs dates as x: pass datetime64, or leave it out")
    unit = resolve_unit(series.x, unit)
    if unit is None:
        return series.x, None
    if kind == "m":
        return TimeAxis(unit).convert_times(series.x), TimeAxis(unit)
    lengths = np.diff(series.offsets)
    if origin is not None:
        start = _parse_date("time_origin", origin)
        return _count_since(series.x, start, unit), TimeAxis(unit, np.full(len(lengths), start))
    origins = _find_origins(series)
    if series.shared_x:
        return _convert_shared_dates(series.x, origins, unit), TimeAxis(unit, origins)
    return _count_since(series.x, np.repeat(origins, lengths), unit), TimeAxis(unit, origins)


def _convert_shared_dates(dates: np.ndarray, origins: np.ndarray, unit: str) -> Floats:
    """Count one row of dates from each series' origin, converting once per distinct origin.

    The result is a single row if all series have the same origin, and else each series' row in
    turn. A series without an origin has no usable point either, so any row will do for it.
    """
    candidates = np.unique(dates[~np.isnat(dates)])
    origin_indices = np.searchsorted(candidates, origins)
    counts = np.bincount(origin_indices, minlength=len(candidates))[: len(candidates)]
    used = np.flatnonzero(counts)
    if not len(used):
        return np.full(len(dates), np.nan)
    rows = _count_since(dates, candidates[used, None], unit)
    if len(used) > 1:
        rows = rows.take(np.searchsorted(used, origin_indices), axis=0, mode="clip")
    return rows.ravel()


def _find_origins(series: FlatSeries) -> np.ndarray:
    """Return the date of each series' earliest usable point, or NaT if it has none."""
    usable = np.isfinite(series.y)
    if series.w is not None:
        usable &= np.isfinite(series.w) & (series.w != 0)
    times = np.where(np.isnat(series.x), _NEVER, series.x.astype(np.int64))
    earliest = np.full(len(series.offsets) - 1, _NEVER)
    if series.shared_x and len(series.y):
        order = np.argsort(times, kind="stable")
        rows = usable.reshape(-1, len(times))
        rows_by_time = rows[:, order] if (np.diff(order) < 0).any() else rows
        first = order[rows_by_time.argmax(axis=1)]
        earliest = np.where(rows[np.arange(len(rows)), first], times[first], _NEVER)
    elif len(series.y):
        nonempty = np.flatnonzero(np.diff(series.offsets))
        times[~usable] = _NEVER
        earliest[nonempty] = np.minimum.reduceat(times, series.offsets[nonempty])
    origins = earliest.astype(series.x.dtype)
    origins[earliest == _NEVER] = "NaT"
    return origins


def _parse_date(name: str, value: Any) -> np.ndarray:
    """Return text or any kind of timestamp as a 0-D datetime64. `name` is for the message."""
    if isinstance(value, str):
        from bulkfit.ingest.values import dates

        seconds, nanos = (
            int(part[0]) for part in dates.parse_date_option(value, ReadOptions(), name)
        )
        # Nanoseconds are used only if needed, since they cannot reach beyond the year 2262.
        unit, per_second = ("ns", 10**9) if nanos % 1000 else ("us", 10**6)
        return np.array(seconds * per_second + nanos * per_second // 10**9, f"datetime64[{unit}]")
    array = array_conversion.to_array(name, [value])
    if array.dtype.kind != "M" or array.size != 1 or np.isnat(array).any():
        raise UsageError(f"{name} must be one date, such as '2024-01-31T12:00Z', not {value!r}")
    return array.reshape(())


def parse_date_strings(x: Any) -> Any:
    """Parse text as a date, whether alone or in nested lists. All else is unchanged."""
    if isinstance(x, list | tuple):
        return list(map(parse_date_strings, x))
    return _parse_date("x", x) if isinstance(x, str) else x


def _count_since(times: np.ndarray, origins: np.ndarray, unit: str) -> Floats:
    """Return how many of the unit lie between the origins and the times, which broadcast."""
    return to_instants(times).measure_from(to_instants(origins), unit)


def to_instants(times: np.ndarray) -> Instants:
    """Split times into whole seconds and nanoseconds. Dates count from 1970, and NaT gives NaN."""
    from bulkfit.ingest.values.dates import Instants

    if times.dtype.kind == "m" and np.datetime_data(times.dtype)[0] in ("Y", "M", "generic"):
        raise UsageError(
            f"x is {times.dtype}, which has no fixed length: pass dates, days or plain numbers"
        )
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    nanos = (times - seconds) / np.timedelta64(1, "ns")
    return Instants(np.where(np.isnat(times), np.nan, seconds.astype(np.int64)), nanos)
