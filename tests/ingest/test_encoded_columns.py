"""Long values that a file stores once for many rows are decoded a bounded amount at a time."""

import io
import sys

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bulkfit import InputError
from bulkfit.ingest import series
from bulkfit.ingest.formats import decoded_sizes, parquet_dictionary
from bulkfit.ingest.table import PLACE, File
from bulkfit.spec import ReadOptions
from tests.support import reader_process
from tests.support.writers import arrow_stream, parquet, written

ROWS = 3000
BUDGET = 200_000
# The long values come late, so that the top of a file does not show them.
CODES = np.where(np.arange(ROWS) < 1200, 0, 1 + np.arange(ROWS) // 100 % 2).astype(np.int32)


def spell_values(length):
    return ["short", "a" * length, "b" * length]


def encode_dictionary(values):
    return pa.DictionaryArray.from_arrays(CODES, values)


def encode_runs(values):
    ends = np.append(np.flatnonzero(np.diff(CODES)) + 1, ROWS)
    return pa.RunEndEncodedArray.from_arrays(ends, pa.array(values).take(CODES[ends - 1]))


def repeat_values(values, type_=None):
    return pa.array([values[code] for code in CODES], type_)


def wrap_in_lists(array):
    return pa.ListArray.from_arrays(np.arange(len(array) + 1, dtype=np.int32), array)


def parquet_without_schema(table, **options):
    return parquet(table, store_schema=False, **options)


def share_views(values):
    return pl.Series(values).gather(CODES).to_arrow(compat_level=pl.CompatLevel.newest())


CASES = {
    "parquet": (parquet_without_schema, repeat_values),
    "parquet, stored strings": (parquet, repeat_values),
    "parquet, stored dictionary": (parquet, encode_dictionary),
    "parquet, small row groups": (lambda table: parquet(table, row_group_size=70), repeat_values),
    "parquet, plain": (
        lambda table: parquet(table.slice(1200), use_dictionary=False),
        repeat_values,
    ),
    "parquet, delta": (
        lambda table: parquet(
            table.slice(1200), use_dictionary=False, column_encoding={"k": "DELTA_BYTE_ARRAY"}
        ),
        repeat_values,
    ),
    "parquet, bytes": (parquet, lambda values: repeat_values(values, pa.binary())),
    "parquet, fixed bytes": (
        parquet,
        lambda values: repeat_values([values[1], *values[1:]], pa.binary(len(values[1]))),
    ),
    "parquet, json": (parquet, lambda values: repeat_values(values, pa.json_())),
    "parquet, lists": (parquet, lambda values: repeat_values([[], values[1:2], values[2:]])),
    "parquet, structs": (parquet, lambda values: repeat_values([{"a": text} for text in values])),
    "arrow, dictionary": (arrow_stream, encode_dictionary),
    "arrow, runs": (arrow_stream, encode_runs),
    "arrow, views": (arrow_stream, share_views),
    "arrow, lists of a dictionary": (
        arrow_stream,
        lambda texts: wrap_in_lists(encode_dictionary(texts)),
    ),
    "arrow, lists of runs": (arrow_stream, lambda values: wrap_in_lists(encode_runs(values))),
    "arrow, runs of lists": (arrow_stream, lambda values: encode_runs([[text] for text in values])),
    "arrow, dictionary of lists": (
        arrow_stream,
        lambda values: encode_dictionary([[text] for text in values]),
    ),
}


@pytest.mark.parametrize("length", [1900, 5000])
@pytest.mark.parametrize("case", CASES)
def test_blocks_stay_within_the_budget_and_hold_every_cell(case, length, monkeypatch):
    write, encode = CASES[case]
    content = write(pa.table({"k": encode(spell_values(length)), "x": np.arange(ROWS)}))

    def read_blocks():
        return series.open_source(File("data", content), ReadOptions()).blocks([0, 1], [], ".")

    whole = pl.concat(read_blocks())
    assert ["b" * length in str(cell) for cell in whole["0"].to_list()] == [
        CODES[x] == 2 for x in whole["1"]
    ]
    assert whole["1"][-1] == ROWS - 1 and whole[PLACE].to_list() == [*range(1, len(whole) + 1)]
    del whole

    monkeypatch.setattr(decoded_sizes, "BLOCK_BYTES", BUDGET)
    pool, rows_read = pa.default_memory_pool(), 0
    allocated_before = pool.bytes_allocated()
    for block in read_blocks():
        cells = list(map(str, block["0"].to_list()))
        assert sum(map(len, cells)) < 1.2 * BUDGET
        assert ["b" * length in cell for cell in cells] == [CODES[x] == 2 for x in block["1"]]
        assert block[PLACE][0] == rows_read + 1
        rows_read += len(block)
        if case != "parquet, plain":  # whose pages are as large as the values
            assert pool.bytes_allocated() - allocated_before < 2 * len(content) + 10 * BUDGET
    assert block["1"][-1] == ROWS - 1


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "brotli", "zstd", "lz4", "polars"])
@pytest.mark.parametrize(
    "values",
    [
        [b"a", b"abc", b"ab"],
        [b"", b"ab"],
        [b""],
        [b"a", b"b" * 256, b"c"],
        [b"a", b"\1\0\0\0a" * 300],  # a long value that looks like many short ones
    ],
    ids=["short", "some empty", "all empty", "long", "disguised"],
)
def test_the_longest_value_of_a_dictionary_is_found(values, codec):
    if codec == "polars":
        content = written(pl.DataFrame({"k": values * 100}))
    else:
        table = pa.table({"k": values * 100})
        content = parquet(table, compression=codec, write_page_checksum=True)
    chunk = pq.read_metadata(io.BytesIO(content)).row_group(0).column(0)
    assert parquet_dictionary.find_longest_value(io.BytesIO(content), chunk) == max(
        map(len, values)
    )


def test_a_damaged_footer_is_read_or_refused_and_never_aborts(monkeypatch):
    monkeypatch.setattr(decoded_sizes, "BLOCK_BYTES", 500)  # so that dictionaries are looked at
    content = parquet_without_schema(pa.table({"k": ["aaa", "b"] * 10}), row_group_size=10)
    footer_bytes = int.from_bytes(content[-8:-4], "little")
    refusals = []
    for position in range(len(content) - 8 - footer_bytes, len(content) - 8):
        for value in (0, 0x7F, content[position] ^ 2):
            damaged = content[:position] + bytes([value]) + content[position + 1 :]
            try:
                list(series.open_source(File("data", damaged), ReadOptions()).blocks([0], [], "."))
            except InputError as refusal:
                refusals.append(str(refusal))
    assert any("histogram" in refusal for refusal in refusals)  # on which pyarrow can abort


def test_one_very_long_value_does_not_make_every_batch_short():
    keys = ["a" * (4 << 20), *["b"] * 100_000]
    table = series.open_source(File("data", parquet(pa.table({"k": keys}))), ReadOptions())
    allocations_before = pa.default_memory_pool().num_allocations()
    assert pl.concat(table.blocks([0], [], "."))["0"].to_list() == keys
    assert pa.default_memory_pool().num_allocations() - allocations_before < 1000


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_small_file_of_long_keys_is_read_in_little_memory(tmp_path):
    rows = np.arange(300_000)
    keys = pa.DictionaryArray.from_arrays((rows % 2).astype(np.int32), ["a" * 1900, "b" * 1900])
    path = tmp_path / "keys.parquet"
    path.write_bytes(parquet_without_schema(pa.table({"k": keys, "x": rows % 99, "y": rows % 7})))
    done = reader_process.run(reader_process.measure_peak_memory, path)
    assert done.returncode == 0, done.stderr
    *lengths, peak_bytes = map(int, done.stdout.split())
    assert lengths == [150_000, 150_000]
    assert peak_bytes < 550e6  # decoded at once, the keys alone take 570 MB
