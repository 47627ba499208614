"""Separate the rows of data from the comments, totals and headers among them.

Most rows are plainly data. Any other row is kept pending until the next row of data, which shows
whether it was a comment, a repeat of the header, the top of another table, or a flaw in the data.
A flawed row is passed on as data, so that parsing refuses it and names its line.

The *top* of a table is the rows above its data. A *value* is a number, a date or a duration.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from bulkfit.ingest.structure import table_breaks
from bulkfit.ingest.structure.row_cells import SPACE, cell_at, filled_width, row_text
from bulkfit.ingest.structure.table_structure import RowRole, TableStructure
from bulkfit.ingest.table import Row, quote_text
from bulkfit.ingest.values.cells import SUBTOTAL, TOTAL, CellKind

_TOTAL = re.compile(rf"{TOTAL}:?", re.IGNORECASE)
_MAX_PENDING_ROWS = 20_000
_CHECKED_NAMES = 50  # this many names are checked to see whether the header holds values


class AnotherTable(Exception):
    """Raised when a second table starts among the rows of the first."""

    def __init__(self, line: int) -> None:
        self.line = line  # the first line of the second table's title or header


@dataclass
class BodyFilter:
    """Takes the rows below a table's top in order, and lets the data through."""

    structure: TableStructure
    place: str  # what a message calls a row: "line" or "row"
    notes: list[str]  # new notes are appended to this list
    ends_at_blank: bool = False  # whether an empty line ends the table, if x restarts below it
    last_row: Row | None = None  # the latest row of data
    pending: list[tuple[RowRole, Row]] = field(default_factory=list)  # the rows since `last_row`
    # True as long as no row has needed a note, or the rows above it to be understood. A split does
    # not see those rows, so a split's result is valid only while this is true.
    is_plain: bool = True
    _is_after_blank: bool = False  # whether an empty line has come since `last_row`
    _noted_events: set[str] = field(default_factory=set)

    def filter_rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows of data, and raise `AnotherTable` where the table ends.

        Call it again with the following rows, and call `flush_pending` after the last.
        """
        for row in rows:
            role = self._assign_role(row)
            if role is RowRole.BLANK:
                self._is_after_blank = True
            elif role is not RowRole.DATA:
                self.is_plain = False
                self.pending.append((role, row))
                if len(self.pending) > _MAX_PENDING_ROWS:
                    yield from self.flush_pending()
            else:
                if self.pending:
                    yield from self._resolve_pending(row)
                elif self._is_after_blank:
                    self._check_restart(row)
                self.last_row, self._is_after_blank = row, False
                yield row

    def flush_pending(self) -> Iterator[Row]:
        """Yield the pending rows as flawed data, except comments, totals and repeated headers.

        The footer is removed before rows come here, so no pending row is part of it.
        """
        for role, row in self._take_pending():
            if role is not RowRole.COMMENT and not self._is_header_text(row):
                yield row

    def add_note(self, event: str, row: Row) -> None:
        """Tell the user of an event, with its row. Only the first of each kind is reported."""
        self.is_plain = False
        if event not in self._noted_events:
            self._noted_events.add(event)
            note = f"{event}; first at {self.place} {row.line}: {quote_text(row_text(row))}."
            if note not in self.notes:
                self.notes.append(note)

    @cached_property
    def has_values_as_names(self) -> bool:
        """Whether the header holds values, as in the rows layout, so that it looks like data."""
        structure = self.structure
        indices = structure.value_columns[:_CHECKED_NAMES]
        return any(
            structure.classify(structure.columns[i].header_cell or "").is_value for i in indices
        )

    @cached_property
    def _top_texts(self) -> set[str]:
        """The text of each row above the data, and of an empty comment. Each may come again."""
        return {row_text(row) for _, row in self.structure.top_rows} | {"#"}

    def _assign_role(self, row: Row) -> RowRole:
        """Return the role that a row appears to have, before the rows below it are known."""
        structure, cells = self.structure, row.cells
        if not (width := filled_width(cells)):
            return RowRole.BLANK
        if structure.is_comment(cells):
            return RowRole.COMMENT
        if self.has_values_as_names and self._is_header_of_values(row):
            return RowRole.HEADER
        is_spaced = structure.delimiter == SPACE
        if width > 1 and not is_spaced and _starts_like_number(cell_at(cells, structure.x_column)):
            return RowRole.DATA  # the common case
        if self._is_total(cells):
            return RowRole.FOOTER
        if width == 1:
            return RowRole.TITLE if self._is_lone_title(cells[0]) else RowRole.DATA
        if is_spaced and self._is_text_cut_at_spaces(cells):
            has_value = any(structure.classify(text).is_value for text in cells)
            return RowRole.TITLE if has_value else RowRole.HEADER
        return self._assign_role_by_values(row)

    def _assign_role_by_values(self, row: Row) -> RowRole:
        """Return the role of a row by what it holds in the value columns.

        For example::

            t,v
            1,2.5
            Sample,2    <- a title: a word for x in the first column, and then a value
            t,v         <- a header: words and no value
            NA,5        <- data
        """
        structure = self.structure
        has_text = False
        for index in structure.value_columns:
            kind = structure.classify(cell_at(row.cells, index))
            if kind.is_value:
                is_setting = (
                    has_text and structure.x_column == 0 and index == structure.value_columns[1]
                )
                return RowRole.TITLE if is_setting else RowRole.DATA
            has_text = has_text or kind is CellKind.TEXT
        # Dashes look like missing numbers, but may be the underline of a repeated header.
        repeats_top = bool(self.pending) and row_text(row) in self._top_texts
        return RowRole.HEADER if has_text or repeats_top else RowRole.DATA

    def _is_header_of_values(self, row: Row) -> bool:
        """Tell whether a row is another header, in a table whose header holds values.

        Such a row repeats the header's first cell. With ``--layout rows``::

            site,2020,2021
            mill,1,2
            site,2020,2021    <- a header
            farm,5,6
        """
        structure = self.structure
        assert structure.header
        corner = cell_at(structure.header.cells, 0)
        if cell_at(row.cells, 0) != corner:
            return False
        is_set_apart = self._is_after_blank or bool(self.pending)
        if not corner and is_set_apart and cell_at(structure.first_row.cells, 0):
            return True
        return structure.classify(corner) is CellKind.TEXT or self._is_header_text(row)

    def _is_header_text(self, row: Row) -> bool:
        """Tell whether a row has exactly the header's words."""
        header = self.structure.header
        return header is not None and row_text(row) == row_text(header)

    def _is_total(self, cells: list[str]) -> bool:
        """Tell whether a row has a word such as "Total" for its x, or in a key and no x.

        With ``--by k``::

            k,t,v
            a,1,2
            a,Total,2     <- a total
            b,1,5
            b Total,,5    <- a total
            c,1,7
        """
        structure = self.structure
        if structure.x_column not in structure.value_columns or structure.options.layout == "rows":
            return False
        if x := cell_at(cells, structure.x_column):
            return bool(_TOTAL.fullmatch(x))
        return any(re.search(SUBTOTAL, cell_at(cells, index)) for index in structure.key_columns)

    def _is_lone_title(self, text: str) -> bool:
        """Tell whether the only cell of a row is a title.

        A word is a title. So is a year or a date, if the table's own title is of that kind::

            2023
            t,v
            1,2.5

            2024    <- a title
            t,v
            1,5
        """
        structure = self.structure
        kind = structure.classify(text)
        if not kind.is_value:
            return kind is CellKind.TEXT
        titles = (row.cells[0] for _, row in structure.top_rows if filled_width(row.cells) == 1)
        is_set_apart = self._is_after_blank or kind is not structure.columns[0].kind
        return is_set_apart and kind in map(structure.classify, titles)

    def _is_text_cut_at_spaces(self, cells: list[str]) -> bool:
        """Tell whether a row is a title such as ``Scan 2``, which spaces have cut into cells.

        Such a row does not start like a number. It is too short, or has a word for its first value.
        """
        structure = self.structure
        if not structure.value_columns or _starts_like_number(cells[0]):
            return False
        if len(cells) < structure.min_width:
            return True
        return structure.classify(cell_at(cells, structure.value_columns[0])) is CellKind.TEXT

    def _check_restart(self, row: Row) -> None:
        """End the table, or add a note, if x restarts at this row below an empty line."""
        last_row = self.last_row or self.structure.first_row
        if not table_breaks.is_restart(self.structure, last_row, row):
            return
        if self.ends_at_blank:
            raise AnotherTable(row.line)
        self.add_note(
            f"After an empty {self.place} x starts again, and all was fitted as one, "
            "which --table all prevents",
            row,
        )

    def _take_pending(self) -> list[tuple[RowRole, Row]]:
        """Empty the list of pending rows, and return them. Totals are dropped with a note."""
        pending, self.pending = self.pending, []
        for role, row in pending:
            if role is RowRole.FOOTER:
                self.add_note("Totals among the data were passed over", row)
        return [(role, row) for role, row in pending if role is not RowRole.FOOTER]

    def _resolve_pending(self, next_row: Row) -> Iterator[Row]:
        """Decide what the pending rows are, now that `next_row` of data has come.

        If they only repeat the top, with its header, the table continues. If they start another
        table, raise `AnotherTable`. Otherwise drop the comments, and yield the rest as flawed data.
        """
        pending = self._take_pending()
        new_rows = [(role, row) for role, row in pending if row_text(row) not in self._top_texts]
        header = next((row for _, row in pending if self._is_header_text(row)), None)
        if header and not new_rows:
            event = "The header comes again, and the rows below it continue the table"
            self.add_note(event, header)
            return
        if self.last_row and (
            header
            or table_breaks.is_table_break(
                self.structure, self.last_row, new_rows, next_row, has_blank=self._is_after_blank
            )
        ):
            _, first_pending = pending[0]
            raise AnotherTable(first_pending.line)
        for role, row in pending:
            if role is not RowRole.COMMENT:
                yield row
            elif self.structure.options.comment is None:
                self.add_note("Comments among the data were passed over", row)


def _starts_like_number(text: str) -> bool:
    """Tell whether a cell starts with a digit, after any sign or decimal point."""
    return text.lstrip("+-.")[:1].isdigit()
