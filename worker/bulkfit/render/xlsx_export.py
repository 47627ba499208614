"""An xlsx workbook of one sheet, written a batch at a time.

XlsxWriter rounds a number to 16 digits, and goes through Python for every cell.
"""

from __future__ import annotations

import zipfile
from collections.abc import Iterable
from typing import IO

import polars as pl

from bulkfit.errors import UsageError

_ROWS, _COLUMNS, _CHARACTERS, _BYTES = 1_048_576, 16_384, 32_767, 2 * 10**9
_EXACT = 10**15  # a spreadsheet shows no longer integer in full

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_LINKS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPES = "application/vnd.openxmlformats"


def _link(kind: str, target: str) -> str:
    return (
        f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
        f'<Relationship Id="rId1" Type="{_LINKS}/{kind}" Target="{target}"/></Relationships>'
    )


_PARTS = {
    "[Content_Types].xml": (
        f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        f'<Default Extension="rels" ContentType="{_TYPES}-package.relationships+xml"/>'
        '<Default Extension="xml" ContentType="application/xml"/>'
        '<Override PartName="/xl/workbook.xml" '
        f'ContentType="{_TYPES}-officedocument.spreadsheetml.sheet.main+xml"/>'
        '<Override PartName="/xl/worksheets/sheet1.xml" '
        f'ContentType="{_TYPES}-officedocument.spreadsheetml.worksheet+xml"/></Types>'
    ),
    "_rels/.rels": _link("officeDocument", "xl/workbook.xml"),
    "xl/_rels/workbook.xml.rels": _link("worksheet", "worksheets/sheet1.xml"),
    "xl/workbook.xml": (
        f'<workbook xmlns="{_MAIN}" xmlns:r="{_LINKS}">'
        '<sheets><sheet name="bulkfit" sheetId="1" r:id="rId1"/></sheets></workbook>'
    ),
}
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\ufffe": "_xFFFE_", "\uffff": "_xFFFF_"}


def write(batches: Iterable[pl.DataFrame], stream: IO[bytes]) -> None:
    """Columns hold numbers, booleans, or text without control characters. None is a formula."""
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in _PARTS.items():
            archive.writestr(name, content)
        with archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
            sheet.write(f'<worksheet xmlns="{_MAIN}"><sheetData>'.encode())
            count = size = 0
            for batch in batches:
                header = pl.DataFrame({name: [name] for name in batch.columns})
                for rows in [header] * (not count) + list(batch.iter_slices()):
                    text = _xml(rows, first=count + 1)
                    count, size = count + len(rows), size + len(text)
                    if count > _ROWS or rows.width > _COLUMNS or size > _BYTES:
                        raise UsageError(
                            f"a sheet holds {_ROWS:,} rows, {_COLUMNS:,} columns and 2 GB at most: "
                            "write CSV or Parquet instead, or choose fewer fits"
                        )
                    sheet.write(text)
            sheet.write(b"</sheetData></worksheet>")


def _xml(rows: pl.DataFrame, first: int) -> bytes:
    line = (pl.int_range(pl.len()) + first).cast(pl.String)
    cells = [
        pl.concat_str(pl.lit(f'<c r="{_letters(index)}'), line, _content(index, it)).fill_null("")
        for index, it in enumerate(rows)
    ]
    xml = pl.concat_str(pl.lit('<row r="'), line, pl.lit('">'), *cells, pl.lit("</row>"))
    return str(rows.select(xml.str.join()).item()).encode()


def _letters(index: int) -> str:
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _content(index: int, column: pl.Series) -> pl.Expr:
    value = pl.nth(index)
    if column.dtype == pl.Boolean:
        return '" t="b"><v>' + value.cast(pl.Int8).cast(pl.String) + "</v></c>"
    if column.dtype.is_float() or (
        column.dtype.is_integer() and (column.cast(pl.Float64).abs() < _EXACT).all()
    ):
        return '"><v>' + pl.when(value.is_finite()).then(value).cast(pl.String) + "</v></c>"
    if (column.cast(pl.String).str.len_chars() > _CHARACTERS).any():
        raise UsageError(f"a cell holds {_CHARACTERS:,} characters at most: write CSV instead")
    text = value.cast(pl.String).str.replace_all("_(x[0-9A-Fa-f]{4})", "_x005F_${1}")
    opening = '" t="inlineStr"><is><t xml:space="preserve">'
    return opening + text.str.replace_many(_ESCAPES) + "</t></is></c>"
