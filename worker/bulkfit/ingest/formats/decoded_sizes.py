"""Measure how much memory rows take once they are decoded, and cut batches to a budget.

Arrow's dictionary encoding and run-end encoding both store a value once for any number of rows, so
a tiny file may decode to gigabytes. A limit on the number of rows in a block therefore does not
bound the block's memory.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

# The most bytes of text and nested data in a block, unless a single row is larger. The limit is low
# because later steps copy a block a few times. Columns of a fixed width are not counted, since
# `table.BLOCK_CELLS` bounds their size.
BLOCK_BYTES = 32 << 20

# Each value in a nested cell counts as this many bytes plus its content, since even a null or an
# empty list takes memory.
_MIN_VALUE_BYTES = 8


class RowRange(NamedTuple):
    """Consecutive rows of a batch, and their decoded size."""

    start: int
    end: int
    decoded_bytes: int


def cut_to_budget(
    row_count: int, texts: Sequence[pl.Series], nested: Sequence[pa.Array]
) -> Iterator[RowRange]:
    """Divide a batch into ranges of at most BLOCK_BYTES each, or of a single larger row.

    `texts` are the batch's text columns, and `nested` its columns of lists and structs. The text
    is already converted to polars. That takes little memory, since rows with the same value still
    share its bytes, but a later copy takes the full size.
    """
    column_sizes = [_measure_rows(array) for array in nested]
    total = sum(int(sizes.sum()) for sizes in column_sizes)
    total += sum(int(text.estimated_size()) for text in texts)  # counts a shared value each time
    if total <= BLOCK_BYTES:
        yield RowRange(0, row_count, total)
        return

    column_sizes += [text.str.len_bytes().fill_null(0).to_numpy() for text in texts]
    offsets = np.zeros(row_count + 1, np.int64)
    for sizes in column_sizes:
        offsets[1:] += sizes.cumsum(dtype=np.int64)
    start = 0
    while start < row_count:
        end = int(np.searchsorted(offsets, offsets[start] + BLOCK_BYTES, "right")) - 1
        end = max(end, start + 1)
        yield RowRange(start, end, int(offsets[end] - offsets[start]))
        start = end


def find_run_indices(array: pa.RunEndEncodedArray) -> tuple[pa.Array, np.ndarray]:
    """Return the value of each run in a run-end encoded array, and the index of each row's run."""
    first_run, run_count = array.find_physical_offset(), array.find_physical_length()
    ends = pl.Series(array.run_ends.slice(first_run, run_count)).to_numpy().astype(np.int64)
    lengths = np.diff(np.minimum(ends - array.offset, len(array)), prepend=0)
    return array.values.slice(first_run, run_count), np.repeat(np.arange(run_count), lengths)


def _measure_strings(array: pa.Array) -> np.ndarray:
    """Return the length in bytes of each value in an array of text or bytes."""
    return pl.Series(array).cast(pl.Binary).bin.size().fill_null(0).to_numpy().astype(np.int64)


def _measure_rows(array: pa.Array) -> np.ndarray:
    """Return the decoded size in bytes of each row of a valid array, without decoding it."""
    sizes = np.full(len(array), _MIN_VALUE_BYTES)
    if not len(array):
        return sizes
    if isinstance(array, pa.ExtensionArray):
        return _measure_rows(array.storage)
    if isinstance(array, pa.RunEndEncodedArray):
        values, indices = find_run_indices(array)
        sizes += _measure_rows(values)[indices]
    elif isinstance(array, pa.DictionaryArray):
        if len(array.dictionary):
            sizes += _measure_rows(array.dictionary)[array.indices.fill_null(0).to_numpy()]
    elif isinstance(array, pa.StructArray):
        for index in range(array.type.num_fields):
            sizes += _measure_rows(array.field(index))
    elif isinstance(array, pa.UnionArray):  # rare, so each row counts as the largest value
        members = map(array.field, range(array.type.num_fields))
        sizes += max(_measure_rows(member).max(initial=0) for member in members)
    elif pa.types.is_nested(array.type):
        sizes += _measure_lists(array)
    elif pa.types.is_fixed_size_binary(array.type):
        sizes += array.type.byte_width
    elif "string" in str(array.type) or "binary" in str(array.type):
        sizes += _measure_strings(array)
    return sizes


def _measure_lists(array: pa.Array) -> np.ndarray:
    """Return the decoded size of the items in each row of an array of lists or maps."""
    if isinstance(array, pa.FixedSizeListArray):
        starts = (array.offset + np.arange(len(array))) * array.type.list_size
        ends = starts + array.type.list_size
    elif isinstance(array, pa.ListViewArray | pa.LargeListViewArray):
        starts = array.offsets.to_numpy()
        ends = starts + array.sizes.to_numpy()
    else:
        offsets = array.offsets.to_numpy()
        starts, ends = offsets[:-1], offsets[1:]
    first = int(starts.min())
    items = array.values.slice(first, int(ends.max()) - first)
    totals = np.concatenate([[0], _measure_rows(items).cumsum()])
    sizes: np.ndarray = totals[ends - first] - totals[starts - first]
    return sizes
