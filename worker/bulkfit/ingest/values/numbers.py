"""Convert a column of cells to correctly rounded float64 values, however they are written."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bulkfit.ingest.values.cells import (
    ASCII_EQUIVALENTS,
    CURRENCY,
    FLAG,
    MISSING,
    NUMBER,
    UNIT_SIGN,
)

# Reported as the unit sign of a boolean cell, so that a column cannot mix booleans with numbers.
BOOLEAN_SIGN = "true or false"
_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero"), "1"),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso"), "0"),
}
_EXACT_INTEGERS = 2**53  # float64 holds every integer up to this


class ParsedNumbers(NamedTuple):
    """The values of a column, and what the user may need to be told about its cells."""

    values: np.ndarray  # NaN where a cell is missing
    first_unreadable: int | None = None  # the first row that is not a number
    signs: pl.Series | None = None  # the unit sign of each cell, such as $; None if none has one
    first_flagged: int | None = None  # the first row whose flag was dropped
    first_rounded: int | None = None  # the first row of an integer that float64 cannot hold


def parse_numbers(
    cells: pl.Series, decimal: str, missing: Sequence[str] = (), ignore_flags: bool = False
) -> ParsedNumbers:
    """Parse a column of any type, with `decimal` as the decimal mark of its text.

    `missing` holds the texts of --missing. A text that is a number also matches by value.
    """
    precision = np.float32 if cells.dtype == pl.Float32 else np.float64
    if cells.dtype.is_decimal() or cells.dtype == pl.Null:
        cells, decimal = cells.cast(pl.String), "."
    if cells.dtype == pl.String:
        parsed = _parse_text(cells, decimal, missing, ignore_flags)
    elif cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        parsed = ParsedNumbers(cells.cast(pl.Float64).to_numpy())
    else:
        first_present = next(iter(cells.is_not_null().arg_true()), None)
        return ParsedNumbers(np.full(len(cells), np.nan), first_unreadable=first_present)
    values = parsed.values
    if missing:
        markers = normalize_cells(pl.Series(missing))
        marker_values = _parse_formatted(markers, ",", known=_parse_formatted(markers, "."))
        # A float32 cell equals a marker only once that is rounded to float32 too.
        with np.errstate(over="ignore"):
            is_marker = np.isin(values, marker_values.drop_nulls().to_numpy().astype(precision))
        values = np.where(is_marker, np.nan, values)
    first_rounded = _find_rounded_integer(cells, values, decimal)
    return parsed._replace(values=values, first_rounded=first_rounded)


def normalize_cells(cells: pl.Series) -> pl.Series:
    """Trim cells of text, and replace Unicode digits, minuses and spaces by those of ASCII."""
    cells = cells.str.strip_chars()
    is_ascii = cells.str.len_bytes().sum() == cells.str.len_chars().sum()
    return cells if is_ascii else cells.str.replace_many(ASCII_EQUIVALENTS)


def is_missing(cells: pl.Series, markers: Sequence[str]) -> pl.Series:
    """Return which normalized cells are null, a usual missing value, or one of the `markers`."""
    matches = cells.str.contains(MISSING)
    if markers:
        matches |= cells.is_in(normalize_cells(pl.Series(markers)).implode())
    return matches.fill_null(True)


def strip_flags(cells: pl.Series) -> pl.Series:
    """Remove the flag, such as the star of 12.3*, from the end of each cell."""
    return cells.str.replace(rf"([^A-Za-z ]){FLAG}$", "${1}")


def strip_signs_and_flags(cells: pl.Series) -> pl.Series:
    """Remove what surrounds each cell's number, so that its decimal mark can be inferred."""
    cells = normalize_cells(cells)
    if not cells.str.contains(r"[^-+0-9.,]|-$").any():
        return cells
    bare, _ = _split_off_signs(strip_flags(cells))
    return bare


def _parse_text(
    cells: pl.Series, decimal: str, missing: Sequence[str], ignore_flags: bool
) -> ParsedNumbers:
    """Parse text in three passes, each of which takes only what the cheaper one before it left."""
    # Plain numbers.
    values = cells.cast(pl.Float64, strict=False) if decimal == "." else None
    if values is not None and values.null_count() == cells.null_count():
        return ParsedNumbers(values.to_numpy())

    # Numbers with spaces around them, thousands separators or a decimal comma.
    cells = normalize_cells(cells)
    values = _parse_formatted(cells, decimal, known=values)
    rows = values.is_null().arg_true()
    rows = rows.filter(~is_missing(cells[rows], missing))
    if rows.is_empty():
        return ParsedNumbers(values.to_numpy())

    # Numbers with flags, unit signs or brackets, and booleans.
    remaining = cells[rows]
    unflagged = strip_flags(remaining) if ignore_flags else remaining
    bare, signs = _split_off_signs(unflagged)
    remaining_values = _parse_formatted(bare, decimal)
    is_unreadable = remaining_values.is_null() & ~is_missing(bare, missing)
    return ParsedNumbers(
        values.scatter(rows, remaining_values).to_numpy(),
        first_unreadable=next(iter(rows.filter(is_unreadable)), None),
        signs=_scatter_among_nulls(signs, rows, len(cells)) if signs.count() else None,
        first_flagged=next(iter(rows.filter(unflagged != remaining)), None),
    )


def _parse_formatted(cells: pl.Series, decimal: str, known: pl.Series | None = None) -> pl.Series:
    """Parse numbers that may have thousands separators, a decimal comma or Fortran's exponent d.

    Other cells give nulls. If some values are `known` already, only the others are parsed.
    """
    rows = None if known is None else known.is_null().arg_true()
    remaining = cells if rows is None else cells[rows]
    rewrites = dict.fromkeys(".,' ", "") | {decimal: ".", "d": "e", "D": "e"}
    values = remaining.str.replace_many(rewrites).cast(pl.Float64, strict=False)
    values = values.set(~remaining.str.contains(NUMBER[decimal]).fill_null(False), None)
    return values if known is None or rows is None else known.scatter(rows, values)


def _split_off_signs(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Return the cells as the text of bare numbers, and the unit sign of each, or null.

    So ($3.50) gives -3.50 and $, 3.5- gives -3.5 and null, and true gives 1 and BOOLEAN_SIGN.
    """
    parts = cells.str.extract_groups(
        rf"^(?P<open>[-+(]?) *(?P<before>{CURRENCY})? *(?P<body>.*?) *(?P<after>{UNIT_SIGN})?"
        r"(?P<close>[-)]?)$"
    ).struct.unnest()
    unsigned = pl.concat_str("open", "body", "close")
    # Accountants write a negative number in brackets, or with its minus last.
    number = unsigned.str.replace(r"^\( *([0-9.,].*?) *\)$|^([0-9.,].*?) ?-$", "-${1}${2}")
    boolean = pl.lit(cells).str.to_lowercase().replace_strict(_BOOLEANS, default=None)
    sign = pl.concat_str("before", "after", ignore_nulls=True).replace("", None)
    split = parts.select(
        bare=pl.coalesce(boolean, number, pl.lit(cells)),
        sign=pl.when(boolean.is_null()).then(sign).otherwise(pl.lit(BOOLEAN_SIGN)),
    )
    return split["bare"], split["sign"]


def _scatter_among_nulls(values: pl.Series, rows: pl.Series, length: int) -> pl.Series:
    """Return a column of this length that has the `values` in the `rows`, and nulls elsewhere."""
    nulls = pl.repeat(None, length, dtype=pl.Int64, eager=True)
    return values.gather(nulls.scatter(rows, np.arange(len(rows))))


def _may_be_rounded(values: np.ndarray) -> bool:
    """Return whether any value is so large that an integer may have been rounded to give it."""
    largest = np.fmax.reduce(values, axis=None, initial=0)
    smallest = np.fmin.reduce(values, axis=None, initial=0)
    return bool(max(largest, -smallest) >= _EXACT_INTEGERS)


def _find_rounded_integer(cells: pl.Series, values: np.ndarray, decimal: str) -> int | None:
    """Return the first row whose cell is an integer that differs from its parsed value."""
    if cells.dtype.is_float() or not _may_be_rounded(values):
        return None
    rows = pl.Series(np.flatnonzero((np.abs(values) >= _EXACT_INTEGERS) & np.isfinite(values)))
    written = cells[rows]
    if cells.dtype == pl.String:
        thousands = "," if decimal == "." else "."
        written = written.str.replace_all(rf"[{thousands}' ]|[{decimal}]0*$", "")
        is_integer = written.str.contains("^[+-]?[0-9]{1,400}$")
        rows, written = rows.filter(is_integer), written.filter(is_integer)
    for row, cell in zip(rows, written, strict=True):
        if int(cell) != int(values[row]):
            return int(row)
    return None
