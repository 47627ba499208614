"""Parse a column of dates by --date-format, with the meaning that Python's strptime gives it.

polars has codes that look the same but differ: its %f counts nanoseconds, and it skips %Z. So a
format is translated into a regular expression here. The codes that only polars knows, such as %T,
%s and %.f, work too, and %q is the quarter.
"""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.values.time_constants import SECONDS_PER_DAY, SECONDS_PER_HOUR
from bulkfit.ingest.values.time_patterns import MONTHS

CENTURY_PIVOT = 69  # two-digit years from here on are in the 1900s, as in POSIX
# The day that a time without a date is put on: 1 January of the year 1, in days since 1970.
DAY_OF_UNDATED_TIMES = -719_162
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

# Codes that stand for other codes.
_SHORTHANDS = {
    **{"F": "%Y-%m-%d", "T": "%H:%M:%S", "X": "%H:%M:%S", "R": "%H:%M", "r": "%I:%M:%S %p"},
    **{"D": "%m/%d/%y", "x": "%m/%d/%y", "v": "%d-%b-%Y", "c": "%a %b %d %H:%M:%S %Y"},
    **{"e": "%d", "k": "%H", "l": "%I", "B": "%b", "h": "%b", "A": "%a", "P": "%p"},
    **{"+": "%Y-%m-%dT%H:%M:%S%.f%z", "t": " ", "n": " "},
}
# The lower-case text that each remaining code matches.
_CODE_PATTERNS = {
    **dict.fromkeys("YG", "[0-9]{4}"),
    **dict.fromkeys("mI", "1[0-2]|0?[1-9]"),
    **dict.fromkeys("UWV", "5[0-3]|[0-4]?[0-9]"),
    "y": "[0-9]{2}",
    "q": "0?[1-4]",
    "d": "3[01]|[12][0-9]|[0 ]?[1-9]",
    "j": "36[0-6]|3[0-5][0-9]|[12][0-9]{2}|0?[1-9][0-9]|0{0,2}[1-9]",
    "b": "|".join(sorted(MONTHS, key=len, reverse=True)),
    "a": "|".join(f"{name}|{name[:3]}" for name in _WEEKDAYS),
    "w": "[0-6]",
    "u": "[1-7]",
    "H": "2[0-3]|[01]?[0-9]",
    "M": "[0-5]?[0-9]",
    "S": "6[01]|[0-5]?[0-9]",
    "f": "[0-9]{1,9}",
    "p": "[ap]m",
    "s": "-?[0-9]{1,12}",
    "z": "z|[+-][0-9]{2}(?::?[0-5][0-9]){0,2}",
    "Z": "[a-z]{1,5}",
}
# One token of a format: a code with any modifiers, a run of spaces, or a literal character.
_TOKEN = re.compile(r"%(?:(?P<dot>\.?)[369]?f|:*#?z|[-_0]?.?)|\s+|.", re.DOTALL)
_DATE_CODES = set("YyGmbdjqUWVs")


class _Translation(NamedTuple):
    """A format as a regular expression."""

    regex: str  # matches lower-case cells, and has a group named after each code
    codes: str  # the letters of the codes, in order


@lru_cache(maxsize=16)
def _translate_format(date_format: str) -> _Translation:
    """Translate a format into a regular expression. An unknown code raises UsageError."""
    regex, codes = "", ""
    for token in _TOKEN.finditer(date_format):
        text, code = token[0], token[0][-1]
        if text.isspace():
            regex += r"\s+"
        elif text == "%%" or not text.startswith("%"):
            # Python and polars both read this escape as a literal, whatever the character.
            regex += "".join(rf"\U{ord(character):08x}" for character in code.lower())
        elif code in _SHORTHANDS:
            expansion = _translate_format(_SHORTHANDS[code])
            regex += expansion.regex
            codes += expansion.codes
        elif code in _CODE_PATTERNS:
            group = f"(?P<{code}>{_CODE_PATTERNS[code]})"
            regex += rf"(?:\.{group})?" if token["dot"] else group  # %.f is an optional fraction
            codes += code
        else:
            raise _make_format_error(date_format, f"{text} is no code")
    return _Translation(regex, codes)


def _make_format_error(date_format: str, cause: str) -> UsageError:
    """Return the error for a format that cannot be used."""
    return UsageError(
        f"--date-format {date_format!r} cannot be used ({cause}): "
        "write it with strptime's codes, such as %d.%m.%Y %H:%M"
    )


def list_codes(date_format: str) -> str:
    """Return the letters of a format's codes, in order, with shorthands such as %T expanded.

    A format that cannot name a time raises UsageError.
    """
    codes = _translate_format(date_format).codes
    if not codes:
        raise _make_format_error(date_format, "it has no code")
    if len(set(codes)) < len(codes):
        raise _make_format_error(date_format, "a code comes twice")
    if ("G" in codes) != ("V" in codes):
        raise _make_format_error(date_format, "the ISO year %G and the ISO week %V go together")
    return codes


def matches_format(text: str, date_format: str) -> bool:
    """Return whether one cell has the form of a format. An unusable format raises UsageError."""
    list_codes(date_format)
    return bool(re.fullmatch(_build_regex(date_format), text.strip().lower()))


def has_any_code(date_format: str, letters: str) -> bool:
    """Return whether a format has the code of any of these letters."""
    return not set(list_codes(date_format)).isdisjoint(letters)


def has_date(date_format: str) -> bool:
    """Return whether a format has any part of a date, and is not just a time of day."""
    return not _DATE_CODES.isdisjoint(list_codes(date_format))


def has_space(date_format: str) -> bool:
    """Return whether a date in this format has white space in it."""
    return r"\s" in _translate_format(date_format).regex


def is_duration_format(date_format: str) -> bool:
    """Return whether a format also suits durations, whose first field may pass 23 or 59."""
    return bool(re.fullmatch(r"(?:%H:%M(?::%S)?|%M:%S)(?:[.,]%f)?", date_format))


def _build_regex(date_format: str) -> str:
    """Return a format's regular expression, in which a duration's first field may be large."""
    regex = _translate_format(date_format).regex
    if is_duration_format(date_format):
        first_code = date_format[1]
        return regex.replace(_CODE_PATTERNS[first_code], "[0-9]{1,6}", 1)
    return regex


def parse_dates(cells: pl.Series, date_format: str) -> pl.DataFrame:
    """Parse trimmed text into the columns that `dates.DateReader` describes."""
    codes = list_codes(date_format)
    groups = cells.str.to_lowercase().str.extract_groups(f"^{_build_regex(date_format)}$")
    if "s" in codes:  # Unix time
        seconds = _read_integer(codes, "s", 0)
    else:
        midnight = _compute_day(codes) * SECONDS_PER_DAY
        seconds = midnight + _compute_time_of_day(codes) - _compute_utc_offset(codes)
    has_matched = pl.any_horizontal(pl.all().is_not_null())
    return groups.struct.unnest().select(
        seconds=pl.when(has_matched).then(seconds),
        nanos=_read_text(codes, "f").str.pad_end(9, "0").cast(pl.Int64).fill_null(0),
        zoned=pl.lit("z" in codes or "Z" in codes),
        zone_name=pl.lit(None, pl.String) if "z" in codes else _read_text(codes, "Z"),
    )


# The functions below build expressions over the groups of the regular expression. `codes` says
# which groups there are. Of two codes for the same thing the later one counts, as in Python.


def _read_text(codes: str, code: str) -> pl.Expr:
    """Return the text that a code matched, or null if the format lacks the code."""
    return pl.col(code) if code in codes else pl.lit(None, pl.String)


def _read_integer(codes: str, code: str, default: int) -> pl.Expr:
    """Return the integer that a code matched, or `default` if the format lacks the code."""
    if code not in codes:
        return pl.lit(default, pl.Int64)
    return pl.col(code).str.strip_chars().cast(pl.Int64)


def _compute_time_of_day(codes: str) -> pl.Expr:
    """Return the whole seconds since midnight."""
    hour, is_pm = _read_integer(codes, "H", 0), _read_text(codes, "p") == "pm"
    if codes.rfind("I") > codes.rfind("H"):
        hour = _read_integer(codes, "I", 0) % 12 + 12 * is_pm.fill_null(False)
    elif "p" in codes:
        # Python would ignore an AM or PM that contradicts the hour. Here the cell is refused.
        hour = pl.when(is_pm == (hour >= 12)).then(hour)
    minute, second = _read_integer(codes, "M", 0), _read_integer(codes, "S", 0)
    return hour * SECONDS_PER_HOUR + minute * 60 + second


def _compute_utc_offset(codes: str) -> pl.Expr:
    """Return the offset of %z in seconds east of UTC, or 0 if there is none."""
    text = _read_text(codes, "z")
    hhmmss = text.str.replace_all("[^0-9]", "").str.pad_end(6, "0").cast(pl.Int64)
    hours, minutes, seconds = hhmmss // 10_000, hhmmss // 100 % 100, hhmmss % 100
    offset = (hours * SECONDS_PER_HOUR + minutes * 60 + seconds).fill_null(0)
    return pl.when(text.str.starts_with("-")).then(-offset).otherwise(offset)


def _compute_day(codes: str) -> pl.Expr:
    """Return the date in days since 1970, or null if there is no such date."""
    if _DATE_CODES.isdisjoint(codes):
        return pl.lit(DAY_OF_UNDATED_TIMES, pl.Int64)
    if "G" in codes:
        iso_year, iso_week = _read_integer(codes, "G", 0), _read_integer(codes, "V", 0)
        return _count_days("%G-%V-%u", iso_year, iso_week, _compute_weekday(codes) + 1)
    year = _compute_year(codes)
    new_year = _count_days("%Y-%m-%d", year, pl.lit("1-1"))
    if "j" in codes:
        return new_year + _read_integer(codes, "j", 1) - 1
    has_weekday = not set(codes).isdisjoint("awu")
    # The weeks of %U start on Sunday, one day before those of %W.
    for code, days_before_monday in (("U", 1), ("W", 0)):
        if code in codes and (has_weekday or "d" not in codes):
            week = _read_integer(codes, code, 0)
            start = _find_week_start(new_year, week, days_before_monday)
            if not has_weekday:
                return start
            return start + (_compute_weekday(codes) + days_before_monday) % 7
    return _count_days("%Y-%m-%d", year, _compute_month(codes), _read_integer(codes, "d", 1))


def _compute_year(codes: str) -> pl.Expr:
    """Return the year in full, which is 1900 if the format has none."""
    if codes.rfind("y") > codes.rfind("Y"):
        short_year = _read_integer(codes, "y", 0)
        return short_year + pl.when(short_year < CENTURY_PIVOT).then(2000).otherwise(1900)
    return _read_integer(codes, "Y", 1900)


def _compute_month(codes: str) -> pl.Expr:
    """Return the month's number. A quarter gives its first month."""
    if codes.rfind("b") > codes.rfind("m"):
        return pl.col("b").replace_strict(MONTHS, default=None)
    if "q" in codes:
        return 3 * _read_integer(codes, "q", 1) - 2
    return _read_integer(codes, "m", 1)


def _compute_weekday(codes: str) -> pl.Expr:
    """Return the day of the week, from 0 for Monday. It is Monday if the format has none."""
    if "a" in codes:
        numbers = {name[:3]: index for index, name in enumerate(_WEEKDAYS)}
        return pl.col("a").str.slice(0, 3).replace_strict(numbers, default=None)
    if "w" in codes:
        return (_read_integer(codes, "w", 0) + 6) % 7
    return _read_integer(codes, "u", 1) - 1


def _find_week_start(new_year: pl.Expr, week: pl.Expr, days_before_monday: int) -> pl.Expr:
    """Return the first day of a week of the year. The result and `new_year` are days since 1970.

    Week 1 is the year's first whole week, and week 0 holds the days before it.
    """
    # 1970 began three days after a Monday.
    days_into_week = (new_year + 3 + days_before_monday) % 7
    days_to_week_1 = (7 - days_into_week) % 7
    return new_year + (
        pl.when(week == 0).then(-days_into_week).otherwise(days_to_week_1 + 7 * (week - 1))
    )


def _count_days(polars_format: str, year: pl.Expr, *parts: pl.Expr) -> pl.Expr:
    """Return the days since 1970 of the date that a year and further parts make, or null."""
    text = pl.concat_str(year.cast(pl.String).str.zfill(4), *parts, separator="-")
    return text.str.to_date(polars_format, strict=False).cast(pl.Int64)
