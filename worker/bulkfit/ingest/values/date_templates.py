"""Parse dates of fixed width, such as those of ISO 8601, with array arithmetic on their bytes.

A template such as ``YYYY-mm-dd HH:MM:SS.fff±zz:ww`` has a character for each byte of a date. Its
letters are strptime's, with z and w for the hours and minutes of the UTC offset. Each byte position
is checked and added up for a whole column at once, several times as fast as polars parses dates.

This parser never refuses a cell. It returns None, and leaves the column to a general parser.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache

import numpy as np
import polars as pl

from bulkfit.ingest.values.time_constants import SECONDS_PER_DAY, SECONDS_PER_HOUR

_OPTIONAL_TIME = r"(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?:Z|[+-]\d\d:\d\d)?)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d\1\d\d{_OPTIONAL_TIME}", re.ASCII)
_YEAR_LAST = re.compile(rf"\d\d([-/.])\d\d\1\d{{4}}{_OPTIONAL_TIME}", re.ASCII)
_DIGIT_LETTERS = "YmdHMSfzw"
_FIELD_MAXIMA = {"m": 12, "H": 23, "M": 59, "S": 59, "z": 23, "w": 59}
# The most lengths that a column's cells may have. They differ where fractions lack trailing zeros.
_MAX_LENGTHS = 12

# The value of each field in each cell, by its letter in the template. The field ± is 1 or -1.
_Fields = dict[str, np.ndarray]


def infer_template(cell: str, order: str | None) -> str | None:
    """Return the template that a cell follows, or None. If its year is last, it needs an order."""
    if _YEAR_FIRST.fullmatch(cell):
        date_letters = "YYYYmmdd"
    elif order in ("dmy", "mdy") and _YEAR_LAST.fullmatch(cell):
        date_letters = "ddmmYYYY" if order == "dmy" else "mmddYYYY"
    else:
        return None
    cell = re.sub(r"(?<=:\d\d)(\.\d+)?[+-]\d\d:\d\d$", r"\1±zz:ww", cell)
    letters = iter(date_letters + "HHMMSS" + "f" * 9)
    return re.sub(r"\d", lambda _: next(letters), cell)


def translate_format(date_format: str) -> str | None:
    """Return the template for a strptime format, or None if the format is not simple enough."""
    codes = "".join(sorted(re.findall("%(.)", date_format)))
    if codes in ("Ydm", "HMYdm", "HMSYdm") and re.fullmatch(r"(?:%.|[-/.: T_])+", date_format):
        return re.sub("%(.)", lambda code: code[1] * (4 if code[1] == "Y" else 2), date_format)
    return None


def parse_dates(
    cells: pl.Series, find_template: Callable[[str], str | None]
) -> pl.DataFrame | None:
    """Parse text into the columns that `dates.DateReader` describes, or return None.

    `find_template` is called with the first cell of each length. Every cell of that length must be
    a valid date that follows the template.
    """
    lengths = cells.str.len_bytes()
    if not cells.has_nulls() and len(cells) and lengths.min() == lengths.max():
        return _parse_one_length(cells, find_template(cells[0]))
    distinct_lengths = lengths.drop_nulls().unique()
    if not 0 < len(distinct_lengths) <= _MAX_LENGTHS:
        return None
    groups = []
    parsed_count = 0
    positions = np.full(len(cells), np.nan)  # each cell's row in the concatenated groups
    for length in distinct_lengths:
        rows = (lengths == length).arg_true()
        times = _parse_one_length(cells[rows], find_template(cells[rows[0]]))
        if times is None:
            return None
        groups.append(times)
        positions[rows] = np.arange(parsed_count, parsed_count + len(rows))
        parsed_count += len(rows)
    indices = pl.Series(positions, nan_to_null=True).cast(pl.UInt32)
    return pl.concat(groups, rechunk=True).select(pl.all().gather(indices))


def _parse_one_length(cells: pl.Series, template: str | None) -> pl.DataFrame | None:
    """Parse cells that are all of one length, or return None if any does not fit the template."""
    if template is None or len(template) != len(cells[0].encode()):
        return None
    fields = _read_fields(cells, template)
    if fields is None:
        return None
    seconds = _compute_seconds(fields)
    if seconds is None:
        return None
    nanos = fields.get("f", np.zeros(len(cells), np.int32)) * 10 ** (9 - template.count("f"))
    times = pl.DataFrame({"seconds": seconds, "nanos": nanos})
    return times.with_columns(zoned="±" in template or template.endswith("Z"))


def _read_fields(cells: pl.Series, template: str) -> _Fields | None:
    """Return the value of each field, or None if any byte is not what the template says."""
    rows = cells.cast(pl.Binary).bin.reinterpret(dtype=pl.Array(pl.UInt8, len(template)))
    byte_columns = np.ascontiguousarray(rows.to_numpy().T)
    fields: _Fields = {}
    for letter, column in zip(template, byte_columns, strict=True):
        if letter in _DIGIT_LETTERS:
            digits = column - ord("0")  # unsigned, so any byte that is not a digit gives over 9
            is_valid = digits.max() <= 9
            if letter in fields:
                fields[letter] *= 10
                fields[letter] += digits
            else:
                fields[letter] = digits.astype(np.int32 if letter in "Yf" else np.uint8)
        elif letter == "±":
            fields[letter] = ord(",") - column.astype(np.int32)  # ASCII has + , - in this order
            is_valid = (np.abs(fields[letter]) == 1).all()
        else:
            is_valid = (column == ord(letter)).all()
        if not is_valid:
            return None
    return fields


def _compute_seconds(fields: _Fields) -> np.ndarray | None:
    """Return the whole seconds since 1970, or None if any field is out of its range."""
    if any(fields[name].max() > most for name, most in _FIELD_MAXIMA.items() if name in fields):
        return None
    if any(fields[name].min() < 1 for name in "Ymd"):
        return None
    month = (fields["Y"] * 12 + fields["m"] - 1).astype(np.intp)
    month_starts = _list_month_starts()
    days = month_starts[:-1].take(month) + fields["d"] - 1
    if (days >= month_starts[1:].take(month)).any():
        return None
    clock = np.zeros(len(days), np.int32)
    for name, length in (("H", SECONDS_PER_HOUR), ("M", 60), ("S", 1)):
        if name in fields:
            clock += fields[name] * np.int32(length)
    for name, length in (("z", SECONDS_PER_HOUR), ("w", 60)):
        if name in fields:
            clock -= fields[name] * (np.int32(length) * fields["±"])
    seconds: np.ndarray = days * np.int64(SECONDS_PER_DAY) + clock
    return seconds


@cache
def _list_month_starts() -> np.ndarray:
    """Return the first day of each month from the year 0 to January 10000, in days since 1970."""
    months = np.arange("0000-01", "10000-02", dtype="datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int32)
