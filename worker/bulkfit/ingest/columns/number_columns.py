"""Parse a table's numeric columns block by block, and turn bad cells into refusals and notes.

`values.numbers` converts the cells. This module adds what needs the table: where a cell is, and
the rule that a column has the same unit sign, such as $ or %, from top to bottom.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import polars as pl

from bulkfit.ingest.table import Table, quote_text
from bulkfit.ingest.values.cells import BOUND
from bulkfit.ingest.values.numbers import BOOLEAN_SIGN, parse_numbers
from bulkfit.spec import ReadOptions

# The file property that maps a column's index, as text, to its unit sign.
_SIGNS = "signs"
_COMMA_OR_TWO_POINTS = r",|[0-9]\.[0-9]{3}\."
_SAMPLE_ROWS = 100
_MAX_COLUMNS_NOTED = 10  # with more numeric columns, a sign gets one note for all of them


class DecimalMarkInDoubt(Exception):
    """A number has a comma or two points, though the decimal mark was assumed to be a point.

    The caller must find the decimal marks, and read the file again.
    """


@dataclass
class NumberColumnParser:
    """Parses the numeric columns of one table, block after block."""

    table: Table
    decimal_marks: Mapping[int, str]  # the decimal mark of each column, by its index
    options: ReadOptions
    are_marks_assumed: bool = False  # if true, a cell may raise DecimalMarkInDoubt
    x_column: int | None = None  # a bad cell in this column gets advice about dates
    # The columns that have had a number other than zero without a unit sign.
    _signless_columns: set[int] = field(default_factory=set)
    _noted_changes: set[str] = field(default_factory=set)

    def parse(self, block: pl.DataFrame, columns: Sequence[int]) -> np.ndarray:
        """Return the values of these columns, as an array of columns × rows with NaN if missing."""
        if not columns:
            return np.empty((0, len(block)))
        cells = block[list(map(str, columns))]
        dtypes = cells.dtypes
        if not self.options.missing and all(isinstance(dtype, pl.Float64) for dtype in dtypes):
            values = cells.to_numpy().T
            self._check_signs(block, columns, values, signs=None)
            return values

        # There may be thousands of columns, so neighbours of one mark and type are parsed as one.
        def get_mark_and_type(position: int) -> tuple[str, pl.DataType]:
            return self.decimal_marks[columns[position]], dtypes[position]

        cell_columns, arrays = cells.get_columns(), []
        for (mark, _), group in groupby(range(len(columns)), get_mark_and_type):
            positions = list(group)
            neighbours = slice(positions[0], positions[-1] + 1)
            stacked = pl.concat(cell_columns[neighbours])
            arrays.append(self._parse_stacked(block, columns[neighbours], stacked, mark))
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)

    def _parse_stacked(
        self, block: pl.DataFrame, columns: Sequence[int], cells: pl.Series, mark: str
    ) -> np.ndarray:
        """Parse `cells`, which are these columns end to end, into an array of columns × rows."""
        may_be_in_doubt = self.are_marks_assumed and cells.dtype == pl.String
        if may_be_in_doubt and cells.str.contains(_COMMA_OR_TWO_POINTS).any():
            raise DecimalMarkInDoubt
        parsed = parse_numbers(
            cells, mark, self.options.missing, ignore_flags=bool(self.options.ignore_flags)
        )
        if parsed.first_unreadable is not None:
            position, row = divmod(parsed.first_unreadable, len(block))
            cell = cells.slice(parsed.first_unreadable, 1)
            fault = self._explain_failure(cell, mark, columns[position])
            raise self.table.make_refusal(block, row, columns[position], fault)
        for first_cell, change in (
            (parsed.first_flagged, "Flags after numbers were dropped"),
            (parsed.first_rounded, "Whole numbers beyond 2^53 were rounded to the nearest float64"),
        ):
            if first_cell is not None and change not in self._noted_changes:
                self._noted_changes.add(change)
                position, row = divmod(first_cell, len(block))
                example = self.table.describe_cell(block, row, columns[position])
                self.table.add_note(f"{change}, as in {example}.")
        values = parsed.values.reshape(len(columns), -1)
        self._check_signs(block, columns, values, parsed.signs)
        return values

    def _explain_failure(self, cell: pl.Series, mark: str, column: int) -> str:
        """Say why a single cell is not a number, and what to do."""
        other_mark = "," if mark == "." else "."
        if parse_numbers(cell, other_mark).first_unreadable is None:
            return f"is not a number with the decimal mark '{mark}': mend it, or give --decimal"
        unflagged = parse_numbers(cell, mark, self.options.missing, ignore_flags=True)
        if unflagged.first_unreadable is None:
            return "has a flag after the number: give --ignore-flags to drop such flags"
        text = cell[0].strip() if cell.dtype == pl.String else ""
        if re.match(BOUND, text):
            advice = f"leave such cells out with --missing {quote_text(text)}"
            return f"is a limit, not a number: put a number in its place, or {advice}"
        if column == self.x_column:
            advice = "--missing or --date-format, or --data-line or --footer-lines if it is no data"
            return f"is not a number or a date: mend it, or give {advice}"
        return "is not a number: mend it, or give it as --missing if it marks a missing value"

    def _check_signs(
        self,
        block: pl.DataFrame,
        columns: Sequence[int],
        values: np.ndarray,
        signs: pl.Series | None,
    ) -> None:
        """Refuse a column unless all its numbers have the same unit sign, or none has any.

        `signs` has the sign of each cell, for the columns end to end, or is None if no cell has
        one. A zero needs no sign, because it is the same in any unit.
        """
        if signs is None and not self.table.properties.get(_SIGNS):
            self._record_signless_columns(columns, values)
            return
        for position, column in enumerate(columns):
            if signs is None:
                cell_signs = pl.repeat("", len(block), eager=True)
            else:
                cell_signs = signs.slice(position * len(block), len(block)).fill_null("")
            self._check_column_signs(block, column, values[position], cell_signs)

    def _record_signless_columns(self, columns: Sequence[int], values: np.ndarray) -> None:
        """Remember which of these columns, all without signs, hold a number other than zero."""
        for sample in (values[:, :_SAMPLE_ROWS], values):  # the first rows nearly always suffice
            if not self._signless_columns.issuperset(columns):
                has_nonzero = (np.isfinite(sample) & (sample != 0)).any(axis=1)
                self._signless_columns.update(np.asarray(columns)[has_nonzero].tolist())

    def _check_column_signs(
        self, block: pl.DataFrame, column: int, values: np.ndarray, cell_signs: pl.Series
    ) -> None:
        """Check a column's signs against its first sign, and record that sign. "" means no sign."""
        shows_unit = pl.Series(np.isfinite(values)) & (pl.Series(values != 0) | (cell_signs != ""))
        if not shows_unit.any():
            return
        known_signs: dict[str, str] = self.table.properties.get(_SIGNS, {})
        if column in self._signless_columns:
            sign = ""
        else:
            sign = known_signs.get(str(column), cell_signs.filter(shows_unit)[0])
        if (differs := shows_unit & (cell_signs != sign)).any():
            fault = f"follows cells that are {_describe_unit(sign)}"
            advice = "write the whole column in one unit"
            raise self.table.make_refusal(
                block, differs.arg_true()[0], column, f"{fault}: {advice}"
            )
        if not sign:
            self._signless_columns.add(column)
        elif str(column) not in known_signs:
            self._note_dropped_sign(column, sign, is_new=sign not in known_signs.values())
            self.table.properties[_SIGNS] = known_signs | {str(column): sign}

    def _note_dropped_sign(self, column: int, sign: str, is_new: bool) -> None:
        """Tell the user that a sign was dropped. `is_new` means that no other column had it."""
        notes_each_column = len(self.decimal_marks) <= _MAX_COLUMNS_NOTED
        if sign == BOOLEAN_SIGN or not (is_new or notes_each_column):
            return
        name = quote_text(self.table.columns[column].name)
        where = f"column {name}" if notes_each_column else f"columns such as {name}"
        self.table.add_note(
            f"The sign {sign} was dropped from {where}; the numbers are as written."
        )


def _describe_unit(sign: str) -> str:
    """Describe the cells that have this unit sign, for a message."""
    if sign == BOOLEAN_SIGN:
        return sign
    return f"in {sign}" if sign else "plain numbers"
