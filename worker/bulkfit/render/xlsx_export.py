"""Write an xlsx workbook of one sheet, a batch at a time.

The XML is built with polars. XlsxWriter is not used because it rounds numbers to 16 digits and
runs Python code for every cell.
"""

from __future__ import annotations

import zipfile
from collections.abc import Iterable, Iterator
from typing import IO

import polars as pl

from bulkfit.errors import UsageError

# The limits of a sheet.
_MAX_ROWS = 1_048_576
_MAX_COLUMNS = 16_384
_MAX_CELL_CHARACTERS = 32_767
_MAX_SHEET_BYTES = 2 * 10**9  # a larger member of a zip file needs the ZIP64 extension

_INTEGER_LIMIT = 10**15  # a spreadsheet rounds longer integers, so they are written as text

_SCHEMAS = "http://schemas.openxmlformats.org"
_SHEET_SCHEMA = f"{_SCHEMAS}/spreadsheetml/2006/main"
_LINK_SCHEMA = f"{_SCHEMAS}/officeDocument/2006/relationships"
_MIME_PREFIX = "application/vnd.openxmlformats"


def _format_relationship(kind: str, target: str) -> str:
    """Return the XML of a file that links one part of the workbook to another."""
    return (
        f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
        f'<Relationship Id="rId1" Type="{_LINK_SCHEMA}/{kind}" Target="{target}"/></Relationships>'
    )


# The members of the zip file other than the sheet.
_FIXED_PARTS = {
    "[Content_Types].xml": (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{_MIME_PREFIX}-package.relationships+xml"/>'
        '<Default Extension="xml" ContentType="application/xml"/>'
        '<Override PartName="/xl/workbook.xml" '
        f'ContentType="{_MIME_PREFIX}-officedocument.spreadsheetml.sheet.main+xml"/>'
        '<Override PartName="/xl/worksheets/sheet1.xml" '
        f'ContentType="{_MIME_PREFIX}-officedocument.spreadsheetml.worksheet+xml"/></Types>'
    ),
    "_rels/.rels": _format_relationship("officeDocument", "xl/workbook.xml"),
    "xl/_rels/workbook.xml.rels": _format_relationship("worksheet", "worksheets/sheet1.xml"),
    "xl/workbook.xml": (
        f'<workbook xmlns="{_SHEET_SCHEMA}" xmlns:r="{_LINK_SCHEMA}">'
        '<sheets><sheet name="bulkfit" sheetId="1" r:id="rId1"/></sheets></workbook>'
    ),
}
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\ufffe": "_xFFFE_", "\uffff": "_xFFFF_"}


def write_xlsx(batches: Iterable[pl.DataFrame], stream: IO[bytes]) -> None:
    """Write batches of rows as a workbook. No cell becomes a formula.

    The columns must hold scalar values, and their text must have no control characters.
    """
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in _FIXED_PARTS.items():
            archive.writestr(name, content)
        with archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
            sheet.write(f'<worksheet xmlns="{_SHEET_SCHEMA}"><sheetData>'.encode())
            row_count = byte_count = 0
            for rows in _iter_header_and_slices(batches):
                xml = _encode_rows(rows, first_row=row_count + 1)
                row_count += len(rows)
                byte_count += len(xml)
                if (
                    row_count > _MAX_ROWS
                    or rows.width > _MAX_COLUMNS
                    or byte_count > _MAX_SHEET_BYTES
                ):
                    raise UsageError(
                        f"a sheet holds {_MAX_ROWS:,} rows, {_MAX_COLUMNS:,} columns and 2 GB at "
                        "most: write CSV or Parquet instead, or choose fewer fits"
                    )
                sheet.write(xml)
            sheet.write(b"</sheetData></worksheet>")


def _iter_header_and_slices(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield a row of column names, and then the batches in small slices."""
    for index, batch in enumerate(batches):
        if index == 0:
            yield pl.DataFrame({name: [name] for name in batch.columns})
        yield from batch.iter_slices()


def _encode_rows(rows: pl.DataFrame, first_row: int) -> bytes:
    """Return the XML of some rows, numbered from `first_row`. A null value gets no cell."""
    row_number = (pl.int_range(pl.len()) + first_row).cast(pl.String)
    cells = []
    for index, column in enumerate(rows):
        opening = pl.lit(f'<c r="{_column_letters(index)}')
        cell = pl.concat_str(opening, row_number, _build_cell_ending(index, column))
        cells.append(cell.fill_null(""))
    xml = pl.concat_str(pl.lit('<row r="'), row_number, pl.lit('">'), *cells, pl.lit("</row>"))
    return str(rows.select(xml.str.join()).item()).encode()


def _column_letters(index: int) -> str:
    """Return a spreadsheet's name for a column: "A" for 0, and "AA" for 26."""
    prefix = _column_letters(index // 26 - 1) if index >= 26 else ""
    return prefix + chr(ord("A") + index % 26)


def _build_cell_ending(index: int, column: pl.Series) -> pl.Expr:
    """Build the XML that follows a cell's address: its type, its value and the closing tag.

    The result is null for a null, NaN or infinite value.
    """
    value = pl.nth(index)
    if column.dtype == pl.Boolean:
        return '" t="b"><v>' + value.cast(pl.Int8).cast(pl.String) + "</v></c>"
    if column.dtype.is_float() or (
        column.dtype.is_integer() and (column.cast(pl.Float64).abs() < _INTEGER_LIMIT).all()
    ):
        return '"><v>' + pl.when(value.is_finite()).then(value).cast(pl.String) + "</v></c>"
    if (column.cast(pl.String).str.len_chars() > _MAX_CELL_CHARACTERS).any():
        raise UsageError(
            f"a cell holds {_MAX_CELL_CHARACTERS:,} characters at most: write CSV instead"
        )
    # In xlsx, _x0041_ is an escape for "A". Text that looks like one has its underscore escaped.
    text = value.cast(pl.String).str.replace_all("_(x[0-9A-Fa-f]{4})", "_x005F_${1}")
    opening = '" t="inlineStr"><is><t xml:space="preserve">'
    return opening + text.str.replace_many(_ESCAPES) + "</t></is></c>"
