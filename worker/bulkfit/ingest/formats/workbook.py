"""One sheet of a spreadsheet, read as rows of text so that it is judged like any other table."""

from __future__ import annotations

import datetime
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import IO, Any

import polars as pl
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import limits
from bulkfit.ingest.structure import footer, shape
from bulkfit.ingest.structure.rows import to_block
from bulkfit.ingest.table import File, Guesses, Row, Table, shown
from bulkfit.spec import Reading

_BLOCK_CELLS = 500_000


def open_table(file: File, reading: Reading) -> Table:
    guesses: Guesses = {"input-format": "xlsx"}
    try:
        with file.open() as stream:
            _check_size(stream)
            stream.seek(0)
            sheet = _choose_sheet(CalamineWorkbook.from_filelike(stream), reading.sheet, guesses)
    except (CalamineError, zipfile.BadZipFile, EOFError) as error:
        raise InputError(
            f"it is a truncated or damaged workbook, or another kind of archive ({error}): "
            "save it again as xlsx or CSV, or unpack it"
        ) from None
    head = shape.HEAD_ROWS + (reading.data_line or reading.header_line or 0)
    found = shape.find(list(islice(_rows(sheet, ()), head)), reading, guesses)

    def blocks(used: Sequence[int], numbers: Collection[int], _: bool) -> Iterator[pl.DataFrame]:
        rows = (row for row in _rows(sheet, numbers) if row.line >= found.data_line)
        rows = (row for row in rows if shape.extent(row.cells))
        size = max(footer.TAIL_ROWS, _BLOCK_CELLS // found.width)
        held = list(islice(rows, size))
        while len(more := list(islice(rows, size))) == size:
            yield to_block(held, found, used, "row")
            held = more
        held += more
        end = footer.first_line(held[-footer.TAIL_ROWS :], found, guesses)
        yield to_block((row for row in held if end is None or row.line < end), found, used, "row")

    return Table(found.columns, blocks, "row", guesses)


def _check_size(stream: IO[bytes]) -> None:
    with zipfile.ZipFile(stream) as archive:
        too_large = sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES
        for name in archive.namelist():
            if not too_large and re.search(r"worksheets/[^/]+\.xml$", name):
                with archive.open(name) as sheet:
                    too_large = _cells_spanned(sheet) > limits.WORKBOOK_CELLS
    if too_large:
        raise InputError(
            f"it unpacks to more than the limit of {limits.WORKBOOK_BYTES >> 30} GiB, or a sheet "
            f"spans more than {limits.WORKBOOK_CELLS:,} cells: save the table as CSV"
        )


def _cells_spanned(sheet: IO[bytes]) -> int:
    """The rectangle up to the farthest cells that hold something."""
    width = height = 0
    rest = b""
    while width * height <= limits.WORKBOOK_CELLS and (piece := sheet.read(1 << 20)):
        if cells := re.findall(rb'r="([A-Z]{1,3})([0-9]{1,8})"[^<>/]*><', rest + piece):
            letters = max({letters for letters, _ in cells}, key=lambda it: (len(it), it))
            width = max(width, sum((c - 64) * 26**k for k, c in enumerate(reversed(letters))))
            height = max(height, int(cells[-1][1]))
        rest = piece[-200:]
    return width * height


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


def _rows(sheet: CalamineSheet, numbers: Collection[int]) -> Iterator[Row]:
    if sheet.start is None:
        return
    for line, values in enumerate(sheet.iter_rows(), start=1):
        yield Row(line, [_text(value, index in numbers) for index, value in enumerate(values)])


def _text(value: Any, is_number: bool) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e16:
            return str(int(value))
        if not is_number:
            return repr(value)
        # Spelled with no decimal mark, it reads the same beside text cells that use either.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return value.isoformat() if isinstance(value, datetime.date) else str(value)
