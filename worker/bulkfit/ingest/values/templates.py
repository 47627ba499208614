"""The quick way to read dates: where every digit has its place, as in ISO 8601.

A template such as ``YYYY-mm-dd HH:MM:SS.fff±zz:ww`` has a letter for each digit. Whole columns of
bytes are then checked and added up at once, several times as fast as polars parses the dates.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache

import numpy as np
import polars as pl

_CLOCK = r"(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?:Z|[+-]\d\d:\d\d)?)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d\1\d\d{_CLOCK}", re.ASCII)
_YEAR_LAST = re.compile(rf"\d\d([-/.])\d\d\1\d{{4}}{_CLOCK}", re.ASCII)
_DIGITS = "YmdHMSfzw"
_MOST_LENGTHS = 12  # as where a fraction is written without its last zeros


def of_cell(cell: str, order: str | None) -> str | None:
    if _YEAR_FIRST.fullmatch(cell):
        letters = "YYYYmmdd"
    elif order in ("dmy", "mdy") and _YEAR_LAST.fullmatch(cell):
        letters = "ddmmYYYY" if order == "dmy" else "mmddYYYY"
    else:
        return None
    cell = re.sub(r"(?<=:\d\d)(\.\d+)?[+-]\d\d:\d\d$", r"\1±zz:ww", cell)
    places = iter(letters + "HHMMSS" + "f" * 9)
    return re.sub(r"\d", lambda _: next(places), cell)


def of_format(pattern: str) -> str | None:
    """Of a strptime format that is plain enough."""
    codes = "".join(sorted(re.findall("%(.)", pattern)))
    if codes in ("Ydm", "HMYdm", "HMSYdm") and re.fullmatch(r"(?:%.|[-/.: T_])+", pattern):
        return re.sub("%(.)", lambda code: code[1] * (4 if code[1] == "Y" else 2), pattern)
    return None


def parse(cells: pl.Series, template_of: Callable[[str], str | None]) -> pl.DataFrame | None:
    """seconds, nanos and zoned. None unless each cell fits the template of its length."""
    lengths = cells.str.len_bytes()
    if not cells.has_nulls() and len(cells) and lengths.min() == lengths.max():
        return _of_one_length(cells, template_of(cells[0]))
    if not 0 < len(distinct := lengths.drop_nulls().unique()) <= _MOST_LENGTHS:
        return None
    parts, places, count = [], np.full(len(cells), np.nan), 0
    for rows in ((lengths == length).arg_true() for length in distinct):
        if (part := _of_one_length(cells[rows], template_of(cells[rows[0]]))) is None:
            return None
        parts.append(part)
        places[rows], count = np.arange(count, count + len(rows)), count + len(rows)
    whole = pl.concat(parts, rechunk=True)
    return whole.select(pl.all().gather(pl.Series(places, nan_to_null=True).cast(pl.UInt32)))


def _of_one_length(cells: pl.Series, template: str | None) -> pl.DataFrame | None:
    if template is None or len(template) != len(cells[0].encode()):
        return None
    rows = cells.cast(pl.Binary).bin.reinterpret(dtype=pl.Array(pl.UInt8, len(template)))
    fields: dict[str, np.ndarray] = {}
    for letter, codes in zip(template, np.ascontiguousarray(rows.to_numpy().T), strict=True):
        if letter in _DIGITS:
            digits = codes - ord("0")  # which wraps round, so that all else is above 9
            is_sound = digits.max() <= 9
            if letter in fields:
                fields[letter] *= 10
                fields[letter] += digits
            else:
                fields[letter] = digits.astype({"Y": np.int32, "f": np.int32}.get(letter, np.uint8))
        elif letter == "±":
            fields[letter] = ord(",") - codes.astype(np.int32)  # it lies between + and -
            is_sound = (np.abs(fields[letter]) == 1).all()
        else:
            is_sound = (codes == ord(letter)).all()
        if not is_sound:
            return None
    if (seconds := _seconds(fields)) is None:
        return None
    nanos = fields.get("f", np.zeros(len(cells), np.int32)) * 10 ** (9 - template.count("f"))
    times = pl.DataFrame({"seconds": seconds, "nanos": nanos})
    return times.with_columns(zoned="±" in template or template.endswith("Z"))


def _seconds(fields: dict[str, np.ndarray]) -> np.ndarray | None:
    """None if any field is out of its range."""
    bounds = {"m": 12, "H": 23, "M": 59, "S": 59, "z": 23, "w": 59}
    if any(fields[name].max() > most for name, most in bounds.items() if name in fields):
        return None
    if any(fields[name].min() < 1 for name in "Ymd"):
        return None
    month = (fields["Y"] * 12 + fields["m"] - 1).astype(np.intp)
    days = _first_days()[:-1].take(month) + fields["d"] - 1
    if (days >= _first_days()[1:].take(month)).any():
        return None
    clock = np.zeros(len(days), np.int32)
    for name, length in (("H", 3600), ("M", 60), ("S", 1), ("z", -3600), ("w", -60)):
        if name in fields:
            clock += fields[name] * (np.int32(length) * (fields["±"] if length < 0 else 1))
    seconds: np.ndarray = days * np.int64(86_400) + clock
    return seconds


@cache
def _first_days() -> np.ndarray:
    """Of each month from the year 0 on, in days since 1970."""
    months = np.arange("0000-01", "10000-02", dtype="datetime64[M]")
    return months.astype("datetime64[D]").astype(np.int32)
