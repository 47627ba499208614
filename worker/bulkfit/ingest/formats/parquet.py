"""Open a Parquet file as a table, whose splits are consecutive row groups."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import accumulate

import pyarrow as pa
import pyarrow.parquet as pq

from bulkfit.ingest.formats import pandas_indexes
from bulkfit.ingest.formats.arrow_streams import open_stream, refuse_damage
from bulkfit.ingest.formats.columnar import ColumnarReader
from bulkfit.ingest.formats.parquet_batches import BatchReader
from bulkfit.ingest.table import File, Split, Table
from bulkfit.spec import ReadOptions

_TITLE = "Parquet"
_MIN_ROW_BYTES = 8  # a row counts as at least this in a split, however well it is encoded


def open_table(file: File, options: ReadOptions) -> Table:
    """Open a Parquet file as a table."""
    with open_stream(file, _TITLE) as stream:
        parquet_file = pq.ParquetFile(stream)
        schema, footer = parquet_file.schema_arrow, parquet_file.metadata
        row_groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
        rows_above = [0, *accumulate(group.num_rows for group in row_groups)]
    columns = pandas_indexes.arrange_columns(schema, footer.num_rows)

    def read_batches(
        split: Split, fields: Sequence[int], max_rows: int
    ) -> Iterator[pa.RecordBatch]:
        """Yield some fields of one split, and check that it has the rows that the footer states."""
        with refuse_damage(_TITLE), ExitStack() as streams:
            reader = BatchReader(
                lambda: streams.enter_context(open_stream(file, _TITLE)), footer, schema, fields
            )
            row_count = 0
            for batch in reader.read(range(split.start, split.end), max_rows):
                row_count += len(batch)
                yield batch
            if row_count != rows_above[split.end] - rows_above[split.start]:
                raise OSError("rows are missing")

    def make_reader(split: Split) -> ColumnarReader:
        batches = partial(read_batches, split)
        return ColumnarReader(_TITLE, schema, columns, batches, rows_above[split.start])

    return replace(
        make_reader(Split(0, len(row_groups))).make_table(options),
        plan_splits=partial(_plan_splits, row_groups),
        split_blocks=lambda split: make_reader(split).read_blocks,
    )


def _plan_splits(row_groups: Sequence[pq.RowGroupMetaData], split_bytes: int) -> list[Split]:
    """Divide row groups into splits. Each but the last has at least `split_bytes`, unpacked."""
    starts, size = [0], 0
    for index, group in enumerate(row_groups):
        if size >= split_bytes:
            starts.append(index)
            size = 0
        size += max(group.total_byte_size, _MIN_ROW_BYTES * group.num_rows)
    return list(map(Split, starts, [*starts[1:], len(row_groups)]))
