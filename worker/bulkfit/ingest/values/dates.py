"""Columns of dates: the order of day and month, and the instant that each cell names."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.table import Table, shown
from bulkfit.ingest.values.cells import COMPACT_DATE, DATE, MONTHS
from bulkfit.ingest.values.numbers import is_missing, respelled
from bulkfit.spec import Reading
from bulkfit.spec.reading import SECONDS_IN

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d:\d\d(\.\d{1,6})?(Z|[+-]\d\d:\d\d)?)?")
_TICKS = {"ms": 10**3, "us": 10**6, "ns": 10**9}
_PIVOT = 69  # two-digit years from here on are in the 1900s, as in POSIX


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
        nanos = pl.Series(self.nanos, nan_to_null=True).cast(pl.Int64).cast(pl.String)
        fraction = ("." + nanos.str.zfill(9)).str.strip_chars_end("0").str.strip_chars_end(".")
        return whole.cast(pl.Datetime("ms")).dt.strftime("%Y-%m-%dT%H:%M:%S") + fraction + "Z"


class Fault(NamedTuple):
    row: int
    text: str


@dataclass
class DateReader:
    """Reads one column, block after block."""

    reading: Reading
    order: str | None
    zoned: bool | None = None  # whether the times seen so far carry a zone

    def parse(self, cells: pl.Series) -> Instants | Fault:
        if cells.dtype in (pl.Date, pl.Datetime):
            times = _typed(cells)
        elif cells.dtype.is_nested() or cells.dtype == pl.Binary:
            return Fault(0, "is not a date: choose another --x")
        else:
            cells = respelled(cells.cast(pl.String))
            cells = cells.set(is_missing(cells, self.reading.missing), None)
            times = self._spelled(cells)
        if (unread := times["seconds"].is_null() & cells.is_not_null()).any():
            hint = f" in the order {self.order}" if self.order else ""
            return Fault(
                unread.arg_true()[0],
                f"is not a date{hint}: mend it, or give --date-order, --date-format or --missing",
            )
        if self.reading.timezone:
            local = (times["seconds"] * 1000).cast(pl.Datetime("ms"))
            placed = local.dt.replace_time_zone(
                self.reading.timezone, ambiguous="null", non_existent="null"
            )
            seconds = times["seconds"].zip_with(
                times["zoned"].fill_null(True), placed.dt.epoch("s")
            )
            if (unclear := seconds.is_null() & cells.is_not_null()).any():
                text = "happens twice or never as the clocks change: write its UTC offset after it"
                return Fault(unclear.arg_true()[0], text)
            times = times.with_columns(seconds=seconds)
        elif len(zoned := times["zoned"].filter(cells.is_not_null())):
            self.zoned = zoned[0] if self.zoned is None else self.zoned
            if (other := (times["zoned"] != self.zoned) & cells.is_not_null()).any():
                text = "mixes times with and without a zone: give the --timezone of those without"
                return Fault(other.arg_true()[0], text)
        return Instants(*(times[name].cast(pl.Float64).to_numpy() for name in ("seconds", "nanos")))

    def _spelled(self, cells: pl.Series) -> pl.DataFrame:
        if self.reading.date_format:
            return _formatted(cells, self.reading.date_format)
        lengths = cells.drop_nulls().str.len_bytes()
        if lengths.n_unique() == 1 and (iso := _ISO.fullmatch(cells.drop_nulls()[0])):
            clock = f"{iso[1]}%H:%M:%S{'%.f' if iso[2] else ''}" if iso[1] else ""
            zone = {None: "", "Z": "Z"}.get(iso[3], "%:z")
            times = _formatted(cells, f"%Y-%m-%d{clock}{zone}")
            if times["seconds"].null_count() == cells.null_count():
                return times.with_columns(zoned=bool(zone))
        return _parts(cells).select(**_assembled(self.order))


def check_options(reading: Reading) -> None:
    try:
        pl.Series([0]).cast(pl.Datetime("ms")).dt.replace_time_zone(reading.timezone)
    except pl.exceptions.PolarsError:
        raise UsageError(
            f"--timezone {reading.timezone!r} is unknown: use a name such as Europe/Paris or UTC"
        ) from None
    if reading.date_format:
        _formatted(pl.Series(["0"]), reading.date_format)
    if reading.time_origin:
        instant(reading.time_origin, reading, "--time-origin")


def instant(text: str, reading: Reading, option: str) -> Instants:
    """A date from the command line: ISO 8601, or spelled as the job's files spell theirs."""
    plain = Reading(timezone=reading.timezone)
    orders = () if reading.date_order or reading.date_format else ("dmy", "mdy")
    for readers in (
        [DateReader(plain, None)],
        [DateReader(reading, reading.date_order)],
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
        return _typed(cells.cast(pl.Datetime("ms")))
    ticks, rate = cells.to_physical(), _TICKS[cells.dtype.time_unit]
    frame = pl.DataFrame({"seconds": ticks // rate, "nanos": ticks % rate * (10**9 // rate)})
    return frame.with_columns(zoned=cells.dtype.time_zone is not None)


def _formatted(cells: pl.Series, pattern: str) -> pl.DataFrame:
    try:
        return _typed(cells.str.to_datetime(pattern, time_unit="us", strict=False))
    except pl.exceptions.PolarsError as error:
        raise UsageError(
            f"--date-format {pattern!r} cannot be used ({str(error).splitlines()[0]}): "
            "write it with codes such as %d.%m.%Y %H:%M"
        ) from None


def _parts(cells: pl.Series) -> pl.DataFrame:
    spelled = cells.str.to_lowercase().str.replace(COMPACT_DATE, "${1}-${2}-${3}t${4}:${5}:${6}")
    return spelled.str.extract_groups(DATE).struct.unnest()


def _number(part: str) -> pl.Expr:
    return pl.col(part).cast(pl.Int64, strict=False)


def _needs_order() -> pl.Expr:
    """Three numbers, of which the first is no four-digit year."""
    numbers = [_number(part).is_not_null() for part in "abc"]
    return pl.all_horizontal(*numbers, pl.col("a").str.len_bytes() < 3)


def _assembled(order: str | None) -> dict[str, pl.Expr]:
    a, b, c = map(pl.col, "abc")

    def date(year: pl.Expr, month: pl.Expr, day: pl.Expr) -> pl.Expr:
        short = year.cast(pl.Int64, strict=False)
        century = pl.when(short < _PIVOT).then(2000).otherwise(1900)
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
        .when(_needs_order())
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
    }


def date_order(table: Table, column: int, blocks: Iterable[pl.DataFrame]) -> str | None:
    """Decide between day first and month first, reading as far as it takes.

    None means that the dates need no order. One further down that contradicts the decision is
    refused when it is parsed.
    """
    doubt = None
    for block in blocks:
        cells = block[str(column)]
        if cells.dtype != pl.String:
            return None
        if cells.str.contains(r"^\s*[0-9]{4}-|^\s*$").all() and doubt is None and cells.count():
            return None
        parts = _parts(respelled(cells)).with_row_index().filter(_needs_order())
        a, b, c = (parts[part].cast(pl.Int64) for part in "abc")
        if len(differing := parts["index"].filter(a != b)) and doubt is None:
            doubt = block[differing[0]]
        # In 24-01-31, 24-02-01, … the part that changes most is the day, wherever it stands.
        if c.n_unique() > a.n_unique() and (c <= 31).all() and (b <= 12).all():
            doubt = block[parts["index"][0]]
            break
        if len(proofs := ((a > 12) != (b > 12)).arg_true()):
            return "dmy" if a[proofs[0]] > 12 else "mdy"
    if doubt is None:
        return None
    fault = "could have its day or its month first: give --date-order dmy, mdy or ymd"
    raise table.refusal(doubt, 0, column, fault)
