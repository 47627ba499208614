"""Read the row groups of a Parquet file in batches of bounded size.

pyarrow decodes as many rows as it is asked for, however long their values are. The footer gives
only the stored size of a column, in which a dictionary's value counts once for all its rows. So
each dictionary is looked at first, and long values either stay encoded or shorten the batch.

A leaf is a column as Parquet stores it. A nested field may have several leaves, and any other field
has one. A column chunk is the data of one leaf in one row group.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import parquet

from bulkfit.ingest.formats import arrow_types, decoded_sizes, parquet_dictionary

# A dictionary with a longer value stays encoded, since batches would otherwise be slow and short.
_LONG_VALUE_BYTES = 4096
# Delta encoding may repeat a value without a dictionary. Such values are assumed to be this long,
# or as long as the row group's first value if that is longer.
_ASSUMED_VALUE_BYTES = 1024
_NUMBER_BYTES = 8
_PROBE_BUFFER_BYTES = 64 << 10
_BEYOND_THE_END = "Invalid column metadata"  # how pyarrow reports a chunk outside the file


class _BatchPlan(NamedTuple):
    """How to read some row groups within the budget."""

    row_count: int  # the number of rows in a batch
    encoded_leaves: tuple[int, ...]  # the leaves to read as dictionaries


class BatchReader:
    """Reads some fields of one Parquet file.

    `open_stream` returns a new stream of the file, which the caller closes.
    """

    def __init__(
        self,
        open_stream: Callable[[], Any],
        footer: parquet.FileMetaData,
        schema: pa.Schema,
        fields: Sequence[int],
    ) -> None:
        self._open_stream, self._footer = open_stream, footer

        first_leaves = [0, *accumulate(arrow_types.count_leaves(field.type) for field in schema)]
        self._leaf_types = {  # the Arrow type of the field that each leaf belongs to
            leaf: schema.field(field).type
            for field in fields
            for leaf in range(first_leaves[field], first_leaves[field + 1])
        }
        self._variable_leaves = tuple(filter(self._may_be_long, self._leaf_types))

    def read(self, row_groups: range, max_rows: int) -> Iterator[pa.RecordBatch]:
        """Yield the rows of these row groups, at most `max_rows` at a time."""
        leaves = list(self._leaf_types)
        for window in self._divide(row_groups, max_rows):
            plan = self._plan(window, max_rows)
            reader = self._open_reader(self._stream, read_dictionary=plan.encoded_leaves or None)
            yield from reader.iter_batches(plan.row_count, window, leaves, use_threads=False)

    def _may_be_long(self, leaf: int) -> bool:
        """Return whether pyarrow may decode a row of this leaf to more than a few bytes."""
        if pa.types.is_dictionary(self._leaf_types[leaf]):
            return False  # the stored Arrow schema keeps it encoded
        column = self._footer.schema.column(leaf)
        return bool(column.physical_type.endswith("BYTE_ARRAY") or column.max_repetition_level)

    def _divide(self, row_groups: range, min_rows: int) -> Iterator[range]:
        """Yield windows of row groups to plan together, so that small groups fill a batch."""
        start, row_count = row_groups.start, 0
        if self._variable_leaves:  # otherwise one plan suits all row groups
            for index in row_groups:
                row_count += self._footer.row_group(index).num_rows
                if row_count >= min_rows:
                    yield range(start, index + 1)
                    start, row_count = index + 1, 0
        if start < row_groups.stop:
            yield range(start, row_groups.stop)

    def _plan(self, window: range, max_rows: int) -> _BatchPlan:
        """Choose the size of a batch, and the leaves that stay encoded."""
        groups = {index: self._footer.row_group(index) for index in window}
        groups = {index: group for index, group in groups.items() if group.num_rows > 0}
        row_count = min(max_rows, sum(group.num_rows for group in groups.values()))
        if not row_count or not self._variable_leaves:
            return _BatchPlan(max_rows, ())

        leaf_budget = decoded_sizes.BLOCK_BYTES / len(self._variable_leaves)
        widths = dict.fromkeys(self._variable_leaves, 0.0)
        for index in groups:
            for leaf in widths:
                width = self._estimate_row_bytes(
                    index, leaf, harmless_bytes=leaf_budget / row_count
                )
                widths[leaf] = max(widths[leaf], width)

        encoded_leaves = tuple(
            leaf
            for leaf, width in widths.items()
            if width > _LONG_VALUE_BYTES and self._can_stay_encoded(leaf, groups, leaf_budget)
        )
        row_bytes = sum(width for leaf, width in widths.items() if leaf not in encoded_leaves)
        rows_in_budget = decoded_sizes.BLOCK_BYTES // max(1, math.ceil(row_bytes))
        return _BatchPlan(max(1, min(max_rows, rows_in_budget)), encoded_leaves)

    def _can_stay_encoded(self, leaf: int, row_groups: Iterable[int], max_bytes: float) -> bool:
        """Return whether pyarrow can read a leaf as a dictionary of at most `max_bytes`."""
        chunks = [self._footer.row_group(index).column(leaf) for index in row_groups]
        return (
            arrow_types.is_text_or_bytes(self._leaf_types[leaf])
            and not any(map(_is_delta_encoded, chunks))
            and sum(chunk.total_uncompressed_size for chunk in chunks) <= max_bytes
        )

    def _estimate_row_bytes(self, row_group: int, leaf: int, harmless_bytes: float) -> float:
        """Estimate the decoded size of a row of one column chunk.

        The chunk is not opened if the footer proves that a row has at most `harmless_bytes`.
        """
        self._check_chunk_metadata(row_group, leaf)
        group = self._footer.row_group(row_group)
        chunk, column = group.column(leaf), self._footer.schema.column(leaf)
        values_per_row: float = chunk.num_values / group.num_rows
        stored_bytes: int = chunk.total_uncompressed_size
        if column.physical_type != "BYTE_ARRAY":
            return values_per_row * int(max(column.length, _NUMBER_BYTES))
        if values_per_row * stored_bytes <= harmless_bytes:
            return values_per_row * stored_bytes

        longest = 0
        if any("DICTIONARY" in encoding for encoding in chunk.encodings):
            longest = parquet_dictionary.find_longest_value(self._probe_stream, chunk)
        if _is_delta_encoded(chunk):
            first_row_bytes = self._measure_first_row(row_group, leaf)
            longest = max(longest, first_row_bytes, min(stored_bytes, _ASSUMED_VALUE_BYTES))
        return max(values_per_row * longest, stored_bytes / int(group.num_rows))

    def _check_chunk_metadata(self, row_group: int, leaf: int) -> None:
        """Raise if the footer's entry for a column chunk is damaged.

        `RowGroupMetaData.column` would abort the process on such an entry, whereas a reader
        raises. A reader of an empty file checks the entry at no cost, and then finds that the
        chunk is beyond the end. After any other error, the check is repeated on the real file.
        """
        try:
            next(self._empty_reader.iter_batches(1, [row_group], [leaf], use_threads=False), None)
        except (OSError, pa.ArrowException) as error:
            if not str(error).startswith(_BEYOND_THE_END):
                self._measure_first_row(row_group, leaf)

    def _measure_first_row(self, row_group: int, leaf: int) -> int:
        """Read the first row of a column chunk, and return its decoded size."""
        batches = self._probe_reader.iter_batches(1, [row_group], [leaf], use_threads=False)
        return int(next((batch.get_total_buffer_size() for batch in batches), 0))

    @cached_property
    def _empty_reader(self) -> Any:
        """A reader that has the file's footer, but none of its bytes."""
        return self._open_reader(pa.BufferReader(b""))

    @cached_property
    def _stream(self) -> Any:
        """The stream that batches are read from."""
        return self._open_stream()

    @cached_property
    def _probe_stream(self) -> Any:
        """A second stream for looking ahead, since a member of a zip is slow to seek backwards."""
        return self._open_stream()

    @cached_property
    def _probe_reader(self) -> Any:
        """A reader that fetches only the start of a column chunk."""
        return self._open_reader(self._probe_stream, buffer_size=_PROBE_BUFFER_BYTES)

    def _open_reader(self, stream: Any, **options: Any) -> Any:
        """Return pyarrow's low-level reader, which takes columns by position: names may repeat."""
        return parquet.ParquetFile(
            stream,
            metadata=self._footer,
            page_checksum_verification=True,
            pre_buffer=False,
            **options,
        ).reader


def _is_delta_encoded(chunk: parquet.ColumnChunkMetaData) -> bool:
    """Return whether a chunk has pages in an encoding that pyarrow cannot read as a dictionary."""
    return any(encoding.startswith("DELTA") for encoding in chunk.encodings)
