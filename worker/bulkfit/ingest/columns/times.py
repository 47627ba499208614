"""x from a column of dates, durations or times of day, and from any column of --time beside it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bulkfit.ingest.columns import keys
from bulkfit.ingest.columns.selection import Selection
from bulkfit.ingest.table import Table, Unsplittable, shown
from bulkfit.ingest.values import date_doubts, dates, durations, strptime
from bulkfit.ingest.values.dates import DateReader, Fault, Instants
from bulkfit.spec import ReadOptions

_DAY = 86_400
_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "y": "years"}


class Times:
    """Reads x, block after block. Dates come as instants, and durations as numbers."""

    def __init__(self, table: Table, chosen: Selection, read_options: ReadOptions) -> None:
        assert chosen.x is not None
        self._table, self._chosen, self._reading, self._x = table, chosen, read_options, chosen.x
        self._dates = self._date_reader() if chosen.dated else None
        pattern = read_options.date_format
        if (
            pattern
            and strptime.has_date(pattern)
            and set(strptime.codes(pattern)).isdisjoint("YyGs")
        ):
            table.note("--date-format has no year, so all dates were taken to lie in 1900.")
        if not chosen.dated:
            table.note(f"x is the time since 0:00:00, in {_UNITS[read_options.time_unit or 'd']}.")
        # Times of day come round every day, and minutes with seconds every hour.
        self._turn = _DAY if not pattern or set("HI") & set(strptime.codes(pattern)) else 3600
        self._laps, fact = None, f"midnight in column {self._x}"
        is_clock = not strptime.has_date(pattern) if pattern else not chosen.dated
        if is_clock and (direction := table.settled(fact, self._direction)):
            if table.is_split:
                raise Unsplittable
            self._laps = _Laps(self._turn, direction)
        if is_clock and table.facts[fact] != 0:
            self._note_turns()

    def of(self, block: pl.DataFrame) -> np.ndarray | Instants:
        found = self._parsed(block)
        if self._laps:
            steps = self._laps.steps(self._series(block), found.seconds)
            found = found._replace(seconds=found.seconds + self._turn * steps["laps"].to_numpy())
        if self._dates is None:
            zero = Instants(np.zeros(1), np.zeros(1))
            return found.since(zero, self._reading.time_unit or "d")
        if self._dates.zoned is not None:
            self._table.facts["zoned"] = self._dates.zoned
        return found

    def _date_reader(self) -> DateReader:
        table, read_options, order = self._table, self._reading, self._reading.date_order
        if read_options.date_format is None and order is None:
            blocks = table.blocks([self._x], (), "")
            order = table.settled(
                f"date order of column {self._x}" if self._chosen.xs else "date order",
                lambda: date_doubts.date_order(table, self._x, blocks, read_options),
            )
            if order:
                table.guesses["date-order"] = order
        if self._chosen.time is not None and not _spells_time(read_options.date_format):
            read_options = replace(read_options, date_format=None)  # the two are joined in ISO 8601
        return DateReader(read_options, order)

    def _parsed(self, block: pl.DataFrame) -> Instants:
        cells, column = block[str(self._x)], self._x
        if self._dates is None:
            found = durations.parse(cells, self._reading)
        elif self._chosen.time is None:
            found = self._dates.parse(cells)
        else:
            cells = self._joined(block, self._chosen.time)
            column, found = self._chosen.time, self._dates.parse(cells)
            if isinstance(found, Fault):
                found = Fault(found.row, f"makes {shown(cells[found.row])}, which {found.text}")
        if isinstance(found, Fault):
            raise self._table.refusal(block, found.row, column, found.text)
        return found

    def _joined(self, block: pl.DataFrame, time: int) -> pl.Series:
        assert self._dates
        days, clock = block[str(self._x)], block[str(time)]
        if clock.dtype == pl.Duration:
            clock = durations.spelled(clock)
        elif clock.dtype in (pl.Time, pl.Datetime):
            clock = clock.dt.strftime("%H:%M:%S%.f")
        clock = dates.cleaned(clock.cast(pl.String), self._reading)
        if _spells_time(self._reading.date_format):
            return dates.cleaned(days.cast(pl.String), self._reading) + " " + clock
        if isinstance(days.dtype, pl.Datetime):
            days = days.dt.replace_time_zone(None)
        found = DateReader(replace(self._reading, timezone=None), self._dates.order).parse(days)
        if isinstance(found, Instants) and len(late := np.flatnonzero(found.seconds % _DAY > 0)):
            found = Fault(int(late[0]), "has a time of day of its own: leave out --time")
        if isinstance(found, Fault):
            raise self._table.refusal(block, found.row, self._x, found.text)
        clock = clock.str.replace(r"^([0-9]{1,2})\.([0-9]{2})\.([0-9]{2})$", "${1}:${2}:${3}")
        return found.iso().str.slice(0, 10) + " " + clock

    def _series(self, block: pl.DataFrame) -> pl.Series:
        if not self._chosen.by:
            return pl.repeat("", len(block), eager=True)
        return keys.identity(keys.label(keys.cleaned(self._table, block, self._chosen.by)))

    def _steps(self) -> Iterator[np.ndarray | None]:
        """From each time to the next of its series. None, once they prove to be no times of day."""
        laps, pattern = _Laps(self._turn, 1), self._reading.date_format
        for block in self._table.blocks(sorted({self._x, *self._chosen.by}), (), ""):
            seconds = self._parsed(block).seconds
            clock = seconds - strptime.YEAR_ONE * _DAY if pattern else seconds
            may_count_on = not pattern or strptime.counts_on(pattern)
            is_elapsed = may_count_on and ((clock < 0) | (clock > self._turn)).any()
            if is_elapsed or block[str(self._x)].dtype == pl.Duration:
                yield None
            yield laps.steps(self._series(block), seconds)["step"].to_numpy()

    def _direction(self) -> int | None:
        """1 or -1 if rows that run forwards or backwards pass midnight, and 0 if none does.

        None if the rows are in no order, so that nothing can be told.
        """
        seen: set[tuple[bool, bool]] = set()  # of each step: is it ahead, is it most of a turn
        for steps in self._steps():
            if steps is None:
                return 0
            steps = steps[np.abs(steps) > 0]
            kinds = np.unique(2 * (steps > 0) + (np.abs(steps) > self._turn / 2))
            seen |= {(kind > 1, kind % 2 == 1) for kind in kinds.tolist()}
        ahead, leap, back, drop = (True, False), (True, True), (False, False), (False, True)
        if drop in seen and back not in seen:
            return 1
        if seen == {back, leap}:
            return -1
        return None if seen & {ahead, leap} and back in seen else 0

    def _note_turns(self) -> None:
        turn, span = ("midnight", "day") if self._turn == _DAY else ("the full hour", "hour")
        self._table.note(
            f"The times pass {turn}, and were taken to go on into the next {span}."
            if self._laps
            else f"The times are in no order, so all were put in one {span}: if they pass {turn}, "
            "give the dates as --x and these as --time."
        )


def _spells_time(pattern: str | None) -> bool:
    return pattern is not None and not set(strptime.codes(pattern)).isdisjoint("HIM")


@dataclass
class _Laps:
    """Follows each series round the clock, from block to block."""

    turn: int
    direction: int
    _ends: pl.DataFrame | None = None  # of each series: key, time and laps

    def steps(self, series: pl.Series, seconds: np.ndarray) -> pl.DataFrame:
        """For each row, the step from the one before it, and the laps that have been completed."""
        rows = pl.DataFrame({"key": series, "time": pl.Series(seconds, nan_to_null=True)})
        rows = rows.with_columns(laps=pl.lit(0, pl.Int64))
        rows = rows if self._ends is None else pl.concat([self._ends, rows])
        time = pl.col("time").forward_fill()
        rows = rows.with_columns(time=time.over("key"), step=time.diff().over("key").fill_null(0))
        passes = (self.direction * pl.col("step") < -self.turn / 2) * self.direction
        rows = rows.with_columns(laps=(pl.col("laps") + passes).cum_sum().over("key"))
        self._ends = rows.drop("step").unique("key", keep="last")
        return rows.tail(len(series))
