"""Parse an x column of dates, durations or times of day, with any --time column beside it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from bulkfit.ingest.columns import keys, rollover
from bulkfit.ingest.columns.selection import ColumnSelection
from bulkfit.ingest.table import Table, Unsplittable, quote_text
from bulkfit.ingest.values import date_ambiguity, dates, durations, strptime
from bulkfit.ingest.values.dates import BadCell, DateReader, Instants
from bulkfit.ingest.values.time_constants import SECONDS_PER_DAY, SECONDS_PER_HOUR
from bulkfit.spec import ReadOptions

_UNIT_NAMES = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "y": "years"}
_DOTTED_TIME = r"^([0-9]{1,2})\.([0-9]{2})\.([0-9]{2})$"  # such as 23.00.00


class TimeColumnParser:
    """Parses one x column of times, block after block."""

    def __init__(self, table: Table, selection: ColumnSelection, options: ReadOptions) -> None:
        """Settle the date order and any rollovers at midnight, which may take reading the table.

        This raises Unsplittable if the table is a split whose times roll over, because a split
        cannot know how many days have passed above it.
        """
        assert selection.x is not None
        self._table = table
        self._selection = selection
        self._options = options
        self._x_column = selection.x
        self._unit = options.time_unit or "d"
        self._date_reader = self._make_date_reader() if selection.is_dated else None
        self._note_time_scale()

        date_format = options.date_format
        # Times of day roll over every day, and minutes with seconds every hour.
        has_hours = not date_format or strptime.has_any_code(date_format, "HI")
        self._cycle = SECONDS_PER_DAY if has_hours else SECONDS_PER_HOUR
        has_dates = strptime.has_date(date_format) if date_format else selection.is_dated
        self._rollovers = None if has_dates else self._make_rollover_counter()

    def parse(self, block: pl.DataFrame) -> np.ndarray | Instants:
        """Return a block's x: instants for dates, and numbers in the time unit for durations."""
        times = self._parse_cells(block)
        if self._rollovers:
            counts = self._rollovers.advance(self._identify_series(block), times.seconds)
            seconds = times.seconds + self._cycle * counts["rollovers"].to_numpy()
            times = times._replace(seconds=seconds)
        if self._date_reader is None:
            return durations.convert_to_unit(times, self._unit)
        if self._date_reader.zoned is not None:
            self._table.properties["zoned"] = self._date_reader.zoned
        return times

    def _make_date_reader(self) -> DateReader:
        """Return the reader of the dates, having found their order if the options give none."""
        table, options, column = self._table, self._options, self._x_column
        order = options.date_order
        if options.date_format is None and order is None:
            blocks = table.blocks([column], (), "")
            order = table.decide_property(
                f"date order of column {column}" if self._selection.xs else "date order",
                lambda: date_ambiguity.find_date_order(table, column, blocks, options),
            )
            if order:
                table.guesses["date-order"] = order
        if self._selection.time is not None and not _has_time_codes(options.date_format):
            # The format is for the date alone, and this reader gets date and time in ISO 8601.
            options = replace(options, date_format=None)
        return DateReader(options, order)

    def _note_time_scale(self) -> None:
        """Tell the user what was assumed about dates without a year, or about durations."""
        date_format = self._options.date_format
        has_date = date_format and strptime.has_date(date_format)
        if date_format and has_date and not strptime.has_any_code(date_format, "YyGs"):
            self._table.add_note(
                "--date-format has no year, so all dates were taken to lie in 1900."
            )
        if not self._selection.is_dated:
            self._table.add_note(f"x is the time since 0:00:00, in {_UNIT_NAMES[self._unit]}.")

    def _parse_cells(self, block: pl.DataFrame) -> Instants:
        """Return a block's times as written, with no rollovers. A bad cell raises InputError."""
        column = self._x_column
        if self._date_reader is None:
            times = durations.parse_durations(block[str(column)], self._options)
        elif self._selection.time is None:
            times = self._date_reader.parse(block[str(column)])
        else:
            column = self._selection.time
            joined = self._join_date_and_time(block, column)
            times = self._date_reader.parse(joined)
            if isinstance(times, BadCell):
                times = BadCell(
                    times.row, f"makes {quote_text(joined[times.row])}, which {times.fault}"
                )
        if isinstance(times, BadCell):
            raise self._table.make_refusal(block, times.row, column, times.fault)
        return times

    def _join_date_and_time(self, block: pl.DataFrame, time_column: int) -> pl.Series:
        """Return the text of each row's date, a space, and its time of day."""
        clock = block[str(time_column)]
        if clock.dtype == pl.Duration:
            clock = durations.format_durations(clock)
        elif clock.dtype in (pl.Time, pl.Datetime):
            clock = clock.dt.strftime("%H:%M:%S%.f")
        clock = dates.clean_cells(clock.cast(pl.String), self._options)
        if _has_time_codes(self._options.date_format):  # the format describes both columns
            days = block[str(self._x_column)].cast(pl.String)
            return dates.clean_cells(days, self._options) + " " + clock
        clock = clock.str.replace(_DOTTED_TIME, "${1}:${2}:${3}")
        return self._format_iso_dates(block) + " " + clock

    def _format_iso_dates(self, block: pl.DataFrame) -> pl.Series:
        """Return the local dates in x as 2024-01-31, and refuse one that has a time of day."""
        assert self._date_reader
        cells = block[str(self._x_column)]
        if isinstance(cells.dtype, pl.Datetime):
            cells = cells.dt.replace_time_zone(None)
        reader = DateReader(replace(self._options, timezone=None), self._date_reader.order)
        days = reader.parse(cells)
        if isinstance(days, BadCell):
            raise self._table.make_refusal(block, days.row, self._x_column, days.fault)
        rows_with_time = np.flatnonzero(days.seconds % SECONDS_PER_DAY > 0)
        if len(rows_with_time):
            fault = "has a time of day of its own: leave out --time"
            raise self._table.make_refusal(block, int(rows_with_time[0]), self._x_column, fault)
        return days.format_iso().str.slice(0, len("2024-01-31"))

    def _identify_series(self, block: pl.DataFrame) -> pl.Series:
        """Return text for each row that is equal for the rows of one key."""
        if not self._selection.by:
            return pl.repeat("", len(block), eager=True)
        return keys.normalize_labels(
            keys.join_labels(keys.clean_keys(self._table, block, self._selection.by))
        )

    def _make_rollover_counter(self) -> rollover.RolloverCounter | None:
        """Return a counter if the times roll over, and add a note if they do or might."""
        property_name = f"midnight in column {self._x_column}"
        direction = self._table.decide_property(property_name, self._find_direction)
        if direction == 0:
            return None
        is_daily = self._cycle == SECONDS_PER_DAY
        boundary, cycle = ("midnight", "day") if is_daily else ("the full hour", "hour")
        if direction is None:
            self._table.add_note(
                f"The times are in no order, so all were put in one {cycle}: if they pass "
                f"{boundary}, give the dates as --x and these as --time."
            )
            return None
        if self._table.is_split:
            raise Unsplittable
        self._table.add_note(
            f"The times pass {boundary}, and were taken to go on into the next {cycle}."
        )
        return rollover.RolloverCounter(self._cycle, direction)

    def _find_direction(self) -> int | None:
        """Read the column, and return its direction as `rollover.infer_direction` defines it."""
        counter = rollover.RolloverCounter(self._cycle, direction=1)
        jumps: set[rollover.Jump] = set()
        for block in self._table.blocks(sorted({self._x_column, *self._selection.by}), (), ""):
            seconds = self._parse_cells(block).seconds
            if self._has_durations(block, seconds):
                return 0
            differences = counter.advance(self._identify_series(block), seconds)["difference"]
            jumps |= rollover.classify_jumps(differences.to_numpy(), self._cycle)
        return rollover.infer_direction(jumps)

    def _has_durations(self, block: pl.DataFrame, seconds: np.ndarray) -> bool:
        """Return whether a block proves x to be durations, which unlike clocks never roll over."""
        if block[str(self._x_column)].dtype == pl.Duration:
            return True
        if date_format := self._options.date_format:
            if not strptime.is_duration_format(date_format):
                return False
            seconds = seconds - strptime.DAY_OF_UNDATED_TIMES * SECONDS_PER_DAY
        return bool(((seconds < 0) | (seconds > self._cycle)).any())


def _has_time_codes(date_format: str | None) -> bool:
    """Return whether there is a --date-format, and it has hours or minutes."""
    return date_format is not None and strptime.has_any_code(date_format, "HIM")
