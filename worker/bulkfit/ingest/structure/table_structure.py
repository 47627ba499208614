"""The columns and the header of a table, as inferred from its first rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

from bulkfit.ingest.structure.row_cells import (
    cell_at,
    classify_with_options,
    filled_width,
    has_comment_mark,
)
from bulkfit.ingest.table import Column, Row
from bulkfit.ingest.values.cells import CellKind, classify_cell, normalize_name
from bulkfit.spec import ReadOptions

_HORIZONTAL_LINE = re.compile(r"[-=_+ ]*[-=_]{4}[-=_+ ]*")


class RowRole(Enum):
    """The part that a row plays in its table."""

    TITLE = "title"  # any line above the header, including an instrument's settings
    HEADER = "header"
    UNITS = "units"  # any line between the header and the data
    DATA = "data"
    COMMENT = "comment"
    BLANK = "blank"
    FOOTER = "footer"  # a row below the data, or a total among the data


@dataclass(frozen=True)
class TableStructure:
    """All that is needed to read the data of a table, once its top has been analysed."""

    columns: list[Column]
    top_rows: list[tuple[RowRole, Row]]  # the rows above the data, without the empty ones
    first_row: Row  # the first row of data
    width: int  # the cells in a typical row, with the empty ones that trailing delimiters make
    min_width: int  # the cells that a row must have if spaces separate them; otherwise 0
    delimiter: str | None  # None in a sheet, where a cell cannot shift into another column
    options: ReadOptions
    missing_marker: str | None  # the text, such as NA, of a missing number in the first rows

    @cached_property
    def header(self) -> Row | None:
        """The row that names the columns, if there is one."""
        return next((row for role, row in self.top_rows if role is RowRole.HEADER), None)

    @cached_property
    def value_columns(self) -> list[int]:
        """The indices of the columns of numbers, dates and durations, other than keys."""
        return [
            index
            for index, column in enumerate(self.columns)
            if column.kind.is_value and index not in self.key_columns
        ]

    @cached_property
    def key_columns(self) -> list[int]:
        """The indices of the columns that name a series.

        These are the --by columns. The rows layout falls back on the first column, unless that
        column's name is itself a value of x.
        """
        if indices := self._find_columns(self.options.by):
            return indices
        if self.options.layout == "rows" and not classify_cell(self.columns[0].name).is_value:
            return [0]
        return []

    @cached_property
    def x_column(self) -> int:
        """The index of the column of x, as far as it is known before columns are selected."""
        if indices := self._find_columns([self.options.x or "x"]):
            return indices[0]
        return self.value_columns[0] if self.value_columns else 0

    def _find_columns(self, names: Sequence[str]) -> list[int]:
        """Return the indices of the columns that have one of these names or 1-based positions."""
        wanted = set(map(normalize_name, names))
        if not wanted:
            return []
        return [
            index
            for index, column in enumerate(self.columns)
            if wanted & {str(index + 1), *map(normalize_name, (column.name, *column.aliases))}
        ]

    def classify(self, cell: str) -> CellKind:
        """Return what a cell of this table holds."""
        return classify_with_options(cell, self.options)

    def is_comment(self, cells: Sequence[str]) -> bool:
        """Tell whether a row below the header is a comment or a horizontal line.

        A leading ``#`` alone does not decide it, unless --comment is given::

            id,t,v
            #7,1,2       <- data, with the key #7
            # paused     <- a comment
            --------     <- a horizontal line
        """
        if not has_comment_mark(cells, self.options):
            return self._is_horizontal_line(cells)
        if self.options.comment is not None or len(cells) < 2:
            return True
        if filled_width(cells) == 1 and cells[0].lstrip().startswith("# "):
            return True
        return not self._could_be_data(cells)

    def _could_be_data(self, cells: Sequence[str]) -> bool:
        """Tell whether a row that starts with ``#`` fits the columns all the same."""
        if filled_width(cells) > len(self.columns):
            return False
        # In a column of values, only a spreadsheet's error such as #N/A can start with #.
        if 0 in self.value_columns and self.classify(cells[0]) is not CellKind.MISSING:
            return False
        kinds = {self.classify(cell_at(cells, index)) for index in self.value_columns if index}
        has_every_cell = len(cells) >= len(self.columns)
        return any(kind.is_value for kind in kinds) or (
            has_every_cell and CellKind.TEXT not in kinds
        )

    def _is_horizontal_line(self, cells: Sequence[str]) -> bool:
        """Tell whether a row is a line such as ``+----+``, and not dashes for missing numbers."""
        if cells[0][-1:].isalnum() or not _HORIZONTAL_LINE.fullmatch("".join(cells)):
            return False
        return CellKind.TEXT in map(self.classify, cells)
