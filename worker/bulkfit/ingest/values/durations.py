"""Parse columns of durations and times of day, and format durations as text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import BadCell, Instants
from bulkfit.ingest.values.time_constants import (
    NANOS_PER_SECOND,
    SECONDS_PER_DAY,
    SECONDS_PER_HOUR,
    TICKS_PER_SECOND,
)
from bulkfit.ingest.values.time_patterns import CLOCK, ISO_DURATION, WHOLE_DAYS
from bulkfit.spec import ReadOptions
from bulkfit.spec.checks import parse_finite_float, split_range


def parse_durations(cells: pl.Series, options: ReadOptions) -> Instants | BadCell:
    """Return each duration as the instant that long after zero, or the first unreadable cell."""
    if cells.dtype in (pl.Duration, pl.Time):
        # The type Time has no unit of its own: it always counts nanoseconds.
        ticks, rate = cells.to_physical(), TICKS_PER_SECOND[getattr(cells.dtype, "time_unit", "ns")]
        seconds, nanos = ticks // rate, ticks % rate * (NANOS_PER_SECOND // rate)
    else:
        cells = dates.clean_cells(cells.cast(pl.String), options).str.to_lowercase()
        times = _parse_clock_notation(cells.str.replace(WHOLE_DAYS, "${1} 0:00:00"))
        if times["seconds"].null_count() > cells.null_count():
            iso_times = _parse_iso_notation(cells)
            times = times.select(pl.coalesce(name, iso_times[name]) for name in times.columns)
        seconds, nanos = times["seconds"], times["nanos"]
        if (is_unreadable := seconds.is_null() & cells.is_not_null()).any():
            row = is_unreadable.arg_true()[0]
            return BadCell(row, _explain_failure(cells[row : row + 1]))
    return Instants(seconds.cast(pl.Float64).to_numpy(), nanos.cast(pl.Float64).to_numpy())


def convert_to_unit(durations: Instants, unit: str) -> np.ndarray:
    """Return parsed durations as numbers, in a unit of --time-unit."""
    return durations.measure_from(Instants(np.zeros(1), np.zeros(1)), unit)


def rewrite_as_number(text: str, unit: str) -> str:
    """Rewrite a duration that was given to an option as a number in `unit`.

    Any other text, such as a number, is returned as it is.
    """
    duration = parse_durations(pl.Series([text]), ReadOptions())
    if (
        parse_finite_float(text) is not None
        or isinstance(duration, BadCell)
        or np.isnan(duration.seconds[0])
    ):
        return text
    return repr(convert_to_unit(duration, unit).item())


def rewrite_range_ends(ranges: Sequence[str], unit: str) -> tuple[str, ...]:
    """Rewrite the durations at the ends of ranges, such as 0:30:00..2:00:00, as numbers."""
    return tuple(
        "..".join(rewrite_as_number(end, unit) for end in split_range(text)) for text in ranges
    )


def format_durations(cells: pl.Series) -> pl.Series:
    """Format a Duration column as h:mm:ss and any fraction, as a text file would hold it."""
    assert isinstance(cells.dtype, pl.Duration)
    ticks, rate = pl.lit(cells.to_physical()), TICKS_PER_SECOND[cells.dtype.time_unit]
    seconds = ticks.abs() // rate
    hour = seconds // SECONDS_PER_HOUR
    minute = (seconds // 60 % 60).cast(pl.String).str.zfill(2)
    second = (seconds % 60).cast(pl.String).str.zfill(2)
    # Adding the rate, and then cutting off its 1, keeps the fraction's leading zeros.
    fraction = (ticks.abs() % rate + rate).cast(pl.String).str.slice(1).str.strip_chars_end("0")
    minus = pl.when(ticks < 0).then(pl.lit("-")).otherwise(pl.lit(""))
    text = pl.format("{}{}:{}:{}.{}", minus, hour, minute, second, fraction)
    return pl.select(text.str.strip_suffix(".").alias(cells.name)).to_series()


def _explain_failure(cell: pl.Series) -> str:
    """Say why a single cell is not a duration, and what to do."""
    if cell.str.contains(r"^[0-9]+:[0-5][0-9]$")[0]:
        advice = "give --date-format %H:%M or --date-format %M:%S"
        return f"may be hours and minutes, or minutes and seconds: {advice}"
    return "is not a time such as 30:00:00: mend it, or give --missing"


def _parse_clock_notation(cells: pl.Series) -> pl.DataFrame:
    """Parse cells such as 30:00:00 into `seconds` and `nanos`. Other cells give nulls.

    A cell such as 1:30 gives nulls too, because it does not show its units.
    """
    days, hour, minute, second = map(_read_integer, ("days", "hour", "minute", "second"))
    half, has_minus = pl.col("half"), pl.col("minus").is_not_null()
    hour_of_day = hour % 12 + 12 * (half == "p")
    clock = (
        pl.when(half.is_not_null())
        .then(pl.when(hour <= 12).then(hour_of_day * SECONDS_PER_HOUR + minute * 60 + second))
        .when(pl.col("second").is_not_null())
        .then(hour * SECONDS_PER_HOUR + minute * 60 + second)
        # Only seconds have a fraction, so the two fields of 01:02.5 are minutes and seconds.
        .when(pl.col("fraction").is_not_null() & pl.col("days").is_null())
        .then(hour * 60 + minute)
    )
    # Python and pandas write minus one hour as "-1 day, 23:00:00".
    negates_only_days = has_minus & pl.col("gap").str.contains("day").fill_null(False)
    seconds = clock + SECONDS_PER_DAY * pl.when(negates_only_days).then(-days).otherwise(days)
    parts = cells.str.extract_groups(CLOCK).struct.unnest()
    return _select_signed(parts, seconds, has_minus & ~negates_only_days)


def _parse_iso_notation(cells: pl.Series) -> pl.DataFrame:
    """Parse cells such as p2dt6h into `seconds` and `nanos`. Other cells give nulls."""
    lengths = {"days": SECONDS_PER_DAY, "hour": SECONDS_PER_HOUR, "minute": 60, "second": 1}
    total = pl.sum_horizontal(_read_integer(name) * length for name, length in lengths.items())
    seconds = pl.when(pl.any_horizontal(pl.col(*lengths).is_not_null())).then(total)
    parts = cells.str.extract_groups(ISO_DURATION).struct.unnest()
    return _select_signed(parts, seconds, pl.col("minus").is_not_null())


def _read_integer(name: str) -> pl.Expr:
    """Return a group of the pattern as an integer, which is 0 if the group is absent."""
    return pl.col(name).cast(pl.Int64).fill_null(0)


def _select_signed(parts: pl.DataFrame, seconds: pl.Expr, is_negative: pl.Expr) -> pl.DataFrame:
    """Compute `seconds` and `nanos` from a pattern's groups, both negated where `is_negative`."""
    sign = 1 - 2 * is_negative.cast(pl.Int64)
    nanos = pl.col("fraction").str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    return parts.select(
        seconds=sign * seconds, nanos=pl.when(seconds.is_not_null()).then(sign * nanos)
    )
