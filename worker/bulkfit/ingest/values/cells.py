"""Classify a single cell as a number, a date, a duration, a missing value or text.

This module also holds the regular expressions for numbers and missing values. Python's `re` uses
them to examine the head of a file, and polars to convert whole columns, so they keep to the syntax
that both support.
"""

from __future__ import annotations

import re
import unicodedata
from enum import Enum
from functools import lru_cache

from bulkfit.ingest.values.time_patterns import (
    CLOCK,
    COMPACT_DATE,
    DATE,
    ISO_DURATION,
    PERIOD,
    WHOLE_DAYS,
)

# Characters that may occur in a number, and the ASCII character that each means.
ASCII_EQUIVALENTS = {
    **dict.fromkeys("−–－", "-"),
    **dict.fromkeys("\u00a0\u202f\u2009", " "),
    **dict(zip("０１２３４５６７８９．＋’", "0123456789.+'", strict=True)),
}


def _build_number_pattern(decimal: str, thousands: str) -> str:
    """Return the pattern of a number with this decimal mark and thousands separator."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}' ][0-9]{{3}})+"
    # Indian numbers group all but their last three digits in twos: 12,34,567.
    lakhs = rf"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    digits = rf"(?:[0-9]+|{grouped}|{lakhs})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[+-]?(?:{digits})(?:[eEdD][+-]?[0-9]+)?$"


# The pattern of a number, by its decimal mark.
NUMBER = {".": _build_number_pattern(".", ","), ",": _build_number_pattern(",", ".")}

CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿₴₦¢￥円元]|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|[SND][EOK]K"
    r"|[kK]r\.?|zł|Kč)"
)
# A symbol beside a number that names its unit. Messages call it a sign.
UNIT_SIGN = rf"(?:{CURRENCY}|[%‰％])"
# A footnote mark or quality code after a number, as in 12.3* or 12.3 e. A letter that could scale
# the number, such as the k of 12k, is not a flag.
FLAG = (
    r"(?: *(?:[*#†‡§ᵃᵇᶜᵈᵉᵖʳ]+|[(\[][A-Za-z]{1,3}[)\]])| +[a-fiprsuvxz]{1,3}| +n| ?[ACDEFPR]"
    r"|[acdeprs])"
)
# What makes a number a limit or an estimate, as in <0.05.
BOUND = r"(?:[<>]=?|[≤≥~≈＜＞])"

# A missing value: an empty cell, NA and its like, an infinity, dashes, stars, or the error code of
# a spreadsheet or of Windows' C library.
MISSING = (
    r"^(?:(?i:|n/?a|n\.a\.|<na>|[+-]?nan|nat|null|none|[+-]?(?:inf|infinity|∞))|-{1,3}|—|\*+"
    r"|#[¡¿]?[A-ZÀ-ÝА-Я/.]{2,}0?[!?]?|#{3,}|Err:[0-9]+|-?1\.#(?:INF|IND|QNAN)0*)$"
)

# A word that labels a row of totals or averages. It has no anchors, and matches lower case.
TOTAL = (
    r"(?:grand |sub[- ]?)?(?:totals?|totale|totaal|sum|summe|summa|suma|somme|soma|gesamt\w*"
    r"|insgesamt|zwischensumme|average|avg|mean|median|mittelwert|moyenne|итого|всего|合計|合计"
    r"|小計|总计|總計|합계)"
)
# A cell that labels a total or a subtotal. Spreadsheets write "East Total".
SUBTOTAL = rf"(?i)^{TOTAL}:?$|^(?:sub)?total | (?:sub)?total:?$"


class CellKind(Enum):
    """What a cell, or a column of cells, holds."""

    EMPTY = "empty"
    MISSING = "missing"  # a marker such as NA
    NUMBER = "number"
    # A number with a unit sign, a flag, a bound or brackets. No column is of this kind.
    MARKED = "marked"
    DATE = "date"  # includes periods, such as a quarter
    DURATION = "duration"  # includes times of day
    TEXT = "text"

    @property
    def is_value(self) -> bool:
        """Whether this is a number or a time, and so could be fitted."""
        return self in _VALUE_KINDS


_VALUE_KINDS = (CellKind.NUMBER, CellKind.MARKED, CellKind.DATE, CellKind.DURATION)
_LONGEST_VALUE = 400  # characters; a longer cell is text
_MARKED_NUMBER = re.compile(
    rf"{BOUND}?[-+( ]*(?:{CURRENCY}[-+( ]*)?(?P<number>[0-9.,' ]*[0-9](?:[eE][+-]?[0-9]+)?)"
    rf"[-)]?(?: *{UNIT_SIGN})?[-)]?(?P<flag>{FLAG})?"
)
_NAMED_LIMIT = re.compile(rf"{BOUND} ?[A-Z]{{2,4}}")  # such as <LOD
_NUMERIC_DATE = re.compile(r"\d+([-/.]) ?\d\d?\1 ?\d|\d{4}[-/年년] ?\d|\d\d?[-/]\d{4}$")
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))
_TO_ASCII = str.maketrans(ASCII_EQUIVALENTS)

# A quick test for what most cells are: digits, with at most a minus and a decimal mark.
is_plain_number = re.compile(r"-?[0-9]{1,20}(?:[.,][0-9]{1,20})?").fullmatch


@lru_cache(maxsize=4096)
def classify_cell(cell: str) -> CellKind:
    """Return what a cell holds, from its text alone. A number may use either decimal mark."""
    text = cell.strip()
    if not text:
        return CellKind.EMPTY
    if len(text) > _LONGEST_VALUE:
        return CellKind.TEXT
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if _ANY_NUMBER.match(text):
        return CellKind.NUMBER
    if re.match(MISSING, text):
        return CellKind.MISSING
    if not any(map(str.isdigit, text)):
        return CellKind.MARKED if _NAMED_LIMIT.fullmatch(text) else CellKind.TEXT
    marked = _MARKED_NUMBER.fullmatch(text)
    if marked and _ANY_NUMBER.match(marked["number"]):
        is_name = (marked["flag"] or "").isalpha() and marked["number"].isdigit()  # such as 1a
        return CellKind.TEXT if is_name else CellKind.MARKED
    if _is_duration(text):
        return CellKind.DURATION
    return CellKind.DATE if _is_date(text) else CellKind.TEXT


def _is_duration(text: str) -> bool:
    """Return whether trimmed text is a duration or a time of day."""
    lower = text.lower()
    if re.match(CLOCK, lower) or re.match(WHOLE_DAYS, lower):
        return True
    # Without a time part, an ISO duration such as p2d is more likely a name.
    return "t" in lower and bool(re.match(ISO_DURATION, lower))


def _is_date(text: str) -> bool:
    """Return whether trimmed text is a date or a period."""
    lower = text.lower()
    if re.match(PERIOD, lower):
        return True
    date = re.match(DATE, lower)
    if not date:
        return bool(re.match(COMPACT_DATE, text))
    if (date["a"] + date["b"]).isdigit():
        # DATE allows any separators, but 3,2.5 is two numbers.
        return bool(_NUMERIC_DATE.match(text, date.start("a")))
    # A month's name needs a year beside it: a third part, or one of four characters.
    return bool(date["c"]) or 4 in (len(date["a"]), len(date["b"]))


def normalize_name(name: str) -> str:
    """Normalize a column's name, so that comparisons ignore case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("\ufeff\u200b").split())


def escape_surrogates(text: str) -> str:
    """Replace each lone surrogate by its backslash escape.

    Python and JSON strings can hold half of a surrogate pair, which UTF-8 cannot encode.
    """
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
