"""Quarters, weeks and other periods. As x, a period is the time at which it starts."""

from __future__ import annotations

import re

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.values.cells import MONTHS, PERIOD

_DAY = "%Y-%m-%d"
_WEEKDAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]
# pandas' units of a fixed length: nanoseconds, and the spelling.
_TICKS = {
    "D": (86_400 * 10**9, _DAY),
    **dict.fromkeys(("h", "H"), (3600 * 10**9, f"{_DAY} %H:%M")),
    **dict.fromkeys(("min", "T"), (60 * 10**9, f"{_DAY} %H:%M")),
    **dict.fromkeys(("s", "S"), (10**9, f"{_DAY} %H:%M:%S")),
    **dict.fromkeys(("ms", "L"), (10**6, f"{_DAY} %H:%M:%S%.3f")),
    **dict.fromkeys(("us", "U"), (10**3, f"{_DAY} %H:%M:%S%.6f")),
    **dict.fromkeys(("ns", "N"), (1, f"{_DAY} %H:%M:%S%.9f")),
}


def as_dates(cells: pl.Series) -> pl.Series:
    """Respell the periods among lower-case cells as the dates of their first days."""
    if not cells.str.contains(PERIOD).any():
        return cells
    parts = cells.str.extract_groups(PERIOD).struct.unnest()
    year = pl.coalesce("year", "late_year")
    unit = pl.coalesce("unit", "early_unit", "late_unit")
    count = pl.coalesce("count", "early_count", "late_count").cast(pl.Int32)
    months = unit.replace_strict({"m": 1, "q": 3, "t": 3, "h": 6, "s": 6}, default=None)
    week = pl.concat_str(year, count, pl.col("weekday").fill_null("1"), separator="-")
    start = pl.coalesce(
        "start",
        pl.col("first_year") + "-1-1",
        pl.concat_str(year, (count - 1) * months + 1, pl.lit("1"), separator="-"),
        pl.when(unit == "w").then(week.str.to_date("%G-%V-%u", strict=False).cast(pl.String)),
        cells,
    )
    return parts.select(start).to_series()


def labels(ordinals: pl.Series, frequency: str) -> pl.Series:
    """pandas stores a period as a count from 1970. Spell it as pandas prints it.

    A year or quarter that is not the calendar's is spelled by its first and last day, as a week is.
    """
    unit, _, anchor = re.sub(r"^[0-9]+", "", frequency).partition("-")
    count = pl.lit(ordinals)

    def month(index: pl.Expr) -> pl.Expr:
        return pl.date(1970 + index // 12, index % 12 + 1, 1)

    def span(first: pl.Expr, following: pl.Expr) -> pl.Expr:
        last = (following.cast(pl.Int32) - 1).cast(pl.Date)
        return first.cast(pl.Date).dt.strftime(_DAY) + "/" + last.dt.strftime(_DAY)

    if unit in _TICKS:
        nanos, spelling = _TICKS[unit]
        ticks = count * (nanos // 1000) if nanos > 1 else count
        label = ticks.cast(pl.Datetime("us" if nanos > 1 else "ns")).dt.strftime(spelling)
    elif unit == "B":
        label = ((count + 3) // 5 * 7 + (count + 3) % 5 - 3).cast(pl.Date).dt.strftime(_DAY)
    elif unit == "W" and (anchor or "SUN") in _WEEKDAYS:
        first = 7 * count - 10 + _WEEKDAYS.index(anchor or "SUN")
        label = span(first, first + 7)
    elif unit in ("M", "ME"):
        label = month(count).dt.strftime("%Y-%m")
    elif unit in ("Q", "QE", "Y", "YE", "A") and (last := MONTHS.get(anchor.lower() or "dec")):
        length = 3 if unit.startswith("Q") else 12
        index = count * length + last - 12
        label = span(month(index), month(index + length))
        if last == 12:
            label = month(index).dt.strftime("%YQ%q" if length == 3 else "%Y")
    else:
        raise InputError(
            f"it holds periods of the unknown frequency {frequency!r}: store them as timestamps"
        )
    return pl.select(label).to_series()
