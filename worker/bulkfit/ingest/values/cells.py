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

# What may stand beside a number: a sign that names its unit, and a flag that remarks on it.
CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿₴₦¢￥円元]|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|[SND][EOK]K"
    r"|[kK]r\.?|zł|Kč)"
)
SIGN = rf"(?:{CURRENCY}|[%‰％])"
# A letter that could scale the number, such as the k of 12k, is no flag.
FLAG = (
    r"(?: *(?:[*#†‡§ᵃᵇᶜᵈᵉᵖʳ]+|[(\[][A-Za-z]{1,3}[)\]])| +[a-fiprsuvxz]{1,3}| +n| ?[ACDEFPR]"
    r"|[acdeprs])"
)
BOUND = r"(?:[<>]=?|[≤≥~≈＜＞])"

MISSING = (
    r"^(?:(?i:|n/?a|n\.a\.|<na>|[+-]?nan|nat|null|none|[+-]?(?:inf|infinity|∞))|-{1,3}|—|\*+"
    r"|#[¡¿]?[A-ZÀ-ÝА-Я/.]{2,}0?[!?]?|#{3,}|Err:[0-9]+|-?1\.#(?:INF|IND|QNAN)0*)$"
)

TOTAL = (
    r"(?:grand |sub[- ]?)?(?:totals?|totale|totaal|sum|summe|summa|suma|somme|soma|gesamt\w*"
    r"|insgesamt|zwischensumme|average|avg|mean|median|mittelwert|moyenne|итого|всего|合計|合计"
    r"|小計|总计|總計|합계)"
)
SUBTOTAL = rf"(?i)^{TOTAL}:?$|^(?:sub)?total | (?:sub)?total:?$"  # spreadsheets write "East Total"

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

# Hours east of UTC. The last names have several meanings, so they need --timezone.
ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "sast": 2, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "awst": 8},
    **{"acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "akdt": -8},
    **dict.fromkeys(("cst", "ist", "bst", "ast", "adt", "msk")),
}

# Matches lower-case text. a, b and c are the parts of the date in the order written.
DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<a>[0-9]{{1,4}}|{_MONTH}){_GAP}(?P<b>[0-9]{{1,4}}|{_MONTH})"
    rf"(?:{_GAP}(?P<c>[0-9]{{1,4}}))?[.月日월일]?"
    r"(?:(?:[t_]|,? +(?:at )?)(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})"
    r"(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]{1,9})[0-9]*)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    rf" ?(?P<zone>(?P<zone_name>{'|'.join(ZONES)})|(?:utc|gmt)?"
    r"(?P<sign>[+-])(?P<zone_hour>[0-9]{1,2}):?(?P<zone_minute>[0-9]{2})?)?)?$"
)
COMPACT_DATE = r"^([0-9]{4})([0-9]{2})([0-9]{2})[tT]([0-9]{2})([0-9]{2})([0-9]{2})"
# Each matches lower-case text: 30:00:00, 2 days 06:00:00, 2.06:00:00, 1:30 pm, 01:02.5; p2dt6h.
CLOCK = (
    r"^(?P<minus>-)?(?:(?P<days>[0-9]{1,7})(?P<gap> days?,? \+?|d ?|\.))?"
    r"(?P<hour>[0-9]{1,9}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9]))?"
    r"(?:[.,](?P<fraction>[0-9]{1,9})[0-9]*)?(?: ?(?P<half>[ap])\.?m\.?)?$"
)
DAYS = r"^(-?[0-9]{1,7} days?)$"
SPAN = (
    r"^(?P<minus>-)?p(?:(?P<days>[0-9]{1,7})d)?(?:t(?:(?P<hour>[0-9]{1,9})h)?"
    r"(?:(?P<minute>[0-9]{1,9})m)?(?:(?P<second>[0-9]{1,9})(?:[.,](?P<fraction>[0-9]{1,9}))?s)?)?$"
)
# Matches lower-case text: 2024q1, 2024-w05-3, 2024m01, q1 2024, 1q2024, 2023-2024, date/date.
PERIOD = (
    r"^(?:(?P<year>[0-9]{4})[-/ :._]?(?P<unit>[qtmhsw])(?P<count>[0-9]{1,2})"
    r"(?:-?(?P<weekday>[1-7]))?"
    r"|(?:(?P<early_unit>[qthw])(?P<early_count>[0-9]{1,2})[-/ ,._]+"
    r"|(?P<late_count>[1-4])(?P<late_unit>[qth])[-/ ]?)(?P<late_year>[0-9]{4})"
    r"|(?P<first_year>[12][0-9]{3})[-/][12][0-9]{3}"
    r"|(?P<start>[0-9]{4}-[0-9]{2}-[0-9]{2})/[0-9]{4}-[0-9]{2}-[0-9]{2})$"
)


class Kind(Enum):
    EMPTY = "empty"
    MISSING = "missing"
    NUMBER = "number"
    MARKED = "marked"  # a number with a sign, a flag, a bound or brackets; never a column's kind
    DATE = "date"
    DURATION = "duration"  # or a time of day
    TEXT = "text"

    @property
    def is_value(self) -> bool:
        return self in _VALUES


_VALUES = (Kind.NUMBER, Kind.MARKED, Kind.DATE, Kind.DURATION)
_MARKED = re.compile(
    rf"{BOUND}?[-+( ]*(?:{CURRENCY}[-+( ]*)?(?P<number>[0-9.,' ]*[0-9](?:[eE][+-]?[0-9]+)?)"
    rf"[-)]?(?: *{SIGN})?[-)]?(?P<flag>{FLAG})?"
)
_NAMED_LIMIT = re.compile(rf"{BOUND} ?[A-Z]{{2,4}}")  # such as <LOD
_NUMERIC_DATE = re.compile(r"\d+([-/.]) ?\d\d?\1 ?\d|\d{4}[-/年년] ?\d|\d\d?[-/]\d{4}$")
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))
_RESPELL = str.maketrans(RESPELLINGS)

is_plain_number = re.compile(r"-?[0-9]{1,20}(?:[.,][0-9]{1,20})?").fullmatch  # as most cells are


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
        return Kind.MARKED if _NAMED_LIMIT.fullmatch(text) else Kind.TEXT
    if (marked := _MARKED.fullmatch(text)) and _ANY_NUMBER.match(marked["number"]):
        is_name = (marked["flag"] or "").isalpha() and marked["number"].isdigit()  # such as 1a
        return Kind.TEXT if is_name else Kind.MARKED
    lower = text.lower()
    if re.match(CLOCK, lower) or re.match(DAYS, lower) or ("t" in lower and re.match(SPAN, lower)):
        return Kind.DURATION
    if re.match(PERIOD, lower):
        return Kind.DATE
    if date := re.match(DATE, lower):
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
