"""Small files in the formats that are not text."""

import io

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import xlsxwriter

from tests.support.tables import zipped

FRAME = pl.DataFrame({"k": [7, 8, 7], "x": [1, 1, 2], "y": [0.1, None, 1 / 3]})
WANT = {"7": [(1, 0.1), (2, 1 / 3)], "8": [(1, None)]}


def written(frame, method="write_parquet"):
    getattr(frame, method)(buffer := io.BytesIO())
    return buffer.getvalue()


def workbook(corner=(0, 0), **sheets):
    with xlsxwriter.Workbook(
        buffer := io.BytesIO(), {"default_date_format": "dd/mm/yy hh:mm"}
    ) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(corner[0] + index, corner[1], row)
    return buffer.getvalue()


def sheet(fill, **options):
    with xlsxwriter.Workbook(buffer := io.BytesIO(), options) as book:
        fill(book, book.add_worksheet())
    return buffer.getvalue()


def parquet(table, **options):
    pq.write_table(table, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def stream(table):
    with pa.ipc.new_stream(buffer := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return buffer.getvalue()


def ods(*rows):
    spaces = " ".join(
        f'xmlns:{it}="urn:oasis:names:tc:opendocument:xmlns:{it}:1.0"'
        for it in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Data">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(
        {"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content}
    )


def cells(*values, more=""):
    return "".join(
        f'<table:table-cell office:value-type="string" {more}>'
        f"<text:p>{it}</text:p></table:table-cell>"
        if isinstance(it, str)
        else f'<table:table-cell office:value-type="float" office:value="{it}" {more}/>'
        for it in values
    )
