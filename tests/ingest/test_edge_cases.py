"""Rare inputs: look-alike folders, nested Arrow types, huge records and data without a header."""

import json

import polars as pl
import pyarrow as pa
import pytest

from bulkfit import InputError, UsageError
from bulkfit.ingest import limits
from bulkfit.ingest.folders import find_folder_columns
from bulkfit.ingest.formats.arrow_types import to_cells
from bulkfit.ingest.structure import unpacking
from bulkfit.spec import ReadOptions
from tests.support.reading import read


@pytest.mark.parametrize(
    ("by", "expected"),
    [
        (("site",), (("site", "b"),)),
        (("SITE",), (("site", "b"),)),
        (("Site",), (("Site", "a"),)),
        (("Site", "site"), (("Site", "a"), ("site", "b"))),
    ],
)
def test_a_name_selects_the_folder_written_like_it_or_else_the_innermost(by, expected):
    assert find_folder_columns(["Site=a", "site=b"], ReadOptions(by=by)) == expected


def convert(array):
    return to_cells(pa.field("extra", array.type), array)


@pytest.mark.parametrize("name", ["interval_s", "union", "extension"])
def test_a_struct_stays_a_struct_whatever_its_fields_are_called(name):
    assert convert(pa.array([{name: 5}, None])).to_list() == [{name: 5}, None]


@pytest.mark.parametrize(
    "array",
    [
        pa.array([(1, 2, 3), None], pa.month_day_nano_interval()),
        pa.array([[0], None], pa.list_(pa.timestamp("s", "UTC"))),
        pa.array([{"items": [1]}, None], pa.struct({"items": pa.list_view(pa.int8())})),
    ],
)
def test_a_type_that_polars_cannot_hold_becomes_text_and_keeps_its_nulls(array):
    assert convert(array).to_list() == [[str(array[0].as_py())], None]
    assert convert(array[1:]).dtype == pl.List(pl.String)


def test_an_overlong_record_in_a_json_array_is_refused_with_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 1 << 20)
    monkeypatch.setattr(unpacking, "PIECE", 1 << 19)
    records = [{"x": 1, "y": 2}, {"x": 2, "y": 3, "remark": "a" * (2 << 20)}]
    with pytest.raises(InputError, match="record 2 is longer than the limit of 1 MiB"):
        read(json.dumps(records))


def test_the_rows_layout_asks_for_a_header_if_the_first_line_is_called_data():
    with pytest.raises(UsageError, match=r"takes x from headers.*no header was found"):
        read("k,1,2\na,3,4\nb,5,6", layout="rows", data_line=1)
