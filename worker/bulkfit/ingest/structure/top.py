"""Infer a table's structure from the first rows of a text file or a sheet.

The top of a table is everything above its data: titles, settings, comments, the header and
units. `TopAnalyzer.infer_structure` finds the header, then the first row of data, and then the
columns.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

from bulkfit.errors import InputError
from bulkfit.ingest.structure import column_names
from bulkfit.ingest.structure.data_start import find_data
from bulkfit.ingest.structure.header import (
    REMARK_COLUMN,
    find_requested_header,
    is_units,
    strip_comment_mark,
)
from bulkfit.ingest.structure.header_guessing import MAX_HEADER_SPREAD, guess_header
from bulkfit.ingest.structure.row_cells import (
    SPACE,
    cell_at,
    classify_with_options,
    count_values,
    filled_width,
    has_comment_mark,
    is_certain_comment,
    row_text,
)
from bulkfit.ingest.structure.sample import DataSample, choose_sample
from bulkfit.ingest.structure.table_structure import RowRole, TableStructure
from bulkfit.ingest.table import Column, Guesses, Row, check_width, quote_text
from bulkfit.ingest.values.cells import CellKind
from bulkfit.spec import ReadOptions

HEAD_ROWS = 1000  # how many of the first rows are analysed
LONG_HEAD_ROWS = 20_000  # how many are analysed if the HEAD_ROWS do not reach a table

_OPTIONAL_COLUMN = re.compile(rf"{REMARK_COLUMN.pattern}|flags?|events?|status", re.IGNORECASE)


@dataclass
class TopAnalyzer:
    """Infers a table's structure, and collects the guesses and the notes that go with it."""

    options: ReadOptions
    delimiter: str | None  # None in a sheet
    place: str  # what a message calls a row: "line" or "row"
    guesses: Guesses = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def infer_structure(self, head: Sequence[Row], by_names: bool = True) -> TableStructure:
        """Return the structure of a table that starts within `head`, the first rows of a file.

        With `by_names`, the first table that has the requested columns is preferred. Otherwise the
        first table is taken.
        """
        rows = _keep_filled_rows(head)
        requested_header = find_requested_header(rows, self.options)
        header = self._guess_header(rows) if requested_header is None else requested_header
        first_row, sample = find_data(rows, header, self.delimiter, self.options)

        is_line_given = self.options.header_line is not None or self.options.data_line is not None
        if not is_line_given and not (by_names and requested_header):
            above = [row for row in rows if row.line < (header or first_row).line]
            if earlier_table := _find_earlier_table(above, self.options):
                return self.infer_structure(earlier_table, by_names=by_names)
        return self._build_structure(rows, header, first_row, sample)

    def _guess_header(self, rows: Sequence[Row]) -> Row | None:
        """Return the likely header, unless ``--header-line 0`` says that there is none."""
        if self.options.header_line == 0:
            return None
        data_line = self.options.data_line or 0
        sample = choose_sample([row for row in rows if row.line >= data_line], self.options)
        header = guess_header(rows, sample)
        if header is None:
            return None
        if data_line:  # a row that the user calls data cannot be the header
            return header if header.line < data_line else None
        # The sample comes from the last rows, so this may be a repeat of the header above them.
        return next(row for row in rows if row.cells == header.cells)

    def _build_structure(
        self, rows: Sequence[Row], header: Row | None, first_row: Row, sample: DataSample
    ) -> TableStructure:
        """Name the columns, record the guesses and notes, and return the structure."""
        top_rows = [
            (self._assign_role(row, header), row) for row in rows if row.line < first_row.line
        ]
        if header is None:
            count = max(filled_width(row.cells) for row in sample.rows or rows)
            columns = column_names.number_columns(sample, count)
        else:
            name_rows = [row for role, row in top_rows if _is_name_row(role, row, header, sample)]
            columns = column_names.name_columns(
                header, name_rows, sample, self.delimiter, self.notes
            )
        if self.options.header_line is None:
            self._record_header_line(top_rows, first_row)
        if self.options.data_line is None:
            self._record_data_line(top_rows, first_row)
        return TableStructure(
            columns=columns,
            top_rows=top_rows,
            first_row=first_row,
            width=max(sample.width or len(first_row.cells), len(columns)),
            min_width=_count_required_cells(columns, sample) if self.delimiter == SPACE else 0,
            delimiter=self.delimiter,
            options=self.options,
            missing_marker=sample.find_missing_marker(),
        )

    def _assign_role(self, row: Row, header: Row | None) -> RowRole:
        """Return the role of a row above the data."""
        if row is header:
            return RowRole.HEADER
        if has_comment_mark(row.cells, self.options):
            return RowRole.COMMENT
        return RowRole.UNITS if header and row.line > header.line else RowRole.TITLE

    def _record_header_line(self, top_rows: Sequence[tuple[RowRole, Row]], first_row: Row) -> None:
        """Record the guess of --header-line, and note the first title that could be data."""
        line = next((row.line for role, row in top_rows if role is RowRole.HEADER), 0)
        self.guesses["header-line"] = str(line)
        if self.options.data_line:
            return
        for role, row in top_rows:
            if role is RowRole.TITLE and _could_be_data(row, first_row, self.options):
                self.notes.append(
                    f"Numbers above the table were passed over, from {self.place} "
                    f"{row.line}: {quote_text(row_text(row))}."
                )
                return

    def _record_data_line(self, top_rows: Sequence[tuple[RowRole, Row]], first_row: Row) -> None:
        """Record the guess of --data-line, and note each skipped row that is not plainly units."""
        self.guesses["data-line"] = str(first_row.line)
        for role, row in top_rows:
            if role is RowRole.UNITS and filled_width(row.cells) > 1 and not is_units(row.cells):
                self.notes.append(
                    f"{self.place.capitalize()} {row.line} was taken for part of the header: "
                    f"{quote_text(row_text(row))}. If it is data, give --data-line {row.line}."
                )


def _keep_filled_rows(head: Sequence[Row]) -> list[Row]:
    """Drop empty rows and Excel's ``sep=;`` line. Refuse a table that is empty or too wide."""
    rows = [
        row
        for row in head
        if filled_width(row.cells)
        and not (row.line == 1 and row.cells[0].lower().startswith("sep="))
    ]
    if not rows:
        raise InputError("it is empty: check that the export finished")
    check_width(max(filled_width(row.cells) for row in rows))
    return rows


def _find_earlier_table(rows: Sequence[Row], options: ReadOptions) -> list[Row]:
    """Return the rows down to the end of the first table among them, or none if there is no table.

    A guess starts from the last rows of the head, so it may have found a later table::

        t,v
        1,2.5
        2,4        <- the end of the first table
        a,b,c,d    <- the header that was guessed
        1,5,0,7
        2,6,0,8
    """

    def is_data(row: Row) -> bool:
        return count_values(row, options) > 1 and not is_certain_comment(row, options)

    header = None
    for is_data_group, grouped in groupby(rows, is_data):
        group = list(grouped)
        if not is_data_group:
            header = None if count_values(group[-1], options) else group[-1]
        elif header and _is_table(header, group, options):
            return [row for row in rows if row.line <= group[-1].line]
    return []


def _is_table(header: Row, data: Sequence[Row], options: ReadOptions) -> bool:
    """Tell whether a row of words and the rows of values below it have one width, as a table does.

    Two rows of values are enough. It takes three if they start with a word, because settings such
    as ``Range,0,10`` do so too.
    """
    min_rows = 2 if classify_with_options(data[0].cells[0], options).is_value else 3
    first_rows, width = data[:3], filled_width(data[0].cells)
    if len(data) < min_rows or any(filled_width(row.cells) != width for row in first_rows):
        return False
    return filled_width(strip_comment_mark(header, DataSample(first_rows, options))) == width


def _is_name_row(role: RowRole, row: Row, header: Row, sample: DataSample) -> bool:
    """Tell whether a row helps to name the columns: the header, or text next to it.

    Here all three rows of text help::

        first,,second,
        time,level,time,level    <- the header
        s,mm,s,mm
        1,2,4,5
        2,3,6,9
    """
    is_just_above = role is RowRole.TITLE and row.line >= header.line - MAX_HEADER_SPREAD
    return row is header or ((role is RowRole.UNITS or is_just_above) and sample.is_text(row))


def _could_be_data(title: Row, first_row: Row, options: ReadOptions) -> bool:
    """Tell whether a title has several values, and starts with one or resembles the data.

    With ``--x t --y v``::

        0,1.5    <- could be data
        t,v
        1,2.5
        2,4
    """

    def classify_cells(row: Row) -> list[CellKind]:
        return [
            classify_with_options(text, options) for text in row.cells[: filled_width(row.cells)]
        ]

    if count_values(title, options) < 2:
        return False
    starts_with_value = classify_with_options(title.cells[0], options).is_value
    return starts_with_value or classify_cells(title) == classify_cells(first_row)


def _count_required_cells(columns: Sequence[Column], sample: DataSample) -> int:
    """Return how many cells a row must have, if spaces separate them.

    Spaces do not show which cell is missing. A row may therefore omit only last columns of free
    text, since no number can then land in the wrong column. Here it must have two cells::

        t v note
        1 2.5
        2 4 windy
        3 7
    """
    count = len(columns)
    while count > 1 and _is_free_text(columns[count - 1], count - 1, sample):
        count -= 1
    return count


def _is_free_text(column: Column, index: int, sample: DataSample) -> bool:
    """Tell whether a column holds only words, or is empty so far and named like ``notes``."""
    if column.kind.is_value:
        return False
    kinds = {
        classify_with_options(cell_at(row.cells, index), sample.options) for row in sample.rows
    }
    kinds.discard(CellKind.EMPTY)
    return kinds == {CellKind.TEXT} if kinds else bool(_OPTIONAL_COLUMN.fullmatch(column.name))
