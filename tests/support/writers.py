"""Write small files in the formats that are not text. Each function returns the file's bytes."""

import io

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import xlsxwriter

from tests.support.tables import zipped

FRAME = pl.DataFrame({"k": [7, 8, 7], "x": [1, 1, 2], "y": [0.1, None, 1 / 3]})
FRAME_POINTS = {"7": [(1, 0.1), (2, 1 / 3)], "8": [(1, None)]}  # FRAME, read by k


def written(frame, method="write_parquet"):
    """Write a polars frame with one of its own methods."""
    getattr(frame, method)(buffer := io.BytesIO())
    return buffer.getvalue()


def workbook(corner=(0, 0), **sheets):
    """Write an xlsx file from each sheet's rows, which start at the (row, column) `corner`."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(corner[0] + index, corner[1], row)
    return buffer.getvalue()


def filled_workbook(fill, **options):
    """Write an xlsx file with one sheet, which `fill(book, sheet)` fills."""
    with xlsxwriter.Workbook(buffer := io.BytesIO(), options) as book:
        fill(book, book.add_worksheet())
    return buffer.getvalue()


def parquet(table, **options):
    """Write an Arrow table as Parquet."""
    pq.write_table(table, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def arrow_stream(table):
    """Write an Arrow table in the streaming format."""
    with pa.ipc.new_stream(buffer := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return buffer.getvalue()


def ods(*rows):
    """Write an OpenDocument spreadsheet. Each row is XML, as `cells` makes it."""
    namespaces = " ".join(
        f'xmlns:{prefix}="urn:oasis:names:tc:opendocument:xmlns:{prefix}:1.0"'
        for prefix in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = (
        f"<office:document-content {namespaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Data">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    media_type = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(
        {"mimetype": media_type, "META-INF/manifest.xml": "<manifest/>", "content.xml": content}
    )


def cells(*values, attributes=""):
    """Return the XML of text and number cells for `ods`, each with these further attributes."""
    return "".join(
        f'<table:table-cell office:value-type="string" {attributes}>'
        f"<text:p>{value}</text:p></table:table-cell>"
        if isinstance(value, str)
        else f'<table:table-cell office:value-type="float" office:value="{value}" {attributes}/>'
        for value in values
    )
