"""The options that say how to read a job's files, with their checks."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from typing import Any, Literal, get_args

from bulkfit.errors import UsageError
from bulkfit.spec.checks import check_choice, parse_int, set_fields, to_strings

LayoutName = Literal["long", "columns", "rows"]
InputFormatName = Literal[
    "text", "jsonl", "json", "parquet", "arrow", "xlsx", "xls", "ods", "zip", "netcdf", "zarr"
]
DateOrderName = Literal["dmy", "mdy", "ymd"]

LAYOUTS: tuple[str, ...] = get_args(LayoutName)
INPUT_FORMATS: tuple[str, ...] = get_args(InputFormatName)
DATE_ORDERS: tuple[str, ...] = get_args(DateOrderName)
# The length of each time unit. A year is 365.25 days.
SECONDS_PER_UNIT = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "y": 31_557_600}
# The names that --delimiter accepts in place of the character.
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}

# The lowest and highest value of each option that counts lines.
_LINE_LIMITS = {"header_line": (0, 10_000), "data_line": (1, 10_000), "footer_lines": (0, 100)}
_MAX_TABLE_NUMBER = 100_000


@dataclass(frozen=True)
class ReadOptions:
    """Which cells of a file make up the series, and how to parse them.

    None leaves a choice to be guessed from the file. A column is given by its name or by its
    1-based position. The field names are stored.
    """

    x: str | None = None
    y: tuple[str, ...] = ()
    by: tuple[str, ...] = ()  # the key columns
    weight: str | None = None
    sigma: str | None = None
    layout: str = "long"
    missing: tuple[str, ...] = ()  # further markers of a missing value
    time_unit: str | None = None  # a key of SECONDS_PER_UNIT
    time_origin: str | None = None  # the date at which x is 0
    timezone: str | None = None  # the zone of the times that name none
    date_order: str | None = None
    date_format: str | None = None  # in strptime codes
    input_format: str | None = None
    sheet: str | None = None  # a name or a position
    encoding: str | None = None
    delimiter: str | None = None  # a single character
    decimal: str | None = None  # "." or ","
    comment: str | None = None  # the start of the lines to skip; "" skips none
    header_line: int | None = None  # 1-based; 0 means that there is no header
    data_line: int | None = None  # 1-based
    footer_lines: int | None = None  # how many lines to leave out at the end
    table: int | str | None = None  # which of a file's tables to read: 1-based, or "all"
    time: str | None = None  # the column of the time of day, where x holds only the date
    # These two are True or None, never False, so that they are stored only when they are set.
    ignore_flags: bool | None = None  # read 12.3* as 12.3
    combine: bool | None = None  # all files are one table

    def __post_init__(self) -> None:
        """Normalise and check each option, and then check them against each other."""
        set_fields(
            self,
            y=to_strings(self.y),
            by=to_strings(self.by),
            missing=to_strings(self.missing),
            combine=True if self.combine else None,
            ignore_flags=True if self.ignore_flags else None,
        )
        for name in ("x", "weight", "sigma", "sheet", "time_origin", "time"):
            if (value := getattr(self, name)) is not None:
                set_fields(self, **{name: str(value)})
        for name, (least, most) in _LINE_LIMITS.items():
            if (value := getattr(self, name)) is not None:
                set_fields(self, **{name: parse_int(name.replace("_", "-"), value, least, most)})
        if self.table not in (None, "all"):
            set_fields(self, table=parse_int("table", self.table, 1, _MAX_TABLE_NUMBER, ", or all"))
        check_choice("layout", self.layout, LAYOUTS)
        check_choice("time-unit", self.time_unit, SECONDS_PER_UNIT, optional=True)
        check_choice("date-order", self.date_order, DATE_ORDERS, optional=True)
        check_choice("input-format", self.input_format, INPUT_FORMATS, optional=True)
        check_choice("decimal", self.decimal, (".", ","), optional=True)
        if self.delimiter is not None:
            set_fields(self, delimiter=_parse_delimiter(self.delimiter))
        if self.encoding is not None:
            set_fields(self, encoding=_parse_encoding(self.encoding))
        self._check_conflicts()

    def _check_conflicts(self) -> None:
        """Refuse options that contradict each other."""
        if self.data_line and self.data_line <= (self.header_line or 0):
            raise UsageError("--data-line must lie below --header-line")
        if self.layout == "rows" and (self.x or self.y or self.time or self.weight or self.sigma):
            raise UsageError(
                "with --layout rows the headers are x and the cells are y: "
                "leave out --x, --y, --time, --weight and --sigma"
            )


def _parse_delimiter(value: object) -> str:
    """Return the character for a delimiter that is given as itself, by name or as an escape."""
    text = value if isinstance(value, str) else ""
    mark = "\t" if text == r"\t" else DELIMITERS.get(text, text)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise UsageError(
            f"--delimiter must be one ASCII mark or one of {' '.join(DELIMITERS)}, not {value!r}"
        )
    return mark


def _parse_encoding(value: Any) -> str:
    """Return Python's canonical name for a text encoding."""
    try:
        "".encode(value)  # unlike `lookup`, this refuses a codec that is not for text, such as hex
        return codecs.lookup(value).name
    except (LookupError, TypeError):
        raise UsageError(
            f"--encoding {value!r} is unknown: use a name such as utf-8, utf-16, cp1252 or cp932"
        ) from None
