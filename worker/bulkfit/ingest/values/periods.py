"""Handle quarters, weeks and other periods. As x, a period is the time at which it starts."""

from __future__ import annotations

import re
from typing import NamedTuple

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.values.time_constants import NANOS_PER_SECOND, SECONDS_PER_DAY, SECONDS_PER_HOUR
from bulkfit.ingest.values.time_patterns import MONTHS, PERIOD

_DATE_FORMAT = "%Y-%m-%d"
_WEEKDAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]
# By the letter of the unit: month, quarter, trimester, half-year and semester.
_MONTHS_PER_UNIT = {"m": 1, "q": 3, "t": 3, "h": 6, "s": 6}


class _FixedUnit(NamedTuple):
    """A unit of pandas' periods that always has the same length."""

    nanos: int
    time_format: str  # what pandas prints after the date


# By pandas' name for the unit, and by the name that older versions used.
_FIXED_UNITS = {
    "D": _FixedUnit(SECONDS_PER_DAY * NANOS_PER_SECOND, ""),
    **dict.fromkeys(("h", "H"), _FixedUnit(SECONDS_PER_HOUR * NANOS_PER_SECOND, " %H:%M")),
    **dict.fromkeys(("min", "T"), _FixedUnit(60 * NANOS_PER_SECOND, " %H:%M")),
    **dict.fromkeys(("s", "S"), _FixedUnit(NANOS_PER_SECOND, " %H:%M:%S")),
    **dict.fromkeys(("ms", "L"), _FixedUnit(10**6, " %H:%M:%S%.3f")),
    **dict.fromkeys(("us", "U"), _FixedUnit(10**3, " %H:%M:%S%.6f")),
    **dict.fromkeys(("ns", "N"), _FixedUnit(1, " %H:%M:%S%.9f")),
}


def replace_by_first_days(cells: pl.Series) -> pl.Series:
    """Replace each period among lower-case cells by the date of its first day, as text."""
    if not cells.str.contains(PERIOD).any():
        return cells
    parts = cells.str.extract_groups(PERIOD).struct.unnest()
    year = pl.coalesce("year", "late_year")
    unit = pl.coalesce("unit", "early_unit", "late_unit")
    count = pl.coalesce("count", "early_count", "late_count").cast(pl.Int32)
    first_month = (count - 1) * unit.replace_strict(_MONTHS_PER_UNIT, default=None) + 1
    week_date = pl.concat_str(year, count, pl.col("weekday").fill_null("1"), separator="-")
    first_day = pl.coalesce(
        "start",  # of a range of dates
        pl.col("first_year") + "-1-1",  # of a range of years
        pl.concat_str(year, first_month, pl.lit("1"), separator="-"),
        pl.when(unit == "w").then(week_date.str.to_date("%G-%V-%u", strict=False).cast(pl.String)),
        cells,
    )
    return parts.select(first_day).to_series()


def format_pandas_periods(ordinals: pl.Series, frequency: str) -> pl.Series:
    """Format pandas' periods as pandas prints them.

    pandas stores a period as an ordinal, which counts periods from 1970, and a frequency such as
    "Q-DEC". A year or quarter that does not follow the calendar year is formatted as its first and
    last day, as a week is. An unknown frequency raises InputError.
    """
    unit, _, anchor = re.sub(r"^[0-9]+", "", frequency).partition("-")
    ordinal = pl.lit(ordinals)
    if unit in _FIXED_UNITS:
        text = _format_fixed_periods(ordinal, _FIXED_UNITS[unit])
    elif unit == "B":
        # Business days come five a week, and 1970 began three days after a Monday.
        day = (ordinal + 3) // 5 * 7 + (ordinal + 3) % 5 - 3
        text = day.cast(pl.Date).dt.strftime(_DATE_FORMAT)
    elif unit == "W" and (anchor or "SUN") in _WEEKDAYS:
        # The anchor is a week's last day. If that is Sunday, week 0 began ten days before 1970.
        first_day = 7 * ordinal - 10 + _WEEKDAYS.index(anchor or "SUN")
        text = _format_day_range(first_day, first_day + 7)
    elif unit in ("M", "ME"):
        text = _find_first_day(ordinal).dt.strftime("%Y-%m")
    elif unit in ("Q", "QE", "Y", "YE", "A") and (anchor.lower() or "dec") in MONTHS:
        months = 3 if unit.startswith("Q") else 12
        text = _format_quarters_or_years(ordinal, months, MONTHS[anchor.lower() or "dec"])
    else:
        raise InputError(
            f"it holds periods of the unknown frequency {frequency!r}: store them as timestamps"
        )
    return pl.select(text).to_series()


def _format_fixed_periods(ordinal: pl.Expr, unit: _FixedUnit) -> pl.Expr:
    """Format periods of a day or less."""
    if unit.nanos == 1:
        start = ordinal.cast(pl.Datetime("ns"))
    else:  # microseconds reach far more years than nanoseconds do
        start = (ordinal * (unit.nanos // 1000)).cast(pl.Datetime("us"))
    return start.dt.strftime(_DATE_FORMAT + unit.time_format)


def _format_quarters_or_years(ordinal: pl.Expr, months: int, last_month: int) -> pl.Expr:
    """Format periods that are `months` long, in years that end with `last_month`."""
    first_month = ordinal * months + last_month - 12
    if last_month == 12:
        return _find_first_day(first_month).dt.strftime("%YQ%q" if months == 3 else "%Y")
    return _format_day_range(_find_first_day(first_month), _find_first_day(first_month + months))


def _find_first_day(month: pl.Expr) -> pl.Expr:
    """Return the first day of a month that is counted from 0 for January 1970."""
    return pl.date(1970 + month // 12, month % 12 + 1, 1)


def _format_day_range(first_day: pl.Expr, next_first_day: pl.Expr) -> pl.Expr:
    """Format a period as first/last day. The arguments are dates, or days since 1970."""
    first = first_day.cast(pl.Date).dt.strftime(_DATE_FORMAT)
    last = (next_first_day.cast(pl.Int32) - 1).cast(pl.Date).dt.strftime(_DATE_FORMAT)
    return first + "/" + last
