"""Convert a column of dates to instants in UTC.

Text goes to one of three parsers: `date_templates` for dates of fixed width, `strptime` for any
other --date-format, and `date_parts` for the rest. This module chooses the parser, applies time
zones, and explains why a cell cannot be read.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.table import quote_text
from bulkfit.ingest.values import date_parts, date_templates, strptime
from bulkfit.ingest.values.numbers import is_missing, normalize_cells, strip_flags
from bulkfit.ingest.values.time_constants import (
    NANOS_PER_SECOND,
    SECONDS_PER_DAY,
    SECONDS_PER_HOUR,
    TICKS_PER_SECOND,
)
from bulkfit.ingest.values.time_patterns import ZONES
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_options import SECONDS_PER_UNIT

# In seconds since 1970, with a day to spare at each end for the offset of any zone.
_YEARS_1_TO_9999 = (-62_135_683_200, 253_402_387_200)


class Instants(NamedTuple):
    """An array of times, counted from 1970 in UTC.

    Two doubles hold a time in any year to the nanosecond. NaN stands for a missing time.
    """

    seconds: np.ndarray  # whole seconds
    nanos: np.ndarray  # nanoseconds to add to them

    def measure_from(self, origin: Instants, unit: str) -> np.ndarray:
        """Return the time from `origin` to each instant, in a unit of --time-unit."""
        # A double counts microseconds exactly for 285 years, so only the division rounds.
        micros = (self.seconds - origin.seconds) * 1e6 + (self.nanos - origin.nanos) / 1e3
        elapsed: np.ndarray = micros / (SECONDS_PER_UNIT[unit] * 1e6)
        return elapsed

    def format_iso(self) -> pl.Series:
        """Format the instants in ISO 8601, with a Z and with no trailing zeros in a fraction."""
        millis = pl.Series(self.seconds, nan_to_null=True).cast(pl.Int64) * 1000
        text = millis.cast(pl.Datetime("ms")).dt.strftime("%Y-%m-%dT%H:%M:%S")
        if not (self.nanos > 0).any():
            return text + "Z"
        nanos = pl.Series(self.nanos, nan_to_null=True).cast(pl.Int64).cast(pl.String)
        fraction = ("." + nanos.str.zfill(9)).str.strip_chars_end("0").str.strip_chars_end(".")
        return text + fraction + "Z"


class BadCell(NamedTuple):
    """The first cell of a column that could not be parsed."""

    row: int
    fault: str  # what is wrong and what to do, worded to follow the cell in a message


@dataclass
class DateReader:
    """Parses one column of dates, block after block.

    Each of the three parsers returns a data frame with a row for each cell, and these columns:

    - `seconds`: whole seconds since 1970, or null if the cell is missing or is not a date. A
      numeric UTC offset has been applied. Any other time is still local.
    - `nanos`: the fraction of a second, in nanoseconds.
    - `zoned`: whether the cell has an offset or names a zone.
    - `zone_name`: a zone's abbreviation in lower case, or null. This column may be absent.
    """

    options: ReadOptions
    order: str | None  # "dmy", "mdy" or "ymd"
    # Whether the times so far have a zone. None before the first time, and with --timezone.
    zoned: bool | None = None

    def parse(self, cells: pl.Series) -> Instants | BadCell:
        """Return the instant of each cell, or the first cell that cannot be read."""
        if cells.dtype in (pl.Date, pl.Datetime):
            times = _convert_typed_dates(cells)
        elif cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Duration):
            return BadCell(0, "is not a date: choose another --x")
        else:
            cells, times = self._clean_and_parse(cells.cast(pl.String))
        if bad_cell := self._find_invalid_date(cells, times["seconds"]):
            return bad_cell
        seconds = self._convert_to_utc(cells, times)
        if isinstance(seconds, BadCell):
            return seconds
        nanos = times["nanos"]
        return Instants(seconds.cast(pl.Float64).to_numpy(), nanos.cast(pl.Float64).to_numpy())

    def _clean_and_parse(self, cells: pl.Series) -> tuple[pl.Series, pl.DataFrame]:
        """Return the cells with their missing values as nulls, and their parsed times."""
        # Cells that fit a template need no cleaning, unless --missing might name one of them.
        times = None if self.options.missing else self._parse_fixed_width(cells)
        if times is None:
            cells = clean_cells(cells, self.options)
            times = self._parse_text(cells)
        return cells, times

    def _parse_fixed_width(self, cells: pl.Series) -> pl.DataFrame | None:
        """Parse the cells with the fast parser, or return None if any does not suit it."""
        if date_format := self.options.date_format:
            return date_templates.parse_dates(
                cells, lambda _: date_templates.translate_format(date_format)
            )
        return date_templates.parse_dates(
            cells, lambda cell: date_templates.infer_template(cell, self.order)
        )

    def _parse_text(self, cells: pl.Series) -> pl.DataFrame:
        """Parse cleaned cells with the fastest parser that suits them."""
        if (times := self._parse_fixed_width(cells)) is not None:
            return times
        if self.options.date_format:
            return strptime.parse_dates(cells, self.options.date_format)
        return date_parts.parse_dates(cells, self.order)

    def _find_invalid_date(self, cells: pl.Series, seconds: pl.Series) -> BadCell | None:
        """Return the first cell whose year is out of range, or else the first that is no date."""
        extremes = pl.Series([seconds.min(), seconds.max()], dtype=pl.Int64)
        if not extremes.is_between(*_YEARS_1_TO_9999).all():
            row = (~seconds.is_between(*_YEARS_1_TO_9999)).arg_true()[0]
            return BadCell(row, "lies outside the years 1 to 9999: mend it")
        if seconds.null_count() > cells.null_count():
            row = (seconds.is_null() & cells.is_not_null()).arg_true()[0]
            return BadCell(row, self._explain_failure(cells[row : row + 1]))
        return None

    def _explain_failure(self, cell: pl.Series) -> str:
        """Say why a single cell is not a date, and what to do."""
        if self._parse_text(strip_flags(cell))["seconds"].count():
            return "has a flag after the date: give --ignore-flags to drop such flags"
        if self.options.date_format:
            pattern = quote_text(self.options.date_format)
            return f"is not a date as {pattern}: mend it, correct --date-format, or give --missing"
        order = f" in the order {self.order}" if self.order else ""
        return f"is not a date{order}: mend it, or give --date-order, --date-format or --missing"

    def _convert_to_utc(self, cells: pl.Series, times: pl.DataFrame) -> pl.Series | BadCell:
        """Return the seconds since 1970 in UTC, or the first cell whose zone is unclear."""
        seconds, timezone = times["seconds"], self.options.timezone
        if "zone_name" in times and times["zone_name"].count():
            seconds = _apply_zone_names(times, timezone)
            if (is_unknown := seconds.is_null() & cells.is_not_null()).any():
                fault = (
                    "names its zone (%Z) by letters that are unknown or have several meanings: "
                    "give the --timezone that uses them, such as America/Chicago"
                )
                return BadCell(is_unknown.arg_true()[0], fault)
        if not timezone:
            bad_cell = self._find_mixed_zones(cells, times["zoned"])
            return seconds if bad_cell is None else bad_cell
        localized = _localize(seconds, timezone, ambiguous="null").dt.epoch("s")
        seconds = seconds.zip_with(times["zoned"].fill_null(True), localized)
        if (is_unclear := seconds.is_null() & cells.is_not_null()).any():
            fault = "happens twice or never as the clocks change: write its UTC offset after it"
            return BadCell(is_unclear.arg_true()[0], fault)
        return seconds

    def _find_mixed_zones(self, cells: pl.Series, has_zone: pl.Series) -> BadCell | None:
        """Return the first cell that has a zone where the column's first has none, or the reverse.

        The column's first time sets `zoned`.
        """
        present = has_zone.filter(cells.is_not_null())
        if not len(present):
            return None
        if self.zoned is None:
            self.zoned = present[0]
        if not (present != self.zoned).any():
            return None
        differs = (has_zone != self.zoned) & cells.is_not_null()
        fault = "mixes times with and without a zone: give the --timezone of those without"
        return BadCell(differs.arg_true()[0], fault)


def clean_cells(cells: pl.Series, options: ReadOptions) -> pl.Series:
    """Trim cells of text, make the missing ones null, and drop flags if the options say so."""
    cells = normalize_cells(cells)
    cells = cells.set(is_missing(cells, options.missing), None)
    if options.ignore_flags:
        # Letters after a time of day are not a flag. They are its zone, or am or pm.
        has_time_suffix = cells.str.contains(r":[0-9.,]+ ?[A-Za-z]+$").fill_null(True)
        cells = cells.zip_with(has_time_suffix, strip_flags(cells))
    return cells


def _convert_typed_dates(cells: pl.Series) -> pl.DataFrame:
    """Convert a Date or Datetime column to the columns that `DateReader` describes."""
    if not isinstance(cells.dtype, pl.Datetime):
        seconds = cells.to_physical().cast(pl.Int64) * SECONDS_PER_DAY
        return pl.DataFrame({"seconds": seconds}).with_columns(nanos=0, zoned=False)
    ticks, rate = cells.to_physical(), TICKS_PER_SECOND[cells.dtype.time_unit]
    nanos = ticks % rate * (NANOS_PER_SECOND // rate)
    times = pl.DataFrame({"seconds": ticks // rate, "nanos": nanos})
    return times.with_columns(zoned=cells.dtype.time_zone is not None)


def _localize(
    local_seconds: pl.Series, timezone: str, ambiguous: Literal["null", "earliest", "latest"]
) -> pl.Series:
    """Return local times as datetimes in a zone.

    When the clocks change, a time that is skipped becomes null, and `ambiguous` says what becomes
    of a time that happens twice.
    """
    times = (local_seconds * 1000).cast(pl.Datetime("ms"))
    return times.dt.replace_time_zone(timezone, ambiguous=ambiguous, non_existent="null")


def _apply_zone_names(times: pl.DataFrame, timezone: str | None) -> pl.Series:
    """Return the seconds of `times`, converted to UTC where a cell names a zone such as CEST.

    An abbreviation is first looked up in `timezone` at that time, and then among the unambiguous
    abbreviations in ZONES. The result is null if neither has it.
    """
    name, local = pl.col("zone_name"), pl.col("seconds")
    meanings = [pl.when(name.is_null()).then(local)]
    if timezone:
        for ambiguous in ("earliest", "latest"):
            localized = _localize(times["seconds"], timezone, ambiguous)
            abbreviation = localized.dt.strftime("%Z").str.to_lowercase()
            meanings.append(pl.when(name == abbreviation).then(localized.dt.epoch("s")))
    offsets = {
        zone: int(hours * SECONDS_PER_HOUR) for zone, hours in ZONES.items() if hours is not None
    }
    usual_meaning = local - name.replace_strict(offsets, default=None, return_dtype=pl.Int64)
    return times.select(seconds=pl.coalesce(*meanings, usual_meaning)).to_series()


def check_date_options(options: ReadOptions) -> None:
    """Raise UsageError if --timezone, --date-format or --time-origin cannot be used."""
    try:
        pl.Series([0]).cast(pl.Datetime("ms")).dt.replace_time_zone(options.timezone)
    except pl.exceptions.PolarsError as error:
        raise_unless_fault_of_file(error)
        raise UsageError(
            f"--timezone {options.timezone!r} is unknown: use a name such as Europe/Paris or UTC"
        ) from None
    if options.date_format:
        strptime.list_codes(options.date_format)
    if options.time_origin:
        parse_date_option(options.time_origin, options, "--time-origin")


def parse_date_option(text: str, options: ReadOptions, option: str) -> Instants:
    """Parse the date that was given to an option, and return it as an array of one instant.

    The date may be in ISO 8601, or be written like the dates in the job's files. If it is neither,
    or is ambiguous, this raises a UsageError that names `option`.
    """
    defaults = ReadOptions(timezone=options.timezone)
    orders = () if options.date_order or options.date_format else ("dmy", "mdy")
    attempts = (
        [DateReader(defaults, None)],
        [DateReader(options, options.date_order)],
        [DateReader(defaults, order) for order in orders],  # exactly one of these must succeed
    )
    for readers in attempts:
        results = [reader.parse(pl.Series([text])) for reader in readers]
        times = [
            result
            for result in results
            if isinstance(result, Instants) and not np.isnan(result.seconds[0])
        ]
        if len(times) == 1:
            return times[0]
    raise UsageError(
        f"{option} {quote_text(text)} is not a clear date: write it as 2024-01-31T12:00:00Z"
    )
