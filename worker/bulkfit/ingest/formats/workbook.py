"""One sheet of a spreadsheet, read as rows of text so that it is judged like any other table."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import Any

import polars as pl
from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetVisibleEnum

from bulkfit.errors import BulkfitError, InputError, UsageError
from bulkfit.ingest import limits
from bulkfit.ingest.formats import sheet_survey
from bulkfit.ingest.structure import footer, sections, top
from bulkfit.ingest.structure.body import AnotherTable, Body
from bulkfit.ingest.structure.rows import to_block
from bulkfit.ingest.structure.sections import Section
from bulkfit.ingest.structure.shape import extent
from bulkfit.ingest.table import PLACE, File, Guesses, Row, Table, shown
from bulkfit.spec import ReadOptions

_BLOCK_CELLS = 500_000


def open_table(
    file: File, read_options: ReadOptions, format_: str, section: Section | None
) -> Table:
    grid = SheetGrid(file, read_options, format_)
    lines = section or sections.chosen(grid, read_options)
    reader = top.Top(lines.narrowed(read_options), None, grid.place, grid.guesses)
    shape = sections.shape_of(grid, lines, reader)
    size = max(footer.TAIL_ROWS, _BLOCK_CELLS // shape.width)

    def without_footer(rows: Iterator[Row]) -> Iterator[Row]:
        held: list[Row] = []
        for row in rows:
            if extent(row.cells) and len(held) > 2 * footer.LONG_TAIL_ROWS:
                yield from held[: -footer.LONG_TAIL_ROWS]
                held = held[-footer.LONG_TAIL_ROWS :]
            if extent(row.cells) or (held and extent(held[-1].cells)):
                held.append(row)
        end = footer.first_line(lambda count: held[-count:], shape, grid.guesses)
        yield from (row for row in held if end is None or row.line < end)

    def blocks(used: Sequence[int], numbers: Collection[int], _: str) -> Iterator[pl.DataFrame]:
        body = Body(shape, grid.place, reader.notes)
        data = body.data(without_footer(grid.rows(lines._replace(first=shape.first.line))))
        try:
            while some := list(islice(data, size)) or list(body.rest()):
                block = to_block([grid.exact(row, numbers) for row in some], body, used)
                grid.check_calculated(block[PLACE], used, table)
                yield block
        except AnotherTable as following:
            raise sections.refusal(grid, read_options, following.line) from None

    table = Table(shape.columns, blocks, grid.place, grid.guesses, notes=reader.notes)
    return table


class _Number(str):
    """The text of a cell that the sheet holds as a number."""

    __slots__ = ()


class SheetGrid:
    place = "row"
    delimiter = None

    def __init__(self, file: File, read_options: ReadOptions, format_: str) -> None:
        self.guesses: Guesses = {"input-format": format_}
        with _refusing(), file.open() as stream:
            surveys = sheet_survey.of(stream)
            stream.seek(0)
            book = CalamineWorkbook.from_filelike(stream)
            self._sheet = _choose_sheet(book, read_options.sheet, self.guesses)
            self._survey = surveys.get(self._sheet.name, sheet_survey.Survey())
            self._merged = sorted(self._survey.merged or self._sheet.merged_cell_ranges or ())
        self._margin = (self._sheet.start or (0, 0))[1]  # the empty columns that rows come without
        if self._sheet.total_height * self._sheet.total_width > limits.WORKBOOK_CELLS:
            raise sheet_survey.too_large()

    def head(self, section: Section, read_options: ReadOptions) -> list[Row]:
        skipped = read_options.data_line or read_options.header_line or 0
        filled = (row for row in self.rows(section) if extent(row.cells))
        return list(islice(filled, top.HEAD_ROWS + skipped))

    def rows(self, section: Section) -> Iterator[Row]:
        """A merged cell's value belongs to all that it covers, unless it is a title or a note."""
        if self._sheet.start is None:
            return
        coming, open_ = self._merged[::-1], list[tuple[int, range, str]]()
        with _refusing():
            for index, values in enumerate(islice(self._sheet.iter_rows(), section.last)):
                if index + 1 < section.first and not coming and not open_:
                    continue
                cells = list(map(_text, values))
                is_alone = bool(coming) and sum(map(bool, cells)) == 1
                while coming and coming[-1][0][0] <= index:
                    (_, left), (bottom, right) = coming.pop()
                    left, right = left - self._margin, right - self._margin
                    if 0 <= left < len(cells) and not (is_alone and right > left):
                        open_.append((bottom, range(left, min(right + 1, len(cells))), cells[left]))
                for _, span, value in open_:
                    cells[span.start : span.stop] = [value] * len(span)
                open_ = [it for it in open_ if it[0] > index]
                if index + 1 >= section.first:
                    yield Row(index + 1, cells)

    @staticmethod
    def exact(row: Row, numbers: Collection[int]) -> Row:
        """Spelled with no decimal mark, a number reads the same beside text that uses either."""
        for index in numbers:
            if index < len(row.cells) and isinstance(text := row.cells[index], _Number):
                sign, digits, exponent = Decimal(text).as_tuple()
                row.cells[index] = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        return row

    def check_calculated(self, lines: pl.Series, used: Sequence[int], table: Table) -> None:
        for index in used:
            rows = self._survey.uncalculated.get(index + self._margin)
            if rows and len(stale := lines.filter(lines.is_in(rows))):
                raise InputError(
                    f"row {stale[0]}, column {shown(table.columns[index].name)}: its formula was "
                    "never calculated: open the workbook in a spreadsheet program, recalculate "
                    "it, and save it"
                )


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except PasswordError:
        raise InputError("it is a workbook with a password: save it without one") from None
    except (BulkfitError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in the Rust library is no Exception
        if "out of bounds" in str(error) and "TimeDelta" in str(error):
            raise InputError(
                "a cell that is formatted as a date lies beyond any calendar: format it as a number"
            ) from None
        raise InputError(
            f"it is a truncated or damaged workbook ({shown(str(error))}): "
            "save it again, as xlsx or CSV"
        ) from None


def _choose_sheet(book: CalamineWorkbook, wanted: str | None, guesses: Guesses) -> CalamineSheet:
    names = book.sheet_names
    if wanted is None:
        visible = [it.name for it in book.sheets_metadata if it.visible == SheetVisibleEnum.Visible]
        for sheet in map(book.get_sheet_by_name, visible):
            if sheet.width > 1 and sheet.height > 1:
                guesses["sheet"] = sheet.name
                return sheet
        raise InputError("it is empty: none of its visible sheets holds a table")
    positions = {str(index): name for index, name in enumerate(names, start=1)}
    known = positions | {name.casefold(): name for name in names}
    if wanted.casefold() not in known:
        raise UsageError(f"it has no sheet {shown(wanted)}; it has {', '.join(map(shown, names))}")
    return book.get_sheet_by_name(known[wanted.casefold()])


def _text(value: Any) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        return _Number(repr(value)) if math.isfinite(value) else repr(value)
    return value.isoformat() if isinstance(value, datetime.date) else str(value)
