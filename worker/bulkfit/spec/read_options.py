"""How a job's files are to be read."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict

from bulkfit.errors import UsageError
from bulkfit.spec.checks import one_of, settle, texts, whole

LAYOUTS = ("long", "columns", "rows")
INPUT_FORMATS = (
    "text",
    "jsonl",
    "json",
    "parquet",
    "arrow",
    "xlsx",
    "xls",
    "ods",
    "zip",
    "netcdf",
    "zarr",
)
DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS_IN = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "y": 31_557_600}
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}

Names = str | int | Sequence[str | int]


class ReadKeywords(TypedDict, total=False):
    x: str | int | None
    y: Names | None
    by: Names | None
    layout: Literal["long", "columns", "rows"] | None
    weight: str | int | None
    sigma: str | int | None
    missing: str | float | Sequence[str | float] | None
    time_unit: Literal["s", "min", "h", "d", "y"] | None
    time_origin: str | None
    timezone: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    date_format: str | None
    input_format: (
        Literal[
            "text",
            "jsonl",
            "json",
            "parquet",
            "arrow",
            "xlsx",
            "xls",
            "ods",
            "zip",
            "netcdf",
            "zarr",
        ]
        | None
    )
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    comment: str | None
    header_line: int | None
    data_line: int | None
    footer_lines: int | None
    table: int | Literal["all"] | None
    time: str | int | None
    ignore_flags: bool | None
    combine: bool | None


@dataclass(frozen=True)
class ReadOptions:
    """Which cells of a file make up the series. None leaves a choice to be guessed."""

    x: str | None = None
    y: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    weight: str | None = None
    sigma: str | None = None
    layout: str = "long"
    missing: tuple[str, ...] = ()
    time_unit: str | None = None
    time_origin: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    input_format: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    comment: str | None = None
    header_line: int | None = None
    data_line: int | None = None
    footer_lines: int | None = None
    table: int | str | None = None
    time: str | None = None
    ignore_flags: bool | None = None
    combine: bool | None = None  # all files are one table

    def __post_init__(self) -> None:
        settle(self, y=texts(self.y), by=texts(self.by), missing=texts(self.missing))
        for name in ("x", "weight", "sigma", "sheet", "time_origin", "time"):
            if getattr(self, name) is not None:
                settle(self, **{name: str(getattr(self, name))})
        for name, least in (("header_line", 0), ("data_line", 1), ("footer_lines", 0)):
            if (value := getattr(self, name)) is not None:
                most = 100 if name == "footer_lines" else 10_000
                settle(self, **{name: whole(name.replace("_", "-"), value, least, most)})
        settle(self, combine=True if self.combine else None)
        if self.table not in (None, "all"):
            settle(self, table=whole("table", self.table, 1, 100_000, ", or all"))
        settle(self, ignore_flags=bool(self.ignore_flags) or None)
        one_of("layout", self.layout, LAYOUTS)
        one_of("time-unit", self.time_unit, SECONDS_IN, optional=True)
        one_of("date-order", self.date_order, DATE_ORDERS, optional=True)
        one_of("input-format", self.input_format, INPUT_FORMATS, optional=True)
        one_of("decimal", self.decimal, (".", ","), optional=True)
        if self.delimiter is not None:
            settle(self, delimiter=_delimiter(self.delimiter))
        if self.encoding is not None:
            settle(self, encoding=_encoding(self.encoding))
        if self.data_line and self.data_line <= (self.header_line or 0):
            raise UsageError("--data-line must lie below --header-line")
        if self.layout == "rows" and (self.x or self.y or self.time or self.weight or self.sigma):
            raise UsageError(
                "with --layout rows the headers are x and the cells are y: "
                "leave out --x, --y, --time, --weight and --sigma"
            )


def _delimiter(value: str) -> str:
    mark = "\t" if value == r"\t" else DELIMITERS.get(value, value)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise UsageError(
            f"--delimiter must be one ASCII mark or one of {' '.join(DELIMITERS)}, not {value!r}"
        )
    return mark


def _encoding(value: str) -> str:
    try:
        "".encode(value)
        return codecs.lookup(value).name
    except LookupError:
        raise UsageError(
            f"--encoding {value!r} is unknown: use a name such as utf-8, utf-16, cp1252 or cp932"
        ) from None
