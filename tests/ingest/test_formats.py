"""Reading Parquet, Arrow, JSON, workbooks, zips and pandas frames."""

import gzip
import io
import json
import struct
import threading
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bulkfit import BulkfitError, InputError, UsageError
from bulkfit.ingest.formats.frame_conversion import to_polars
from bulkfit.ingest.structure import unpacking
from bulkfit.ingest.table import File
from tests.support.reading import check, read
from tests.support.tables import zipped
from tests.support.writers import (
    FRAME,
    FRAME_POINTS,
    arrow_stream,
    cells,
    filled_workbook,
    ods,
    parquet,
    workbook,
    written,
)


@pytest.mark.parametrize(
    "method", ["write_parquet", "write_ipc", "write_ipc_stream", "write_ndjson"]
)
def test_formats_are_detected_by_content_and_refused_when_truncated(method):
    content = written(FRAME, method)
    assert read(content, by="k") == FRAME_POINTS
    with pytest.raises(InputError, match="truncated"):
        read(content[:-15], by="k")


def test_json_lines_may_hold_nan_as_python_writes_it():
    text = (
        '{"k": 7, "x": 1, "y": 0.1}\n\n{"k": 8, "x": 1, "y": NaN}\n{"y": "1e1", "x": 2, "k": "7"}\n'
    )
    assert read(gzip.compress(text.encode()), by="k") == FRAME_POINTS | {"7": [(1, 0.1), (2, 10)]}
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
def test_typed_dates_are_read_as_days(times):
    assert read(written(pl.DataFrame({"x": times, "y": [1, 2]}))) == {"y": [(0, 1), (2, 2)]}


@pytest.mark.parametrize("values", [[[1.0]], [{"a": 1}], [b"\xff"]])
def test_a_column_of_another_type_is_refused(values):
    with pytest.raises(InputError, match="row 1, column 'y'"):
        read(written(pl.DataFrame({"x": [1], "y": values})))


def test_a_key_with_nul_is_refused():
    with pytest.raises(InputError, match="NUL"):
        read(written(FRAME.with_columns(k=pl.lit("a\0b"))), by="k")


@pytest.mark.parametrize("corner", [(0, 0), (3, 2)])
def test_a_sheet_is_judged_like_any_table(corner):
    rows = [["Trial 3"], [], ["k", "x", "y"], ["", "s", "V"], [7, 1, 0.1], [8, "1", "#N/A"]]
    rows += [[7, 2, 1 / 3], ["Total", "", 0.43]]
    content = workbook(corner, Cover=[["Read me"]], Data=rows)
    assert read(content, by="k") == read(content, by="k", sheet="data") == FRAME_POINTS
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


XY = {"x": [1, 2], "y": [3.0, 5.0]}
XY_POINTS = {"y": [(1, 3), (2, 5)]}


@pytest.mark.parametrize("key", ["1e-05", "1.0", "1e+22", "100000000000000000000", "true", "-0.0"])
def test_a_key_in_json_has_one_spelling_whatever_else_its_block_holds(key, monkeypatch):
    monkeypatch.setattr(unpacking, "FIRST_PIECE", 200)
    monkeypatch.setattr(unpacking, "PIECE", 200)
    lines = [f'{{"k": {key}, "x": {n}, "y": {"NaN" if n == 20 else 1}}}\n' for n in range(40)]
    assert [len(points) for points in read("".join(lines), by="k").values()] == [40]


@pytest.mark.parametrize(
    "write",
    [
        json.dumps,
        lambda records: json.dumps(records, indent=2).replace("\n", "\r\n").encode("utf-8-sig"),
        lambda records: json.dumps(records).encode("utf-16"),
        lambda records: gzip.compress(json.dumps(records).encode()),
        lambda records: json.dumps([{"tags": {"a": ["]"]}} | row for row in records]),
        lambda records: zipped({"data/rows.json": json.dumps(records)}),
    ],
)
def test_a_json_array_of_records_is_read(write):
    assert read(write(FRAME.to_dicts()), by="k") == FRAME_POINTS


@pytest.mark.parametrize(
    "text", ['{"data": [{"x": 1, "y": 2}]}', "[[1, 2], [3, 4]]", '{\n"x": [1],\n"y": [2]\n}']
)
def test_other_json_is_refused(text):
    with pytest.raises(BulkfitError, match="JSON"):
        read(text)


def test_half_a_surrogate_pair_is_spelled_out():
    assert list(read('{"k": "a\\ud800", "x": 1, "y": 2}\n', by="k")) == ["a\\ud800"]


def test_a_page_with_a_wrong_checksum_is_refused():
    options = {"compression": None, "use_dictionary": False, "write_statistics": False}
    content = parquet(pa.table(XY), write_page_checksum=True, **options)
    assert read(content) == XY_POINTS
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        read(content.replace(struct.pack("<d", 5), struct.pack("<d", 6)))


@pytest.mark.parametrize("write", [parquet, arrow_stream])
class TestValidButRare:
    def test_a_time_zone_may_be_an_offset(self, write):
        times = pa.array([0, 86_400_000], pa.timestamp("ms", "+05:30"))
        assert read(write(pa.table(XY | {"x": times}))) == {"y": [(0, 3), (1, 5)]}

    def test_equal_column_names_are_numbered(self, write):
        content = write(pa.table([[1, 2], [3, 5], [4, 6]], names=["x", "y", "y"]))
        assert read(content, layout="columns") == XY_POINTS | {"y (2)": [(1, 4), (2, 6)]}

    @pytest.mark.parametrize(
        "type_",
        [
            *(pa.decimal256(50, 2), pa.float16(), pa.null(), pa.binary(3), pa.time32("s")),
            *(
                pa.map_(pa.string(), pa.int8()),
                pa.list_(pa.struct({"a": pa.int8(), "b": pa.uuid()})),
            ),
        ],
        ids=str,
    )
    def test_an_unused_column_may_have_any_type(self, write, type_):
        assert read(write(pa.table({"odd": pa.nulls(2, type_)} | XY))) == XY_POINTS

    def test_binary_and_uuid_keys_become_text(self, write):
        ids = pa.array([uuid.UUID(int=7).bytes] * 2, pa.uuid())
        content = write(pa.table(XY | {"id": ids, "raw": [b"a", b"\xff"]}))
        assert list(read(content, by="id")) == [str(uuid.UUID(int=7))]
        assert list(read(content, by="raw")) == ["a", "0xff"]

    def test_durations_and_booleans_become_numbers(self, write):
        table = pa.table({"x": pa.array([1800, 90_000], pa.duration("s")), "y": [True, False]})
        assert read(write(table), time_unit="h") == {"y": [(0.5, 1), (25, 0)]}
        assert list(read(write(pa.table(XY | {"k": table["x"]})), by="k")) == [
            "0:30:00",
            "25:00:00",
        ]

    def test_a_whole_number_that_is_rounded_gets_a_note(self, write):
        content = write(pa.table(XY | {"x": pa.array([1, 2**63 + 1], pa.uint64())}))
        check(content, {}, {"y": [(1, 3), (2**63, 5)]}, "rounded")

    def test_a_date_beyond_any_calendar_is_refused(self, write):
        with pytest.raises(InputError, match=r"row 2.*years"):
            read(write(pa.table(XY | {"x": pa.array([0, -(10**18)], pa.timestamp("ms"))})))


def test_an_arrow_stream_may_lack_its_end_marker():
    check(arrow_stream(pa.table(XY))[:-8], {}, XY_POINTS, "end marker")


def test_pyarrow_threads_never_call_python_for_a_small_file(monkeypatch):
    """A thread that still waits for the GIL when Python shuts down aborts the process."""
    readers = set()

    class Watched(io.BytesIO):
        def read(self, size=-1):
            readers.add(threading.get_ident())
            return super().read(size)

    monkeypatch.setattr(File, "open", lambda file: Watched(file.content))
    assert read(written(FRAME, "write_ipc"), by=("k",)) == FRAME_POINTS
    assert readers == {threading.get_ident()}


@pytest.mark.parametrize(
    "write",
    [lambda frame: frame.to_parquet(), lambda frame: written(to_polars(frame))],
    ids=["parquet", "frame"],
)
class TestPandas:
    @pytest.mark.parametrize(
        ("index", "xs"),
        [
            (pd.Index([0.5, 2], name="t"), (0.5, 2)),
            (pd.RangeIndex(2020, 2022, name="year"), (2020, 2021)),
            (pd.Index([0.5, 2]), (0.5, 2)),
            (pd.to_timedelta([12, 48], "h"), (0.5, 2)),
            (pd.date_range("2024-01-01", periods=2, tz="Asia/Kolkata"), (0, 1)),
            *((pd.period_range("2024-01", periods=2, freq=unit), (0, days))
              for unit, days in {"M": 31, "Q": 91, "W": 7, "D": 1, "Q-MAR": 91}.items()),
        ],
    )  # fmt: skip
    def test_an_index_is_x(self, write, index, xs):
        content = write(pd.DataFrame({"y": [3, 5]}, index))
        assert (
            read(content)
            == read(content, layout="columns")
            == {"y": list(zip(xs, (3, 5), strict=True))}
        )

    @pytest.mark.parametrize("index", [pd.Index([1990, 2005]), pd.RangeIndex(1990, 2020, 15)])
    def test_an_unnamed_integer_index_is_passed_over_with_a_note(self, write, index):
        content = write(pd.DataFrame({"a": [7, 9], "y": [3, 5]}, index))
        check(content, {"layout": "columns"}, {"y": [(7, 3), (9, 5)]}, "--x index")
        assert read(content, x="index", y="y") == {"y": [(1990, 3), (2005, 5)]}

    def test_an_unnamed_integer_index_is_x_only_on_request(self, write):
        content = write(pd.DataFrame({"y": [3, 5]}, [1990, 2005]))
        with pytest.raises(UsageError, match="index"):
            read(content, layout="columns")
        assert read(content, x="index") == {"y": [(1990, 3), (2005, 5)]}

    def test_the_levels_of_an_index_are_columns(self, write):
        frame = FRAME.to_pandas().set_index(["k", "x"])
        assert (
            read(write(frame), by="k") == read(write(frame), by="k", layout="long") == FRAME_POINTS
        )

    def test_periods_may_be_keys(self, write):
        frame = pd.DataFrame(XY | {"k": pd.period_range("2024-01", periods=2, freq="Q")})
        assert list(read(write(frame), by="k")) == ["2024Q1", "2024Q2"]


@pytest.mark.parametrize(
    "y", [np.longdouble([3, 5]), np.array([Decimal(3), "5"], object), np.array([3, 5], ">f2")]
)
def test_a_frame_may_have_columns_of_rare_types(y):
    assert (
        read(written(to_polars(pd.DataFrame({"x": [1, 2], "y": y, "o": [{}, object()]}))))
        == XY_POINTS
    )


def test_a_merged_cell_belongs_to_all_that_it_covers():
    def fill(_, sheet):
        sheet.merge_range("B2:E2", "Trial 3")
        sheet.write_row("B3", ["site", "k", "x", "y"])
        sheet.merge_range("B4:B7", "north")
        sheet.merge_range("C4:C5", 7)
        sheet.merge_range("C6:C7", 8)
        sheet.write_column("D4", [1, 2, 1, 2])
        sheet.merge_range("E4:E5", 3)
        sheet.write_column("E6", [4, 5])
        sheet.merge_range("B9:E9", "Checked in 2024")

    expected = {"north/7": [(1, 3), (2, 3)], "north/8": [(1, 4), (2, 5)]}
    assert read(filled_workbook(fill), by=["site", "k"], x="x", y="y") == expected


def test_merged_headers_name_their_columns():
    def fill(_, sheet):
        sheet.merge_range("A1:A2", "t")
        sheet.merge_range("B1:C1", "left")
        sheet.merge_range("D1:E1", "right")
        sheet.write_row("B2", ["low", "high"] * 2)
        sheet.write_row("A3", [1, 2, 3, 4, 5])
        sheet.write_row("A4", [3, 2, 3, 4, 5])

    assert list(read(filled_workbook(fill), layout="columns")) == [
        "left low",
        "left high",
        "right low",
        "right high",
    ]


@pytest.mark.parametrize("value", [0, ""], ids=["as zeros", "as nothing"])
def test_formulas_that_were_never_calculated_are_refused(value):
    def fill(_, sheet, values=(value, value)):
        sheet.write_row("C1", ["x", "y", "z"])
        for row in (1, 2):
            sheet.write_row(row, 2, [row, 2 * row + 1, 2 * row + 1])
            sheet.write_formula(row, 3, f"=2*C{row + 1}+1", None, values[row - 1])

    with pytest.raises(InputError, match=r"row 2, column 'y'.*never calculated"):
        read(filled_workbook(fill))
    assert read(filled_workbook(fill), y="z") == {"z": XY_POINTS["y"]}
    assert read(filled_workbook(lambda book, sheet: fill(book, sheet, (3, 5)))) == XY_POINTS


def test_a_sheet_may_hold_typed_durations_dates_and_booleans():
    def fill(book, sheet):
        sheet.write_row("A1", ["elapsed", "day", "clock", "y"])
        for row, values in enumerate([(0.25, 45_000, 0.5), (1.5, 45_001, 0.25)], start=1):
            for column, number_format in enumerate(["[h]:mm:ss", "dd/mm/yyyy", "hh:mm"]):
                sheet.write(
                    row, column, values[column], book.add_format({"num_format": number_format})
                )
            sheet.write(row, 3, row == 1)

    assert read(filled_workbook(fill), x="elapsed", y="y", time_unit="h") == {
        "y": [(6, 1), (36, 0)]
    }
    assert read(filled_workbook(fill), x="day", time="clock", y="y") == {"y": [(0, 1), (0.75, 0)]}


def test_a_date_cell_beyond_any_calendar_is_refused():
    def fill(book, sheet):
        sheet.write_column(
            "A1", ["x", 45_000, -1e18], book.add_format({"num_format": "dd/mm/yyyy"})
        )
        sheet.write_column("B1", ["y", 3, 5])

    with pytest.raises(InputError, match="beyond any calendar"):
        read(filled_workbook(fill))


def test_merged_and_repeated_cells_of_ods_are_expanded():
    content = ods(
        cells("k", "x", "y"),
        cells("a", attributes='table:number-rows-spanned="2"') + cells(1, 3),
        "<table:covered-table-cell/>" + cells(2, attributes='table:number-columns-repeated="2"'),
    )
    assert read(content, by="k") == {"a": [(1, 3), (2, 2)]}


def test_a_zip_of_one_table_may_have_documentation_beside_it():
    members = {"README.txt": "Hello", "__MACOSX/._a.csv": "\0", "d/a.csv": "x,y\n1,3\n2,5\n"}
    check(zipped(members | {"datapackage.json": "{}"}), {}, XY_POINTS, "README.txt")


def test_each_table_of_a_zip_is_a_source(site):
    members = {"b.parquet": parquet(pa.table(XY)), "a.csv": "x,y\n1,1\n2,2\n"}
    (path := site.folder / "both.zip").write_bytes(zipped(members))
    fits = site.client.fit(path).results().select("source", "coefficients").rows()
    assert fits == [("both.zip/a.csv", [0, 1]), ("both.zip/b.parquet", [1, 2])]
    assert read(zipped(members), table=2) == XY_POINTS


def test_a_zip_of_an_unknown_version_is_refused():
    content = bytearray(zipped({"a.csv": "x,y\n1,2\n"}))
    content[content.index(b"PK\x01\x02") + 6] = 164
    with pytest.raises(InputError, match="damaged or encrypted zip"):
        read(bytes(content))


def test_a_zip_is_held_to_the_limit_on_unpacking():
    with pytest.raises(InputError, match="200 times"):
        read(zipped({"a.csv": b"x,y\n" + b"1,2\n" * (17 << 20)}))


def test_stray_files_beside_the_tables_of_a_folder_are_passed_over(site):
    site.write("runs/a.csv", "x,y\n1,1\n2,2\n")
    for name in ("settings.json", "backup.zip", "old.xls", "plan.ods"):
        site.write(f"runs/{name}", "{}")
    assert site.client.fit(site.folder / "runs").status().state == "succeeded"
    site.write("records/a.json", json.dumps(FRAME.to_dicts()))
    assert len(site.client.fit(site.folder / "records", by="k").results()) == 2
