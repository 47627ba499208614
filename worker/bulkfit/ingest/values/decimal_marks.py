"""Decide whether the decimal mark of each column of numbers is a point or a comma."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from bulkfit.ingest.table import PLACE, Table
from bulkfit.ingest.values.cells import NUMBER
from bulkfit.ingest.values.numbers import strip_signs_and_flags

# The file property that holds the decimal mark, if the file's cells prove exactly one.
PROVEN_DECIMAL = "proven decimal"

# A cell such as 1,234, which is a different number with each decimal mark.
_AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_SMALL_INTEGER = r"^[+-]?[0-9]{1,3}$"
_LARGE_INTEGER = r"^[+-]?[1-9][0-9]{3,}$"


class _AmbiguousCell(NamedTuple):
    """A cell such as 1,234."""

    row: pl.DataFrame  # the cell and its place, for a message
    mark: str  # the point or comma in it


@dataclass
class _Evidence:
    """What the cells so far show about each column, by the column's index."""

    proven: dict[int, str] = field(default_factory=dict)  # the column's decimal mark
    ambiguous: dict[int, _AmbiguousCell] = field(default_factory=dict)  # its first ambiguous cell
    small_integers: set[int] = field(default_factory=set)  # columns with a cell such as 842
    large_integers: set[int] = field(default_factory=set)  # columns with a cell such as 1127

    def observe(self, block: pl.DataFrame, columns: Sequence[int]) -> None:
        """Add what these columns of text show in one block."""
        cells = strip_signs_and_flags(pl.concat(block[str(index)] for index in columns))

        def match(pattern: str) -> np.ndarray:
            """Return which cells match, as an array of columns × rows."""
            return cells.str.contains(pattern).fill_null(False).to_numpy().reshape(len(columns), -1)

        fits_point, fits_comma = match(NUMBER["."]), match(NUMBER[","])
        is_ambiguous = match(_AMBIGUOUS)
        is_small, is_large = match(_SMALL_INTEGER), match(_LARGE_INTEGER)
        for position, index in enumerate(columns):
            is_proof = fits_point[position] != fits_comma[position]
            if is_proof.any():
                self.proven[index] = "." if fits_point[position, is_proof.argmax()] else ","
                continue
            if index not in self.ambiguous and is_ambiguous[position].any():
                row = int(is_ambiguous[position].argmax())
                mark = cells[position * len(block) + row][-4]  # three digits follow it
                self.ambiguous[index] = _AmbiguousCell(
                    block[[PLACE, str(index)]].slice(row, 1), mark
                )
            if is_small[position].any():
                self.small_integers.add(index)
            if is_large[position].any():
                self.large_integers.add(index)


def find_decimal_marks(
    table: Table,
    columns: Sequence[int],
    blocks: Iterable[pl.DataFrame],
    are_one_quantity: bool = False,
) -> dict[int, str]:
    """Return the decimal mark of each column, by its index, reading only as far as that takes.

    A cell such as 0,5 or 1,234.5 proves its column's mark, and a column without proof follows the
    others. If a cell such as 1,234 remains ambiguous, this raises InputError. A cell further down
    that contradicts the decision is refused when it is parsed.

    `are_one_quantity` says that the columns hold values of the same quantity, as in the rows
    layout. The integers in one of them then count as evidence for all.
    """
    evidence = _Evidence()
    for block in blocks:
        unproven = [
            index
            for index in columns
            if index not in evidence.proven and block[str(index)].dtype == pl.String
        ]
        if not unproven or block.is_empty():
            continue
        evidence.observe(block, unproven)
        if evidence.proven and evidence.ambiguous.keys() <= evidence.proven.keys():
            break
    # Beside 842, the cell 1,127 may well be an integer. Beside 1127, which shows that thousands
    # are not separated, it is not.
    if are_one_quantity and evidence.small_integers and not evidence.large_integers:
        integer_columns = set(columns)
    else:
        integer_columns = evidence.small_integers - evidence.large_integers
    default = _choose_default_mark(table, evidence, integer_columns)
    return {index: evidence.proven.get(index, default) for index in columns}


def _choose_default_mark(table: Table, evidence: _Evidence, integer_columns: set[int]) -> str:
    """Return the mark of the columns that prove none, or refuse a cell that stays ambiguous.

    `integer_columns` are those in which a cell such as 1,127 may be an integer.
    """
    proven_marks = set(evidence.proven.values())
    if len(proven_marks) == 1:
        (mark,) = proven_marks
        table.properties[PROVEN_DECIMAL] = mark
        return mark
    columns_disagree = len(proven_marks) > 1
    default = "," if table.suggests_decimal_comma and evidence.ambiguous else "."
    for index, cell in evidence.ambiguous.items():
        if index in evidence.proven:
            continue
        may_be_integer = cell.mark == "," and index in integer_columns
        if columns_disagree or cell.mark != default or may_be_integer:
            fault = (
                "may hold a decimal mark or a thousands separator: say which mark is decimal "
                "with --decimal . or --decimal ,"
            )
            raise table.make_refusal(cell.row, 0, index, fault)
    return default
