"""Columns of numbers: which mark is decimal, and the correctly rounded value of each cell."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl

from bulkfit.ingest.table import PLACE, Table
from bulkfit.ingest.values.cells import MISSING, NUMBER, RESPELLINGS

# A cell that is a number with either mark as the decimal one, and not the same number.
_AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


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


def parse(cells: pl.Series, decimal: str, markers: Sequence[str]) -> tuple[np.ndarray, int | None]:
    """Return the values, with NaN where one is missing, and the first row that is no number."""
    unreadable, precision = None, np.float32 if cells.dtype == pl.Float32 else np.float64
    if cells.dtype.is_decimal() or cells.dtype == pl.Null:
        cells, decimal = cells.cast(pl.String), "."
    if cells.dtype == pl.String:
        values = cells.cast(pl.Float64, strict=False) if decimal == "." else None
        if values is None or values.null_count() > cells.null_count():
            cells = respelled(cells)
            values = _spelled_out(cells, decimal, values)
            unread = values.is_null().arg_true()
            unreadable = next(iter(unread.filter(~is_missing(cells[unread], markers))), None)
    elif cells.dtype.is_numeric():
        values = cells.cast(pl.Float64)
    else:
        return np.full(len(cells), np.nan), next(iter(cells.is_not_null().arg_true()), None)
    result = values.to_numpy()
    if markers:
        texts = respelled(pl.Series(markers))
        marked = _spelled_out(texts, ",", _spelled_out(texts, ".", None)).drop_nulls().to_numpy()
        with np.errstate(over="ignore"):
            result = np.where(np.isin(result, marked.astype(precision)), np.nan, result)
    return result, unreadable


def _spelled_out(cells: pl.Series, decimal: str, known: pl.Series | None) -> pl.Series:
    """Fill the gaps in `known` with the numbers that need rewriting before they can be cast."""
    rows = None if known is None else known.is_null().arg_true()
    rest = cells if rows is None else cells[rows]
    rewrites = dict.fromkeys(".,' ", "") | {decimal: ".", "d": "e", "D": "e"}
    values = rest.str.replace_many(rewrites).cast(pl.Float64, strict=False)
    values = values.set(~rest.str.contains(NUMBER[decimal]).fill_null(False), None)
    return values if known is None or rows is None else known.scatter(rows, values)


def decimal_marks(
    table: Table, columns: Sequence[int], blocks: Iterable[pl.DataFrame]
) -> dict[int, str]:
    """Decide each column's decimal mark, reading as far as it takes.

    A cell such as 0,5 or 1,234.5 proves a mark. A column without proof follows the others. A cell
    further down that contradicts the decision is refused when it is parsed.
    """
    proven: dict[int, str] = {}
    doubts: dict[int, tuple[pl.DataFrame, str]] = {}
    for block in blocks:
        undecided = [i for i in columns if i not in proven and block[str(i)].dtype == pl.String]
        if not undecided or block.is_empty():
            continue
        cells = respelled(pl.concat(block[str(index)] for index in undecided))
        point, comma, ambiguous = (
            cells.str.contains(pattern).fill_null(False).to_numpy().reshape(len(undecided), -1)
            for pattern in (NUMBER["."], NUMBER[","], _AMBIGUOUS)
        )
        for place, index in enumerate(undecided):
            if (proofs := point[place] != comma[place]).any():
                proven[index] = "." if point[place, proofs.argmax()] else ","
            elif index not in doubts and ambiguous[place].any():
                row = int(ambiguous[place].argmax())
                cell = block[[PLACE, str(index)]].slice(row, 1)
                doubts[index] = cell, cells[place * len(block) + row][-4]
        if proven and doubts.keys() <= proven.keys():
            break
    return _with_fallback(table, columns, proven, doubts)


def _with_fallback(
    table: Table,
    columns: Sequence[int],
    proven: Mapping[int, str],
    doubts: Mapping[int, tuple[pl.DataFrame, str]],
) -> dict[int, str]:
    usual = "," if table.suggests_decimal_comma else "."
    marks = set(proven.values())
    if len(marks) == 1:
        usual = marks.pop()
    else:
        for index, (row, mark) in doubts.items():
            if index not in proven and (marks or mark != usual):
                raise table.refusal(
                    row, 0, index, "may hold a decimal mark or a thousands separator: say which "
                    "mark is decimal with --decimal . or --decimal ,"
                )  # fmt: skip
        if not doubts:
            usual = "."
    return {index: proven.get(index, usual) for index in columns}
