"""Dates and durations as x, turned into the very numbers that a job makes of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bulkfit.api.arrays.arguments import FlatSeries
from bulkfit.errors import UsageError
from bulkfit.solvers import wrappers
from bulkfit.solvers.batch import Floats
from bulkfit.solvers.preparation import Ranges, ranges_of
from bulkfit.spec import ReadOptions

if TYPE_CHECKING:
    from bulkfit.ingest.values.dates import Instants

_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Clock:
    """What x counts: this unit since each series' origin. Durations have no origin."""

    unit: str
    origins: np.ndarray | None = None

    def __getitem__(self, chosen: Any) -> Clock:
        return self if self.origins is None else Clock(self.unit, self.origins[chosen])

    def numbers(self, times: np.ndarray) -> Floats:
        """The x of some times. That of dates has one row a series."""
        if (times.dtype.kind == "m") != (self.origins is None):
            kinds = ("durations", "dates") if self.origins is None else ("dates", "durations")
            raise UsageError("these fits are over {0}, not {1}: give {0} or numbers".format(*kinds))
        origins = np.zeros((), "m8[s]") if self.origins is None else self.origins.reshape(-1, 1)
        return since(times, origins, self.unit)

    def ranges(self, spans: Sequence[str]) -> Ranges:
        """The ends are dates for dates, and numbers of the unit for durations."""
        if self.origins is None:
            return ranges_of("x_range", spans)
        return ranges_of("x_range", spans, lambda end: self.numbers(date("x_range", end))[:, 0])


def unit_for(x: np.ndarray, unit: str | None) -> str | None:
    if x.dtype.kind != "f":
        return ReadOptions(time_unit=unit).time_unit or "d"
    if unit is not None:
        raise UsageError("time_unit needs dates or durations as x: pass those, or leave it out")
    return None


def as_numbers(points: FlatSeries, unit: str | None, origin: Any) -> tuple[Floats, Clock | None]:
    """The x to fit, and what it counts."""
    kind = points.x.dtype.kind
    if origin is not None and kind != "M":
        raise UsageError("time_origin needs dates as x: pass datetime64, or leave it out")
    unit = unit_for(points.x, unit)
    if unit is None:
        return points.x, None
    if kind == "m":
        return Clock(unit).numbers(points.x), Clock(unit)
    lengths = np.diff(points.offsets)
    if origin is not None:
        start = date("time_origin", origin)
        return since(points.x, start, unit), Clock(unit, np.full(len(lengths), start))
    origins = _earliest(points)
    if not points.shared_x:
        return since(points.x, np.repeat(origins, lengths), unit), Clock(unit, origins)
    # A series with no origin has no usable row either, so any x will do for it.
    starts = np.unique(points.x[~np.isnat(points.x)])
    places = np.searchsorted(starts, origins)
    used = np.flatnonzero(np.bincount(places, minlength=len(starts))[: len(starts)])
    if not len(used):
        return np.full(len(points.x), np.nan), Clock(unit, origins)
    rows = since(points.x, starts[used, None], unit)
    if len(used) > 1:
        rows = rows.take(np.searchsorted(used, places), axis=0, mode="clip")
    return rows.ravel(), Clock(unit, origins)


def _earliest(points: FlatSeries) -> np.ndarray:
    """The time of each series' earliest usable row."""
    usable = np.isfinite(points.y)
    if points.w is not None:
        usable &= np.isfinite(points.w) & (points.w != 0)
    ticks = np.where(np.isnat(points.x), _NEVER, points.x.astype(np.int64))
    earliest = np.full(len(points.offsets) - 1, _NEVER)
    if points.shared_x and len(points.y):
        order = np.argsort(ticks, kind="stable")
        rows = usable.reshape(-1, len(ticks))
        first = (rows[:, order] if (np.diff(order) < 0).any() else rows).argmax(axis=1)
        earliest = np.where(rows[np.arange(len(rows)), order[first]], ticks[order[first]], _NEVER)
    elif len(points.y):
        filled = np.flatnonzero(np.diff(points.offsets))
        ticks[~usable] = _NEVER
        earliest[filled] = np.minimum.reduceat(ticks, points.offsets[filled])
    origins = earliest.astype(points.x.dtype)
    origins[earliest == _NEVER] = "NaT"
    return origins


def date(name: str, value: Any) -> np.ndarray:
    """One date, given as text or as any kind of timestamp."""
    if isinstance(value, str):
        from bulkfit.ingest.values import dates

        seconds, nanos = (int(part[0]) for part in dates.instant(value, ReadOptions(), name))
        unit, rate = ("ns", 10**9) if nanos % 1000 else ("us", 10**6)
        return np.array(seconds * rate + nanos * rate // 10**9, f"datetime64[{unit}]")
    found = wrappers.unwrapped(name, [value])
    if found.dtype.kind != "M" or found.size != 1 or np.isnat(found).any():
        raise UsageError(f"{name} must be one date, such as '2024-01-31T12:00Z', not {value!r}")
    return found.reshape(())


def spelled_out(x: Any) -> Any:
    """With dates in the place of any text, alone or in a list."""
    if isinstance(x, list | tuple):
        return list(map(spelled_out, x))
    return date("x", x) if isinstance(x, str) else x


def since(times: np.ndarray, origins: np.ndarray, unit: str) -> Floats:
    return instants(times).since(instants(origins), unit)


def instants(times: np.ndarray) -> Instants:
    """Dates since 1970, or durations since zero."""
    from bulkfit.ingest.values.dates import Instants

    if times.dtype.kind == "m" and np.datetime_data(times.dtype)[0] in ("Y", "M", "generic"):
        raise UsageError(
            f"x is {times.dtype}, which has no fixed length: pass dates, days or plain numbers"
        )
    whole = times.astype(f"{times.dtype.kind}8[s]")
    nanos = (times - whole) / np.timedelta64(1, "ns")
    return Instants(np.where(np.isnat(times), np.nan, whole.astype(np.int64)), nanos)
