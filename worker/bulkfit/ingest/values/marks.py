"""Which mark is the decimal one in each column."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from bulkfit.ingest.table import PLACE, Table
from bulkfit.ingest.values.cells import NUMBER
from bulkfit.ingest.values.numbers import undecorated

PROVEN = "proven decimal"  # the fact of a file whose cells proved one mark

# A cell that is a number with either mark as the decimal one, and not the same number.
_AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_SMALL_WHOLE, _LARGE_WHOLE = r"^[+-]?[0-9]{1,3}$", r"^[+-]?[1-9][0-9]{3,}$"


class _Doubt(NamedTuple):
    row: pl.DataFrame
    mark: str


def decide(
    table: Table, columns: Sequence[int], blocks: Iterable[pl.DataFrame], alike: bool = False
) -> dict[int, str]:
    """Read as far as it takes. Columns that are `alike` hold one quantity between them.

    A cell such as 0,5 or 1,234.5 proves a mark. A column without proof follows the others. A cell
    further down that contradicts the decision is refused when it is parsed.
    """
    proven: dict[int, str] = {}
    doubts: dict[int, _Doubt] = {}
    small, large = set[int](), set[int]()  # columns with whole numbers such as 842, and as 1127
    for block in blocks:
        undecided = [i for i in columns if i not in proven and block[str(i)].dtype == pl.String]
        if not undecided or block.is_empty():
            continue
        cells = undecorated(pl.concat(block[str(index)] for index in undecided))
        point, comma, ambiguous, is_small, is_large = (
            cells.str.contains(pattern).fill_null(False).to_numpy().reshape(len(undecided), -1)
            for pattern in (NUMBER["."], NUMBER[","], _AMBIGUOUS, _SMALL_WHOLE, _LARGE_WHOLE)
        )
        for place, index in enumerate(undecided):
            if (proofs := point[place] != comma[place]).any():
                proven[index] = "." if point[place, proofs.argmax()] else ","
                continue
            if index not in doubts and ambiguous[place].any():
                row = int(ambiguous[place].argmax())
                cell = block[[PLACE, str(index)]].slice(row, 1)
                doubts[index] = _Doubt(cell, cells[place * len(block) + row][-4])
            small.update([index] * bool(is_small[place].any()))
            large.update([index] * bool(is_large[place].any()))
        if proven and doubts.keys() <= proven.keys():
            break
    counts = set(columns) if alike and small and not large else small - large
    usual = _usual(table, proven, doubts, counts)
    return {index: proven.get(index, usual) for index in columns}


def _usual(
    table: Table, proven: Mapping[int, str], doubts: Mapping[int, _Doubt], counts: set[int]
) -> str:
    """The mark of the columns that prove none. Among `counts`, 1,127 may follow on from 842."""
    marks = set(proven.values())
    if len(marks) == 1:
        table.facts[PROVEN] = (mark := marks.pop())
        return mark
    usual = "," if table.suggests_decimal_comma and doubts else "."
    for index, (row, mark) in doubts.items():
        if index not in proven and (marks or mark != usual or (mark == "," and index in counts)):
            raise table.refusal(
                row, 0, index, "may hold a decimal mark or a thousands separator: say which "
                "mark is decimal with --decimal . or --decimal ,"
            )  # fmt: skip
    return usual
