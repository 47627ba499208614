"""Regular expressions and names for the ways in which dates, durations and periods are written.

The patterns match lower-case text. Both Python's `re` and polars use them, so they keep to the
syntax that both support.
"""

from __future__ import annotations

# The number of each month, by its lower-case names in the languages of western Europe.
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
# What may separate the day, the month and the year.
_GAP = r"(?:st|nd|rd|th)?(?: de | of |[-/., 年月년월]+)"

# Hours east of UTC, by the abbreviation of a zone. An abbreviation that maps to None has several
# meanings, so it needs --timezone.
ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "sast": 2, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "awst": 8},
    **{"acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "akdt": -8},
    **dict.fromkeys(("cst", "ist", "bst", "ast", "adt", "msk")),
}

# A date, perhaps with a time and a zone. The groups a, b and c are the day, month and year, in the
# order in which they are written. `half` is the a of am or the p of pm.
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

# ISO 8601 without separators, in either case: 20240131T143000.
COMPACT_DATE = r"^([0-9]{4})([0-9]{2})([0-9]{2})[tT]([0-9]{2})([0-9]{2})([0-9]{2})"

# A duration or a time of day: 30:00:00, 2 days 06:00:00, 2.06:00:00, 1:30 pm, 01:02.5.
CLOCK = (
    r"^(?P<minus>-)?(?:(?P<days>[0-9]{1,7})(?P<gap> days?,? \+?|d ?|\.))?"
    r"(?P<hour>[0-9]{1,9}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9]))?"
    r"(?:[.,](?P<fraction>[0-9]{1,9})[0-9]*)?(?: ?(?P<half>[ap])\.?m\.?)?$"
)

# A duration of whole days: 2 days.
WHOLE_DAYS = r"^(-?[0-9]{1,7} days?)$"

# A duration in ISO 8601: p2dt6h.
ISO_DURATION = (
    r"^(?P<minus>-)?p(?:(?P<days>[0-9]{1,7})d)?(?:t(?:(?P<hour>[0-9]{1,9})h)?"
    r"(?:(?P<minute>[0-9]{1,9})m)?(?:(?P<second>[0-9]{1,9})(?:[.,](?P<fraction>[0-9]{1,9}))?s)?)?$"
)

# A period, in one of four forms. Its unit is a quarter (q, t), a half-year (h, s), a month (m) or
# an ISO week (w).
#   the year first:     2024q1, 2024-w05-3, 2024m01
#   the year last:      q1 2024, 1q2024
#   a range of years:   2023-2024
#   a range of dates:   2024-01-01/2024-01-07
PERIOD = (
    r"^(?:(?P<year>[0-9]{4})[-/ :._]?(?P<unit>[qtmhsw])(?P<count>[0-9]{1,2})"
    r"(?:-?(?P<weekday>[1-7]))?"
    r"|(?:(?P<early_unit>[qthw])(?P<early_count>[0-9]{1,2})[-/ ,._]+"
    r"|(?P<late_count>[1-4])(?P<late_unit>[qth])[-/ ]?)(?P<late_year>[0-9]{4})"
    r"|(?P<first_year>[12][0-9]{3})[-/][12][0-9]{3}"
    r"|(?P<start>[0-9]{4}-[0-9]{2}-[0-9]{2})/[0-9]{4}-[0-9]{2}-[0-9]{2})$"
)
