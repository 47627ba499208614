"""Columns of elapsed times and of times of day."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from bulkfit.ingest.values import dates
from bulkfit.ingest.values.cells import CLOCK, DAYS, SPAN
from bulkfit.ingest.values.dates import Fault, Instants
from bulkfit.spec import ReadOptions
from bulkfit.spec.checks import ends, number

_TICKS = {"ms": 10**3, "us": 10**6, "ns": 10**9}


def parse(cells: pl.Series, read_options: ReadOptions) -> Instants | Fault:
    """Each as the instant that lies so long after zero."""
    if cells.dtype in (pl.Duration, pl.Time):
        ticks, rate = cells.to_physical(), _TICKS[getattr(cells.dtype, "time_unit", "ns")]
        seconds, nanos = ticks // rate, ticks % rate * (10**9 // rate)
    else:
        cells = dates.cleaned(cells.cast(pl.String), read_options).str.to_lowercase()
        found = _clock(cells.str.replace(DAYS, "${1} 0:00:00"))
        if found["seconds"].null_count() > cells.null_count():
            spans = _span(cells)
            found = found.select(pl.coalesce(name, spans[name]) for name in found.columns)
        seconds, nanos = found
        if (unread := seconds.is_null() & cells.is_not_null()).any():
            row = unread.arg_true()[0]
            if cells[row : row + 1].str.contains(r"^[0-9]+:[0-5][0-9]$")[0]:
                advice = "give --date-format %H:%M or --date-format %M:%S"
                return Fault(row, f"may be hours and minutes, or minutes and seconds: {advice}")
            return Fault(row, "is not a time such as 30:00:00: mend it, or give --missing")
    return Instants(seconds.cast(pl.Float64).to_numpy(), nanos.cast(pl.Float64).to_numpy())


def as_number(text: str, unit: str) -> str:
    """A duration from the command line, as a number of this unit. Any other text stays as it is."""
    found = parse(pl.Series([text]), ReadOptions())
    if number(text) is not None or isinstance(found, Fault) or np.isnan(found.seconds[0]):
        return text
    return repr(found.since(Instants(np.zeros(1), np.zeros(1)), unit).item())


def as_numbers(spans: Sequence[str], unit: str) -> tuple[str, ...]:
    """Likewise the ends of ranges."""
    return tuple("..".join(as_number(end, unit) for end in ends(span)) for span in spans)


def spelled(cells: pl.Series) -> pl.Series:
    """Typed durations as h:mm:ss, which is how a file of text would hold them."""
    assert isinstance(cells.dtype, pl.Duration)
    ticks, rate = pl.lit(cells.to_physical()), _TICKS[cells.dtype.time_unit]
    whole = ticks.abs() // rate
    minute, second = (it.cast(pl.String).str.zfill(2) for it in (whole // 60 % 60, whole % 60))
    fraction = (ticks.abs() % rate + rate).cast(pl.String).str.slice(1).str.strip_chars_end("0")
    minus = pl.when(ticks < 0).then(pl.lit("-")).otherwise(pl.lit(""))
    text = pl.format("{}{}:{}:{}.{}", minus, whole // 3600, minute, second, fraction)
    return pl.select(text.str.strip_suffix(".").alias(cells.name)).to_series()


def _number(part: str) -> pl.Expr:
    return pl.col(part).cast(pl.Int64).fill_null(0)


def _signed(seconds: pl.Expr, is_negative: pl.Expr) -> dict[str, pl.Expr]:
    sign = 1 - 2 * is_negative.cast(pl.Int64)
    nanos = pl.col("fraction").str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    return {"seconds": sign * seconds, "nanos": pl.when(seconds.is_not_null()).then(sign * nanos)}


def _clock(cells: pl.Series) -> pl.DataFrame:
    days, hour, minute, second = map(_number, ("days", "hour", "minute", "second"))
    half, has_minus = pl.col("half"), pl.col("minus").is_not_null()
    # Python and pandas write minus one hour as -1 day, 23:00:00.
    only_days = has_minus & pl.col("gap").str.contains("day").fill_null(False)
    clock = (
        pl.when(half.is_not_null())
        .then(
            pl.when(hour <= 12).then((hour % 12 + 12 * (half == "p")) * 3600 + minute * 60 + second)
        )
        .when(pl.col("second").is_not_null())
        .then(hour * 3600 + minute * 60 + second)
        .when(pl.col("fraction").is_not_null() & pl.col("days").is_null())
        .then(hour * 60 + minute)  # only seconds have a fraction
    )
    seconds = clock + 86_400 * pl.when(only_days).then(-days).otherwise(days)
    parts = cells.str.extract_groups(CLOCK).struct.unnest()
    return parts.select(**_signed(seconds, has_minus & ~only_days))


def _span(cells: pl.Series) -> pl.DataFrame:
    lengths = {"days": 86_400, "hour": 3600, "minute": 60, "second": 1}
    total = pl.sum_horizontal(_number(part) * length for part, length in lengths.items())
    seconds = pl.when(pl.any_horizontal(pl.col(*lengths).is_not_null())).then(total)
    parts = cells.str.extract_groups(SPAN).struct.unnest()
    return parts.select(**_signed(seconds, pl.col("minus").is_not_null()))
