"""Parse dates in any of the usual notations, without being given a format.

A regular expression splits each cell into its parts, and polars expressions put those together.
This is the general parser. `date_templates` is a faster parser for dates of fixed width.
"""

from __future__ import annotations

import polars as pl

from bulkfit.ingest.values import periods, strptime
from bulkfit.ingest.values.time_constants import SECONDS_PER_DAY, SECONDS_PER_HOUR
from bulkfit.ingest.values.time_patterns import COMPACT_DATE, DATE, MONTHS


def parse_dates(cells: pl.Series, order: str | None) -> pl.DataFrame:
    """Parse trimmed text into the columns that `dates.DateReader` describes.

    `order` is "dmy", "mdy" or "ymd". Without one, a date whose meaning depends on it is null.
    """
    return split_dates(cells).select(
        seconds=_compute_seconds(order),
        nanos=pl.col("fraction").str.pad_end(9, "0").cast(pl.Int64).fill_null(0),
        zoned=pl.col("zone").is_not_null(),
        zone_name=pl.col("zone_name"),
    )


def split_dates(cells: pl.Series) -> pl.DataFrame:
    """Split each cell into the groups of the pattern DATE, with a column of text for each group.

    The columns a, b and c hold the day, month and year in the order written. A period becomes the
    date of its first day.
    """
    texts = cells.str.to_lowercase().str.replace(COMPACT_DATE, "${1}-${2}-${3}t${4}:${5}:${6}")
    return periods.replace_by_first_days(texts).str.extract_groups(DATE).struct.unnest()


def needs_order() -> pl.Expr:
    """Return an expression that is true of a split date whose meaning depends on the date order.

    Such a date is three numbers, of which the first is too short to be a four-digit year.
    """
    are_numbers = [_read_integer(name).is_not_null() for name in "abc"]
    return pl.all_horizontal(*are_numbers, pl.col("a").str.len_bytes() < 3)


def _read_integer(name: str) -> pl.Expr:
    """Return a part as an integer, which is null if the part is absent or is a month's name."""
    return pl.col(name).cast(pl.Int64, strict=False)


def _is_full_year(name: str) -> pl.Expr:
    """Return an expression that is true where a part has four digits."""
    return (pl.col(name).str.len_bytes() == 4) & _read_integer(name).is_not_null()


def _join_date(year: pl.Expr, month: pl.Expr, day: pl.Expr) -> pl.Expr:
    """Join three parts as year-month-day, with the year in full and the month as a number."""
    number = year.cast(pl.Int64, strict=False)
    century = pl.when(number < strptime.CENTURY_PIVOT).then(2000).otherwise(1900)
    digits = year.str.len_bytes()
    full_year = pl.when(digits == 4).then(number).when(digits == 2).then(number + century)
    month_number = month.replace({name: str(index) for name, index in MONTHS.items()})
    return pl.concat_str(full_year, month_number, day, separator="-")


def _compute_date(order: str | None) -> pl.Expr:
    """Return the calendar date of the parts a, b and c, which is null if they make none."""
    a, b, c = map(pl.col, "abc")
    in_order = {"dmy": _join_date(c, b, a), "mdy": _join_date(c, a, b), "ymd": _join_date(a, b, c)}
    return (
        pl.when(_is_full_year("a"))  # 2024-01-31, or 2024-01
        .then(_join_date(a, b, c.fill_null("1")))
        .when(_is_full_year("b") & c.is_null())  # 01/2024, or jan 2024
        .then(_join_date(b, a, pl.lit("1")))
        .when(needs_order())  # 01/02/2024; without an order, only the like of 01/01/2024 is clear
        .then(in_order[order] if order else pl.when(a == b).then(in_order["dmy"]))
        .when(_read_integer("a").is_null())  # jan 31, 2024
        .then(in_order["mdy"])
        .otherwise(in_order["ymd" if order == "ymd" else "dmy"])  # 31-jan-24
        .str.to_date("%Y-%m-%d", strict=False)
    )


def _compute_seconds(order: str | None) -> pl.Expr:
    """Return the whole seconds since 1970, less any numeric UTC offset. Invalid times are null."""
    hour, minute, second = (
        _read_integer(name).fill_null(0) for name in ("hour", "minute", "second")
    )
    half = pl.col("half")
    last_hour = pl.when(half.is_null()).then(24).otherwise(12)
    is_valid = (minute < 60) & (second <= 60) & (hour <= last_hour)  # 60 is a leap second
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))

    zone_hour, zone_minute = (
        _read_integer(name).fill_null(0) for name in ("zone_hour", "zone_minute")
    )
    offset = SECONDS_PER_HOUR * zone_hour + 60 * zone_minute
    offset = pl.when(pl.col("sign") == "-").then(-offset).otherwise(offset)

    midnight = _compute_date(order).cast(pl.Int64) * SECONDS_PER_DAY
    seconds = midnight + hour * SECONDS_PER_HOUR + minute * 60 + second - offset
    return pl.when(is_valid).then(seconds)
