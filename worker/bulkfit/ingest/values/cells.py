"""How numbers, dates and missing values are spelled.

Python's `re` reads these patterns to judge the top of a file, and polars to convert whole columns,
so they keep to the syntax that both know.
"""

from __future__ import annotations

import re
import unicodedata
from enum import Enum
from functools import lru_cache

RESPELLINGS = {
    **dict.fromkeys("−–－", "-"),
    **dict.fromkeys("\u00a0\u202f\u2009", " "),
    **dict(zip("０１２３４５６７８９．＋’", "0123456789.+'", strict=True)),
}


def _number(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}' ][0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    digits = rf"(?:[0-9]+|{grouped}|{lakhs})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[+-]?(?:{digits})(?:[eEdD][+-]?[0-9]+)?$"


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}

MISSING = (
    r"^(?:(?i:|n/?a|n\.a\.|<na>|[+-]?nan|nat|null|none|[+-]?(?:inf|infinity|∞))|-{1,3}|—|\*+"
    r"|#[¡¿]?[A-ZÀ-ÝА-Я/.]+0?[!?]?|#{3,}|Err:[0-9]+|-?1\.#(?:INF|IND|QNAN)0*)$"
)

MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan january januar jän jänner janv janvier ene enero gen gennaio januari janeiro",
            "feb february februar févr février febrero febbraio februari fev fevereiro",
            "mar march mär märz mrz mars marzo mrt maart março",
            "apr april avr avril abr abril aprile",
            "may mai mayo mag maggio mei maio",
            "jun june juni juin junio giu giugno junho",
            "jul july juli juil juillet julio lug luglio julho",
            "aug august août ago agosto augustus",
            "sep sept september septembre septiembre set settembre setembro",
            "oct october okt oktober octobre octubre ott ottobre out outubro",
            "nov november novembre noviembre novembro",
            "dec december dez dezember déc décembre dic diciembre dicembre dezembro",
        ),
        start=1,
    )
    for name in names.split()
}

_MONTH = "|".join(sorted(MONTHS, key=len, reverse=True))
_GAP = r"(?:st|nd|rd|th)?(?: de | of |[-/., 年月년월]+)"

# Matches lower-case text. a, b and c are the parts of the date in the order written.
DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<a>[0-9]{{1,4}}|{_MONTH}){_GAP}(?P<b>[0-9]{{1,4}}|{_MONTH})"
    rf"(?:{_GAP}(?P<c>[0-9]{{1,4}}))?[.月日월일]?"
    r"(?:(?:[t_]|,? +(?:at )?)(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})"
    r"(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]{1,9})[0-9]*)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?"
    r"(?P<sign>[+-])(?P<zone_hour>[0-9]{1,2}):?(?P<zone_minute>[0-9]{2})?)?)?$"
)
COMPACT_DATE = r"^([0-9]{4})([0-9]{2})([0-9]{2})[tT]([0-9]{2})([0-9]{2})([0-9]{2})"
# Matches lower-case text: 2024q1, 2024-w05-3, 2024m01, q1 2024, 1q2024, 2024-01-01/2024-01-07.
PERIOD = (
    r"^(?:(?P<year>[0-9]{4})[-/ :._]?(?P<unit>[qtmhsw])(?P<count>[0-9]{1,2})"
    r"(?:-?(?P<weekday>[1-7]))?"
    r"|(?:(?P<early_unit>[qthw])(?P<early_count>[0-9]{1,2})[-/ ,._]+"
    r"|(?P<late_count>[1-4])(?P<late_unit>[qth])[-/ ]?)(?P<late_year>[0-9]{4})"
    r"|(?P<start>[0-9]{4}-[0-9]{2}-[0-9]{2})/[0-9]{4}-[0-9]{2}-[0-9]{2})$"
)


class Kind(Enum):
    EMPTY = "empty"
    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    DURATION = "duration"  # or a time of day
    TEXT = "text"

    @property
    def is_value(self) -> bool:
        return self is Kind.NUMBER or self is Kind.DATE


_NUMERIC_DATE = re.compile(r"\d+([-/.]) ?\d\d?\1 ?\d|\d{4}[-/年년] ?\d|\d\d?[-/]\d{4}$")
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))
_RESPELL = str.maketrans(RESPELLINGS)


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    text = cell.strip()
    if not text:
        return Kind.EMPTY
    if len(text) > 400:
        return Kind.TEXT
    text = text if text.isascii() else text.translate(_RESPELL)
    if _ANY_NUMBER.match(text):
        return Kind.NUMBER
    if re.match(MISSING, text):
        return Kind.MISSING
    if not any(map(str.isdigit, text)):
        return Kind.TEXT
    if date := re.match(DATE, text.lower()):
        if (date["a"] + date["b"]).isdigit():  # 3,2.5 is two numbers, not a date
            return Kind.DATE if _NUMERIC_DATE.match(text, date.start("a")) else Kind.TEXT
        return Kind.DATE if date["c"] or 4 in (len(date["a"]), len(date["b"])) else Kind.TEXT
    return Kind.DATE if re.match(COMPACT_DATE, text) else Kind.TEXT


def folded(name: str) -> str:
    """A column's name, without what should not matter: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("\ufeff\u200b").split())


def encodable(text: str) -> str:
    """Python and JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
