"""Columns of numbers: the correctly rounded value of each cell, however it is spelled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from bulkfit.ingest.values.cells import CURRENCY, FLAG, MISSING, NUMBER, RESPELLINGS, SIGN

TRUTH = "true or false"  # stands for a sign, since a column of them holds nothing else
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero"), "1"),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso"), "0"),
}


def respelled(cells: pl.Series) -> pl.Series:
    cells = cells.str.strip_chars()
    if cells.str.len_bytes().sum() == cells.str.len_chars().sum():
        return cells
    return cells.str.replace_many(RESPELLINGS)


def is_missing(cells: pl.Series, markers: Sequence[str]) -> pl.Series:
    """Of respelled cells."""
    missing = cells.str.contains(MISSING)
    if markers:
        missing |= cells.is_in(respelled(pl.Series(markers)).implode())
    return missing.fill_null(True)


class Parsed(NamedTuple):
    values: np.ndarray  # NaN where one is missing
    unreadable: int | None = None  # the first row that is no number
    signs: pl.Series | None = None  # what was dropped from each cell, such as $; None if nothing
    flagged: int | None = None  # the first row whose flag was dropped
    rounded: int | None = None  # the first row of a whole number that float64 cannot hold


def parse(
    cells: pl.Series, decimal: str, markers: Sequence[str] = (), ignore_flags: bool = False
) -> Parsed:
    precision = np.float32 if cells.dtype == pl.Float32 else np.float64
    if cells.dtype.is_decimal() or cells.dtype == pl.Null:
        cells, decimal = cells.cast(pl.String), "."
    if cells.dtype == pl.String:
        found = _parse_text(cells, decimal, markers, ignore_flags)
    elif cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        found = Parsed(cells.cast(pl.Float64).to_numpy())
    else:
        return Parsed(np.full(len(cells), np.nan), _first(cells.is_not_null()))
    values = found.values
    if markers:
        texts = respelled(pl.Series(markers))
        marked = _spelled_out(texts, ",", _spelled_out(texts, ".", None)).drop_nulls().to_numpy()
        with np.errstate(over="ignore"):
            values = np.where(np.isin(values, marked.astype(precision)), np.nan, values)
    return found._replace(values=values, rounded=_first_rounded(cells, values, decimal))


def _first(holds: pl.Series) -> int | None:
    return next(iter(holds.arg_true()), None)


def _parse_text(
    cells: pl.Series, decimal: str, markers: Sequence[str], ignore_flags: bool
) -> Parsed:
    """Each step takes only the cells that the cheaper one before it left."""
    values = cells.cast(pl.Float64, strict=False) if decimal == "." else None
    if values is not None and values.null_count() == cells.null_count():
        return Parsed(values.to_numpy())
    cells = respelled(cells)
    values = _spelled_out(cells, decimal, values)
    rows = values.is_null().arg_true()
    rows = rows.filter(~is_missing(cells[rows], markers))
    if rows.is_empty():
        return Parsed(values.to_numpy())
    unflagged = without_flags(cells[rows]) if ignore_flags else cells[rows]
    bare, signs = _without_signs(unflagged)
    rest = _spelled_out(bare, decimal, None)
    firsts = rest.is_null() & ~is_missing(bare, markers), unflagged != cells[rows]
    unreadable, flagged = (next(iter(rows.filter(holds)), None) for holds in firsts)
    spread = _spread(signs, rows, len(cells)) if signs.count() else None
    return Parsed(values.scatter(rows, rest).to_numpy(), unreadable, spread, flagged)


def _spread(values: pl.Series, rows: pl.Series, length: int) -> pl.Series:
    places = pl.repeat(None, length, dtype=pl.Int64, eager=True).scatter(rows, np.arange(len(rows)))
    return values.gather(places)


def without_flags(cells: pl.Series) -> pl.Series:
    return cells.str.replace(rf"([^A-Za-z ]){FLAG}$", "${1}")


def _without_signs(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Plain numbers for ($3.50), 3.5-, 12 % and true, and the sign that each had."""
    parts = cells.str.extract_groups(
        rf"^(?P<open>[-+(]?) *(?P<before>{CURRENCY})? *(?P<body>.*?) *(?P<after>{SIGN})?"
        r"(?P<close>[-)]?)$"
    ).struct.unnest()
    joined = pl.concat_str("open", "body", "close")
    number = joined.str.replace(r"^\( *([0-9.,].*?) *\)$|^([0-9.,].*?) ?-$", "-${1}${2}")
    truth = pl.lit(cells).str.to_lowercase().replace_strict(_TRUTHS, default=None)
    sign = pl.concat_str("before", "after", ignore_nulls=True).replace("", None)
    found = parts.select(
        bare=pl.coalesce(truth, number, pl.lit(cells)),
        sign=pl.when(truth.is_null()).then(sign).otherwise(pl.lit(TRUTH)),
    )
    return found["bare"], found["sign"]


def is_vast(values: np.ndarray) -> bool:
    """Might a whole number among them have been rounded?"""
    largest, least = (it.reduce(values, axis=None, initial=0) for it in (np.fmax, np.fmin))
    return bool(max(largest, -least) >= 2**53)


def _first_rounded(cells: pl.Series, values: np.ndarray, decimal: str) -> int | None:
    if cells.dtype.is_float() or not is_vast(values):
        return None
    rows = pl.Series(np.flatnonzero((np.abs(values) >= 2**53) & np.isfinite(values)))
    written = cells[rows]
    if cells.dtype == pl.String:
        thousands = "," if decimal == "." else "."
        written = written.str.replace_all(rf"[{thousands}' ]|[{decimal}]0*$", "")
        is_whole = written.str.contains("^[+-]?[0-9]{1,400}$")
        rows, written = rows.filter(is_whole), written.filter(is_whole)
    pairs = zip(rows, written, strict=True)
    return next((row for row, cell in pairs if int(cell) != int(values[row])), None)


def _spelled_out(cells: pl.Series, decimal: str, known: pl.Series | None) -> pl.Series:
    """Fill the gaps in `known` with the numbers that need rewriting before they can be cast."""
    rows = None if known is None else known.is_null().arg_true()
    rest = cells if rows is None else cells[rows]
    rewrites = dict.fromkeys(".,' ", "") | {decimal: ".", "d": "e", "D": "e"}
    values = rest.str.replace_many(rewrites).cast(pl.Float64, strict=False)
    values = values.set(~rest.str.contains(NUMBER[decimal]).fill_null(False), None)
    return values if known is None or rows is None else known.scatter(rows, values)


def undecorated(cells: pl.Series) -> pl.Series:
    """Cells without what stands around their digits, for judging the marks between those."""
    cells = respelled(cells)
    if not cells.str.contains(r"[^-+0-9.,]|-$").any():
        return cells
    return _without_signs(without_flags(cells))[0]
