"""--date-format, with the meaning that Python's strptime gives it, for a whole column at a time.

polars' own codes look the same and differ: its %f counts nanoseconds, and it skips %Z. The further
codes that it knows, such as %T, %s and %.f, work here too, and %q is the quarter.
"""

from __future__ import annotations

import re
from functools import lru_cache

import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.values.cells import MONTHS

PIVOT = 69  # two-digit years from here on are in the 1900s, as in POSIX
YEAR_ONE = -719_162  # the day of a time that has no date, counted from 1970
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_SHORTHANDS = {
    **{"F": "%Y-%m-%d", "T": "%H:%M:%S", "X": "%H:%M:%S", "R": "%H:%M", "r": "%I:%M:%S %p"},
    **{"D": "%m/%d/%y", "x": "%m/%d/%y", "v": "%d-%b-%Y", "c": "%a %b %d %H:%M:%S %Y"},
    **{"e": "%d", "k": "%H", "l": "%I", "B": "%b", "h": "%b", "A": "%a", "P": "%p"},
    **{"+": "%Y-%m-%dT%H:%M:%S%.f%z", "t": " ", "n": " "},
}
_FIELDS = {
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
_TOKEN = re.compile(r"%(?:(\.?)[369]?f|:*#?z|[-_0]?.?)|\s+|.", re.DOTALL)
_DATED = set("YyGmbdjqUWVs")


@lru_cache(maxsize=16)
def _translated(pattern: str) -> tuple[str, str]:
    """A regular expression for lower-case cells, and the code of each of its groups."""
    expression, found = "", ""
    for token in _TOKEN.finditer(pattern):
        text, code = token[0], token[0][-1]
        if text.isspace():
            expression += r"\s+"
        elif text == "%%" or not text.startswith("%"):
            expression += "".join(rf"\U{ord(letter):08x}" for letter in code.lower())
        elif code in _SHORTHANDS:
            more = _translated(_SHORTHANDS[code])
            expression, found = expression + more[0], found + more[1]
        elif code in _FIELDS:
            group = f"(?P<{code}>{_FIELDS[code]})"
            expression, found = (
                expression + (rf"(?:\.{group})?" if token[1] else group),
                found + code,
            )
        else:
            raise _unusable(pattern, f"{text} is no code")
    return expression, found


def _unusable(pattern: str, cause: str) -> UsageError:
    return UsageError(
        f"--date-format {pattern!r} cannot be used ({cause}): "
        "write it with strptime's codes, such as %d.%m.%Y %H:%M"
    )


def codes(pattern: str) -> str:
    """The fields of a format, in order. It is refused if it cannot name a time."""
    found = _translated(pattern)[1]
    if not found or len(set(found)) < len(found):
        raise _unusable(pattern, "a code comes twice" if found else "it has no code")
    if ("G" in found) != ("V" in found):
        raise _unusable(pattern, "the ISO year %G and the ISO week %V go together")
    return found


def fits(text: str, pattern: str) -> bool:
    codes(pattern)
    return bool(re.fullmatch(_expression(pattern), text.strip().lower()))


def has_date(pattern: str) -> bool:
    return not _DATED.isdisjoint(codes(pattern))


def has_space(pattern: str) -> bool:
    return r"\s" in _translated(pattern)[0]


def counts_on(pattern: str) -> bool:
    """Is it a format of elapsed times too, whose first field knows no end of the day or hour?"""
    return bool(re.fullmatch(r"(?:%H:%M(?::%S)?|%M:%S)(?:[.,]%f)?", pattern))


def _expression(pattern: str) -> str:
    expression = _translated(pattern)[0]
    return (
        expression.replace(_FIELDS[pattern[1]], "[0-9]{1,6}", 1)
        if counts_on(pattern)
        else expression
    )


def parse(cells: pl.Series, pattern: str) -> pl.DataFrame:
    """seconds, which are null where a cell does not fit, nanos, zoned and zone_name."""
    found = codes(pattern)
    fields = cells.str.to_lowercase().str.extract_groups(f"^{_expression(pattern)}$")

    def text(code: str) -> pl.Expr:
        return pl.col(code) if code in found else pl.lit(None, pl.String)

    hour, is_late = _number(found, "H", 0), text("p") == "pm"
    if found.rfind("I") > found.rfind("H"):
        hour = _number(found, "I", 0) % 12 + 12 * is_late.fill_null(False)
    elif "p" in found:  # Python would pass over a PM that contradicts the hour
        hour = pl.when(is_late == (hour >= 12)).then(hour)
    clock = hour * 3600 + _number(found, "M", 0) * 60 + _number(found, "S", 0)
    digits = text("z").str.replace_all("[^0-9]", "").str.pad_end(6, "0").cast(pl.Int64)
    offset = (digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100).fill_null(0)
    offset = pl.when(text("z").str.starts_with("-")).then(-offset).otherwise(offset)
    seconds = _number(found, "s", 0) if "s" in found else _day(found) * 86_400 + clock - offset
    matched = pl.any_horizontal(pl.all().is_not_null())
    return fields.struct.unnest().select(
        seconds=pl.when(matched).then(seconds),
        nanos=text("f").str.pad_end(9, "0").cast(pl.Int64).fill_null(0),
        zoned=pl.lit(not set(found).isdisjoint("zZ")),
        zone_name=pl.lit(None, pl.String) if "z" in found else text("Z"),
    )


def _number(found: str, code: str, otherwise: int) -> pl.Expr:
    if code not in found:
        return pl.lit(otherwise, pl.Int64)
    return pl.col(code).str.strip_chars().cast(pl.Int64)


def _day(found: str) -> pl.Expr:
    """Days since 1970. Of two codes for one thing the later counts, as in Python."""
    if _DATED.isdisjoint(found):
        return pl.lit(YEAR_ONE, pl.Int64)
    year = _number(found, "Y", 1900)
    if found.rfind("y") > found.rfind("Y"):
        short = _number(found, "y", 0)
        year = short + pl.when(short < PIVOT).then(2000).otherwise(1900)

    def date(pattern: str, *parts: pl.Expr) -> pl.Expr:
        spelled = pl.concat_str(parts[0].cast(pl.String).str.zfill(4), *parts[1:], separator="-")
        return spelled.str.to_date(pattern, strict=False).cast(pl.Int64)

    # From 0 for Monday. A week without a day starts on its first.
    weekday = (_number(found, "w", 0) + 6) % 7 if "w" in found else _number(found, "u", 1) - 1
    if "a" in found:
        numbers = {name[:3]: index for index, name in enumerate(_WEEKDAYS)}
        weekday = pl.col("a").str.slice(0, 3).replace_strict(numbers, default=None)
    if "G" in found:
        return date("%G-%V-%u", _number(found, "G", 0), _number(found, "V", 0), weekday + 1)
    new_year = date("%Y-%m-%d", year, pl.lit("1-1"))
    if "j" in found:
        return new_year + _number(found, "j", 1) - 1
    has_weekday = not set(found).isdisjoint("awu")
    for code, shift in (("U", 1), ("W", 0)):
        if code in found and (has_weekday or "d" not in found):
            week, first = _number(found, code, 0), (new_year + 3 + shift) % 7
            start = pl.when(week == 0).then(-first).otherwise((7 - first) % 7 + 7 * (week - 1))
            return new_year + start + ((weekday + shift) % 7 if has_weekday else 0)
    month = _number(found, "m", 1) if "q" not in found else 3 * _number(found, "q", 1) - 2
    if found.rfind("b") > found.rfind("m"):
        month = pl.col("b").replace_strict(MONTHS, default=None)
    return date("%Y-%m-%d", year, month, _number(found, "d", 1))
