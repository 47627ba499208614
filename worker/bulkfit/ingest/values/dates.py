"""Columns of dates: the instant that each cell names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.table import shown
from bulkfit.ingest.values import periods, strptime, templates
from bulkfit.ingest.values.cells import COMPACT_DATE, DATE, MONTHS, ZONES
from bulkfit.ingest.values.numbers import is_missing, respelled, without_flags
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_options import SECONDS_IN

_YEARS = (-62_135_683_200, 253_402_387_200)  # seconds since 1970, with a day for any zone
_TICKS = {"ms": 10**3, "us": 10**6, "ns": 10**9}


class Instants(NamedTuple):
    """Since 1970 UTC. Two doubles hold any year to the nanosecond; NaN is a missing time."""

    seconds: np.ndarray
    nanos: np.ndarray

    def since(self, origin: Instants, unit: str) -> np.ndarray:
        # Microseconds are exact for 285 years, which leaves one rounding, in the division.
        micros = (self.seconds - origin.seconds) * 1e6 + (self.nanos - origin.nanos) / 1e3
        elapsed: np.ndarray = micros / (SECONDS_IN[unit] * 1e6)
        return elapsed

    def iso(self) -> pl.Series:
        whole = pl.Series(self.seconds, nan_to_null=True).cast(pl.Int64) * 1000
        text = whole.cast(pl.Datetime("ms")).dt.strftime("%Y-%m-%dT%H:%M:%S")
        if not (self.nanos > 0).any():
            return text + "Z"
        nanos = pl.Series(self.nanos, nan_to_null=True).cast(pl.Int64).cast(pl.String)
        fraction = ("." + nanos.str.zfill(9)).str.strip_chars_end("0").str.strip_chars_end(".")
        return text + fraction + "Z"


class Fault(NamedTuple):
    row: int
    text: str


@dataclass
class DateReader:
    """Reads one column, block after block."""

    read_options: ReadOptions
    order: str | None
    zoned: bool | None = None  # whether the times seen so far carry a zone

    def parse(self, cells: pl.Series) -> Instants | Fault:
        if cells.dtype in (pl.Date, pl.Datetime):
            times = _typed(cells)
        elif cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Duration):
            return Fault(0, "is not a date: choose another --x")
        else:
            cells = cells.cast(pl.String)
            plain = None if self.read_options.missing else self._plain(cells)
            cells = cleaned(cells, self.read_options) if plain is None else cells
            times = self._spelled(cells) if plain is None else plain
        ends = pl.Series([times["seconds"].min(), times["seconds"].max()], dtype=pl.Int64)
        if not ends.is_between(*_YEARS).all():
            far = ~times["seconds"].is_between(*_YEARS)
            return Fault(far.arg_true()[0], "lies outside the years 1 to 9999: mend it")
        if times["seconds"].null_count() > cells.null_count():
            row = (times["seconds"].is_null() & cells.is_not_null()).arg_true()[0]
            return Fault(row, self._why_not(cells[row : row + 1]))
        if "zone_name" in times and times["zone_name"].count():
            times = _in_named_zones(times, self.read_options.timezone)
            if (unknown := times["seconds"].is_null() & cells.is_not_null()).any():
                text = (
                    "names its zone (%Z) by letters that are unknown or have several meanings: "
                    "give the --timezone that uses them, such as America/Chicago"
                )
                return Fault(unknown.arg_true()[0], text)
        if self.read_options.timezone:
            placed = _placed(times["seconds"], self.read_options.timezone, "null").dt.epoch("s")
            seconds = times["seconds"].zip_with(times["zoned"].fill_null(True), placed)
            if (unclear := seconds.is_null() & cells.is_not_null()).any():
                text = "happens twice or never as the clocks change: write its UTC offset after it"
                return Fault(unclear.arg_true()[0], text)
            times = times.with_columns(seconds=seconds)
        elif len(zoned := times["zoned"].filter(cells.is_not_null())):
            self.zoned = zoned[0] if self.zoned is None else self.zoned
            if (zoned != self.zoned).any():
                other = (times["zoned"] != self.zoned) & cells.is_not_null()
                text = "mixes times with and without a zone: give the --timezone of those without"
                return Fault(other.arg_true()[0], text)
        return Instants(*(times[name].cast(pl.Float64).to_numpy() for name in ("seconds", "nanos")))

    def _plain(self, cells: pl.Series) -> pl.DataFrame | None:
        if pattern := self.read_options.date_format:
            return templates.parse(cells, lambda _: templates.of_format(pattern))
        return templates.parse(cells, lambda first: templates.of_cell(first, self.order))

    def _spelled(self, cells: pl.Series) -> pl.DataFrame:
        if (plain := self._plain(cells)) is not None:
            return plain
        if self.read_options.date_format:
            return strptime.parse(cells, self.read_options.date_format)
        return parts(cells).select(**_assembled(self.order))

    def _why_not(self, cell: pl.Series) -> str:
        if self._spelled(without_flags(cell))["seconds"].count():
            return "has a flag after the date: give --ignore-flags to drop such flags"
        if self.read_options.date_format:
            pattern = shown(self.read_options.date_format)
            return f"is not a date as {pattern}: mend it, correct --date-format, or give --missing"
        hint = f" in the order {self.order}" if self.order else ""
        return f"is not a date{hint}: mend it, or give --date-order, --date-format or --missing"


def cleaned(cells: pl.Series, read_options: ReadOptions) -> pl.Series:
    """Text cells trimmed, and null where they are missing."""
    cells = respelled(cells)
    cells = cells.set(is_missing(cells, read_options.missing), None)
    if read_options.ignore_flags:  # but the letters after a time are its zone, or am and pm
        is_clock = cells.str.contains(r":[0-9.,]+ ?[A-Za-z]+$").fill_null(True)
        cells = cells.zip_with(is_clock, without_flags(cells))
    return cells


def _placed(
    local: pl.Series, zone: str, ambiguous: Literal["null", "earliest", "latest"]
) -> pl.Series:
    times = (local * 1000).cast(pl.Datetime("ms"))
    return times.dt.replace_time_zone(zone, ambiguous=ambiguous, non_existent="null")


def _in_named_zones(times: pl.DataFrame, zone: str | None) -> pl.DataFrame:
    """Letters such as CEST mean what they mean in `zone`, or else what they mean everywhere."""
    name, local = pl.col("zone_name"), pl.col("seconds")
    offsets = {letters: int(hours * 3600) for letters, hours in ZONES.items() if hours is not None}
    meanings = [pl.when(name.is_null()).then(local)]
    if zone:
        for placed in (_placed(times["seconds"], zone, it) for it in ("earliest", "latest")):
            letters = placed.dt.strftime("%Z").str.to_lowercase()
            meanings.append(pl.when(name == letters).then(placed.dt.epoch("s")))
    usual = local - name.replace_strict(offsets, default=None, return_dtype=pl.Int64)
    return times.with_columns(seconds=pl.coalesce(*meanings, usual))


def check_options(read_options: ReadOptions) -> None:
    try:
        pl.Series([0]).cast(pl.Datetime("ms")).dt.replace_time_zone(read_options.timezone)
    except pl.exceptions.PolarsError:
        raise UsageError(
            f"--timezone {read_options.timezone!r} is unknown: "
            "use a name such as Europe/Paris or UTC"
        ) from None
    if read_options.date_format:
        strptime.codes(read_options.date_format)
    if read_options.time_origin:
        instant(read_options.time_origin, read_options, "--time-origin")


def instant(text: str, read_options: ReadOptions, option: str) -> Instants:
    """A date from the command line: ISO 8601, or spelled as the job's files spell theirs."""
    plain = ReadOptions(timezone=read_options.timezone)
    orders = () if read_options.date_order or read_options.date_format else ("dmy", "mdy")
    for readers in (
        [DateReader(plain, None)],
        [DateReader(read_options, read_options.date_order)],
        [DateReader(plain, order) for order in orders],  # of which only one may fit
    ):
        found = [reader.parse(pl.Series([text])) for reader in readers]
        times = [it for it in found if isinstance(it, Instants) and not np.isnan(it.seconds[0])]
        if len(times) == 1:
            return times[0]
    raise UsageError(
        f"{option} {shown(text)} is not a clear date: write it as 2024-01-31T12:00:00Z"
    )


def _typed(cells: pl.Series) -> pl.DataFrame:
    if not isinstance(cells.dtype, pl.Datetime):
        seconds = cells.to_physical().cast(pl.Int64) * 86_400
        return pl.DataFrame({"seconds": seconds}).with_columns(nanos=0, zoned=False)
    ticks, rate = cells.to_physical(), _TICKS[cells.dtype.time_unit]
    frame = pl.DataFrame({"seconds": ticks // rate, "nanos": ticks % rate * (10**9 // rate)})
    return frame.with_columns(zoned=cells.dtype.time_zone is not None)


def parts(cells: pl.Series) -> pl.DataFrame:
    spelled = cells.str.to_lowercase().str.replace(COMPACT_DATE, "${1}-${2}-${3}t${4}:${5}:${6}")
    return periods.as_dates(spelled).str.extract_groups(DATE).struct.unnest()


def _number(part: str) -> pl.Expr:
    return pl.col(part).cast(pl.Int64, strict=False)


def needs_order() -> pl.Expr:
    """Three numbers, of which the first is no four-digit year."""
    numbers = [_number(part).is_not_null() for part in "abc"]
    return pl.all_horizontal(*numbers, pl.col("a").str.len_bytes() < 3)


def _assembled(order: str | None) -> dict[str, pl.Expr]:
    a, b, c = map(pl.col, "abc")

    def date(year: pl.Expr, month: pl.Expr, day: pl.Expr) -> pl.Expr:
        short = year.cast(pl.Int64, strict=False)
        century = pl.when(short < strptime.PIVOT).then(2000).otherwise(1900)
        digits = year.str.len_bytes()
        full = pl.when(digits == 4).then(short).when(digits == 2).then(short + century)
        named = month.replace({name: str(number) for name, number in MONTHS.items()})
        return pl.concat_str(full, named, day, separator="-")

    by_order = {"dmy": date(c, b, a), "mdy": date(c, a, b), "ymd": date(a, b, c)}
    is_year = [
        (part.str.len_bytes() == 4) & _number(n).is_not_null() for part, n in ((a, "a"), (b, "b"))
    ]
    day = (
        pl.when(is_year[0])
        .then(date(a, b, c.fill_null("1")))
        .when(is_year[1] & c.is_null())
        .then(date(b, a, pl.lit("1")))
        .when(needs_order())
        .then(by_order[order] if order else pl.when(a == b).then(by_order["dmy"]))
        .when(_number("a").is_null())
        .then(by_order["mdy"])
        .otherwise(by_order["ymd" if order == "ymd" else "dmy"])
        .str.to_date("%Y-%m-%d", strict=False)
    )
    hour, minute, second = (_number(part).fill_null(0) for part in ("hour", "minute", "second"))
    half = pl.col("half")
    valid = (
        (minute < 60) & (second <= 60) & (hour <= pl.when(half.is_null()).then(24).otherwise(12))
    )
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    zone = 3600 * _number("zone_hour").fill_null(0) + 60 * _number("zone_minute").fill_null(0)
    zone = pl.when(pl.col("sign") == "-").then(-zone).otherwise(zone)
    seconds = day.cast(pl.Int64) * 86_400 + hour * 3600 + minute * 60 + second - zone
    return {
        "seconds": pl.when(valid).then(seconds),
        "nanos": pl.col("fraction").str.pad_end(9, "0").cast(pl.Int64).fill_null(0),
        "zoned": pl.col("zone").is_not_null(),
        "zone_name": pl.col("zone_name"),
    }
