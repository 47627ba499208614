"""Parquet, Arrow, JSON Lines and workbooks."""

import gzip
import io
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from bulkfit import InputError, UsageError
from tests.support.reading import read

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


@pytest.mark.parametrize(
    "method", ["write_parquet", "write_ipc", "write_ipc_stream", "write_ndjson"]
)
def test_formats_are_told_by_content_and_refused_when_truncated(method):
    content = written(FRAME, method)
    assert read(content, by="k") == WANT
    with pytest.raises(InputError, match="truncated"):
        read(content[:-15], by="k")


def test_json_lines_as_python_writes_them():
    text = (
        '{"k": 7, "x": 1, "y": 0.1}\n\n{"k": 8, "x": 1, "y": NaN}\n{"y": "1e1", "x": 2, "k": "7"}\n'
    )
    assert read(gzip.compress(text.encode()), by="k") == WANT | {"7": [(1, 0.1), (2, 10)]}
    with pytest.raises(InputError, match="line 4, column 'y': 'ten'"):
        read(text.replace("1e1", "ten").replace("NaN", "null"), by="k")


def test_narrow_and_decimal_columns_are_widened_exactly():
    frame = pl.DataFrame({"x": [Decimal("0.1"), Decimal("0.3")], "y": np.float32([0.1, -999.9])})
    assert read(written(frame), missing="-999.9") == {
        "y": [(0.1, float(np.float32(0.1))), (0.3, None)]
    }


@pytest.mark.parametrize(
    "times",
    [
        pl.Series([date(2024, 3, 30), date(2024, 4, 1)]),
        pl.Series([datetime(2024, 3, 30), datetime(2024, 4, 1)], dtype=pl.Datetime("ns")),
        pl.Series([datetime(2024, 3, d, tzinfo=UTC) for d in (29, 31)]).dt.convert_time_zone("CET"),
    ],
)
def test_typed_dates(times):
    assert read(written(pl.DataFrame({"x": times, "y": [1, 2]}))) == {"y": [(0, 1), (2, 2)]}


@pytest.mark.parametrize("cells", [[[1.0]], [{"a": 1}], [b"\xff"]])
def test_a_column_of_another_type_is_refused(cells):
    with pytest.raises(InputError, match="row 1, column 'y'"):
        read(written(pl.DataFrame({"x": [1], "y": cells})))


def test_a_key_with_nul_is_refused():
    with pytest.raises(InputError, match="NUL"):
        read(written(FRAME.with_columns(k=pl.lit("a\0b"))), by="k")


@pytest.mark.parametrize("corner", [(0, 0), (3, 2)])
def test_a_sheet_is_judged_like_any_table(corner):
    rows = [["Trial 3"], [], ["k", "x", "y"], ["", "s", "V"], [7, 1, 0.1], [8, "1", "#N/A"]]
    rows += [[7, 2, 1 / 3], ["Total", "", 0.43]]
    content = workbook(corner, Cover=[["Read me"]], Data=rows)
    assert read(content, by="k") == read(content, by="k", sheet="data") == WANT
    with pytest.raises(UsageError, match="'Cover', 'Data'"):
        read(content, sheet="Nope")
    with pytest.raises(InputError, match=f"row {corner[0] + 9}, column 'y': 'x'"):
        read(workbook(corner, Data=[*rows[:-1], [7, 3, 1], [7, 4, "x"]]), by="k")


def test_a_sheet_mixes_typed_cells_with_text():
    rows = [["x", "y"], [datetime(2024, 1, 1, 6), 1.234], [date(2024, 1, 2), "2,5"]]
    assert read(workbook(Data=rows)) == {"y": [(0, 1.234), (0.75, 2.5)]}


def test_a_damaged_or_vast_workbook_is_refused():
    with pytest.raises(InputError, match="truncated"):
        read(workbook(Data=[["x", "y"], [1, 2]])[:-100])
    with pytest.raises(InputError, match="20,000,000 cells"):
        read(workbook((1_000_000, 16_000), Data=[["x", "y"]]))
