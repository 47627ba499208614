"""Read one sheet of an xlsx, xls or ods workbook as a table.

The cells are turned into text, so that the rules for text files find the header and the footer.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple

import polars as pl
from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetVisibleEnum

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import limits
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.formats import sheet_xml
from bulkfit.ingest.formats.sheet_xml import MergedRange, SheetDetails
from bulkfit.ingest.structure import footer, sections
from bulkfit.ingest.structure.body import AnotherTable, BodyFilter
from bulkfit.ingest.structure.row_by_row import build_frame
from bulkfit.ingest.structure.row_cells import filled_width
from bulkfit.ingest.structure.sections import Section
from bulkfit.ingest.structure.table_structure import TableStructure
from bulkfit.ingest.structure.top import HEAD_ROWS, TopAnalyzer
from bulkfit.ingest.table import PLACE, Column, File, Guesses, Row, Table, quote_text
from bulkfit.spec import ReadOptions

_BLOCK_CELLS = 500_000  # about how many cells go into one block


def open_table(
    file: File, options: ReadOptions, format_name: str, section: Section | None
) -> Table:
    """Load a sheet, infer its structure, and return its table.

    `section` gives the rows of the table. Without it, the options choose the table. `format_name`
    is only recorded as a guess, since calamine detects the format by itself.
    """
    reader = SheetRowReader(file, options, format_name)
    if section is None:
        section = sections.select_section(reader, options)
    analyzer = TopAnalyzer(
        section.restrict_options(options),
        delimiter=None,
        place=reader.place,
        guesses=reader.guesses,
    )
    structure = sections.infer_section_structure(reader, section, analyzer)
    data_section = Section(structure.first_row.line, section.last)
    max_rows = max(footer.TAIL_ROWS, _BLOCK_CELLS // structure.width)

    def read_blocks(
        used_columns: Sequence[int], float_columns: Collection[int], _decimal_mark: str
    ) -> Iterator[pl.DataFrame]:
        """Yield the rows of data in blocks, as `ReadBlocks` describes."""
        row_filter = BodyFilter(structure, reader.place, analyzer.notes)
        rows = _drop_footer(reader.read_rows(data_section), structure, reader.guesses)
        data = row_filter.filter_rows(rows)
        try:
            while True:
                block_rows = list(islice(data, max_rows))
                if not block_rows:  # the sheet has ended, but the filter may still hold rows
                    block_rows = list(row_filter.flush_pending())
                if not block_rows:
                    break
                for row in block_rows:
                    _remove_decimal_marks(row, float_columns)
                block = build_frame(block_rows, row_filter, used_columns)
                reader.check_formulas(block[PLACE], used_columns, structure.columns)
                yield block
        except AnotherTable as next_table:
            raise sections.make_several_tables_error(reader, options, next_table.line) from None

    return Table(structure.columns, read_blocks, reader.place, reader.guesses, notes=analyzer.notes)


class _FloatText(str):
    """The text of a cell that the sheet stores as a float, and not as text."""

    __slots__ = ()


class _MergedValue(NamedTuple):
    """The value of a merged cell, and where it is to be repeated."""

    text: str
    columns: range
    bottom: int  # the index of its last row


class SheetRowReader:
    """The `RowReader` of a sheet. Its constructor chooses the sheet and loads it into memory."""

    place = "row"
    delimiter = None

    def __init__(self, file: File, options: ReadOptions, format_name: str) -> None:
        self.guesses: Guesses = {"input-format": format_name}
        with _refuse_damage(), file.open() as stream:
            details = sheet_xml.inspect_sheets(stream)
            stream.seek(0)
            book = CalamineWorkbook.from_filelike(stream)
            self._sheet = _choose_sheet(book, options.sheet, self.guesses)
            self._details = details.get(self._sheet.name, SheetDetails())
            self._merged_ranges = sorted(self._details.merged_ranges or _list_merged(self._sheet))
        # calamine leaves out the empty columns on the left. This is their number.
        self._margin = (self._sheet.start or (0, 0))[1]
        if self._sheet.total_height * self._sheet.total_width > limits.WORKBOOK_CELLS:
            raise sheet_xml.make_size_error()

    def read_head(self, section: Section, options: ReadOptions) -> list[Row]:
        """Return enough of a section's first rows to infer its structure, without empty ones."""
        skipped = options.data_line or options.header_line or 0
        filled_rows = (row for row in self.read_rows(section) if filled_width(row.cells))
        return list(islice(filled_rows, HEAD_ROWS + skipped))

    def read_rows(self, section: Section) -> Iterator[Row]:
        """Yield the rows of a section, with a merged cell's value in each cell that it covers."""
        if self._sheet.start is None:
            return
        upcoming = self._merged_ranges[::-1]  # a stack, with the topmost range last
        active: list[_MergedValue] = []
        with _refuse_damage():
            for index, values in enumerate(islice(self._sheet.iter_rows(), section.last)):
                is_in_section = index + 1 >= section.first
                if not (is_in_section or upcoming or active):
                    continue
                cells = list(map(_format_cell, values))
                if upcoming:
                    active += self._pop_merged_values(upcoming, index, cells)
                for text, columns, _ in active:
                    cells[columns.start : columns.stop] = [text] * len(columns)
                active = [merged for merged in active if merged.bottom > index]
                if is_in_section:
                    yield Row(index + 1, cells)

    def _pop_merged_values(
        self, upcoming: list[MergedRange], row_index: int, cells: list[str]
    ) -> list[_MergedValue]:
        """Remove the ranges that start in this row from `upcoming`, and return their values.

        A cell that is alone in its row and spans several columns is a title or a remark, and is
        not repeated.
        """
        is_alone = sum(map(bool, cells)) == 1
        values = []
        while upcoming and upcoming[-1].top <= row_index:
            merged = upcoming.pop()
            left, right = merged.left - self._margin, merged.right - self._margin
            if 0 <= left < len(cells) and not (is_alone and right > left):
                columns = range(left, min(right + 1, len(cells)))
                values.append(_MergedValue(cells[left], columns, merged.bottom))
        return values

    def check_formulas(
        self, row_numbers: pl.Series, used_columns: Sequence[int], columns: Sequence[Column]
    ) -> None:
        """Refuse the sheet if a used column has a formula with no result in one of these rows."""
        for index in used_columns:
            uncalculated = self._details.uncalculated_rows.get(index + self._margin)
            if not uncalculated:
                continue
            affected = row_numbers.filter(row_numbers.is_in(uncalculated))
            if len(affected):
                raise InputError(
                    f"row {affected[0]}, column {quote_text(columns[index].name)}: its formula was "
                    "never calculated: open the workbook in a spreadsheet program, recalculate "
                    "it, and save it"
                )


@contextmanager
def _refuse_damage() -> Iterator[None]:
    """Turn the errors of the libraries that read a workbook into a refusal of the file."""
    try:
        yield
    except PasswordError:
        raise InputError("it is a workbook with a password: save it without one") from None
    except (KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is not an Exception
        raise_unless_fault_of_file(error)
        if "out of bounds" in str(error) and "TimeDelta" in str(error):
            raise InputError(
                "a cell that is formatted as a date lies beyond any calendar: format it as a number"
            ) from None
        raise InputError(
            f"it is a truncated or damaged workbook ({quote_text(str(error))}): "
            "save it again, as xlsx or CSV"
        ) from None


def _choose_sheet(book: CalamineWorkbook, wanted: str | None, guesses: Guesses) -> CalamineSheet:
    """Return the sheet that --sheet names, or else the first visible sheet with a table."""
    if wanted is None:
        for metadata in book.sheets_metadata:
            if metadata.visible != SheetVisibleEnum.Visible:
                continue
            sheet = book.get_sheet_by_name(metadata.name)
            if sheet.width > 1 and sheet.height > 1:
                guesses["sheet"] = sheet.name
                return sheet
        raise InputError("it is empty: none of its visible sheets holds a table")
    names = book.sheet_names
    by_position = {str(position): name for position, name in enumerate(names, start=1)}
    by_name = {name.casefold(): name for name in names}
    name = (by_position | by_name).get(wanted.casefold())
    if name is None:
        raise UsageError(
            f"it has no sheet {quote_text(wanted)}; it has {', '.join(map(quote_text, names))}"
        )
    return book.get_sheet_by_name(name)


def _list_merged(sheet: CalamineSheet) -> list[MergedRange]:
    """Return the merged cells that calamine knows of. calamine finds none in ods files."""
    return [MergedRange(*start, *end) for start, end in sheet.merged_cell_ranges or ()]


def _drop_footer(rows: Iterator[Row], structure: TableStructure, guesses: Guesses) -> Iterator[Row]:
    """Yield the rows above the footer, with only the first of consecutive empty rows."""
    tail: list[Row] = []  # held back, since any of these rows may prove to be in the footer
    for row in rows:
        is_filled = filled_width(row.cells) > 0
        if is_filled and len(tail) > 2 * footer.LONG_TAIL_ROWS:
            yield from tail[: -footer.LONG_TAIL_ROWS]
            tail = tail[-footer.LONG_TAIL_ROWS :]
        if is_filled or (tail and filled_width(tail[-1].cells)):
            tail.append(row)
    footer_line = footer.find_footer_line(lambda count: tail[-count:], structure, guesses)
    yield from (row for row in tail if footer_line is None or row.line < footer_line)


def _format_cell(value: Any) -> str:
    """Return a cell's value as text, without loss. A whole number gets no decimal point."""
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        return _FloatText(repr(value)) if math.isfinite(value) else repr(value)
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def _remove_decimal_marks(row: Row, float_columns: Collection[int]) -> None:
    """Rewrite a row's stored floats in place, so that 2.5 becomes 25e-1.

    Such a number parses the same, whichever decimal mark the text cells of their column use.
    """
    for index in float_columns:
        if index < len(row.cells) and isinstance(text := row.cells[index], _FloatText):
            is_negative, digits, exponent = Decimal(text).as_tuple()
            sign = "-" if is_negative else ""
            row.cells[index] = f"{sign}{''.join(map(str, digits))}e{exponent}"
