"""Open Arrow IPC as a table, in either its file format (Feather) or its streaming format."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from bulkfit.ingest.formats import pandas_indexes
from bulkfit.ingest.formats.arrow_streams import open_stream
from bulkfit.ingest.formats.columnar import ColumnarReader
from bulkfit.ingest.table import BLOCK_CELLS, File, Table
from bulkfit.spec import ReadOptions

_TITLE = "Arrow"
_FILE_MAGIC = b"ARROW1"
_END_OF_STREAM = b"\0\0\0\0"


def open_table(file: File, options: ReadOptions) -> Table:
    """Open an Arrow file or stream as a table."""
    with open_stream(file, _TITLE) as stream:
        is_streaming = stream.read(len(_FILE_MAGIC)) != _FILE_MAGIC
        may_be_truncated = is_streaming and not _has_end_marker(stream)
        stream.seek(0)
        schema = (pa.ipc.open_stream if is_streaming else pa.ipc.open_file)(stream).schema

    read_batches = partial(_read_batches, file, is_streaming)
    row_count = 0  # counting takes a pass over the file, and only a RangeIndex needs it
    if pandas_indexes.find_range_indexes(schema):
        row_count = sum(map(len, read_batches([0], BLOCK_CELLS)))
    columns = pandas_indexes.arrange_columns(schema, row_count)
    table = ColumnarReader(_TITLE, schema, columns, read_batches).make_table(options)
    if may_be_truncated:
        table.add_note("The Arrow stream has no end marker: check that it was not cut short.")
    return table


def _has_end_marker(stream: Any) -> bool:
    """Return whether a file in the streaming format ends with its optional marker."""
    stream.seek(max(0, stream.seek(0, io.SEEK_END) - len(_END_OF_STREAM)))
    return bool(stream.read() == _END_OF_STREAM)


def _read_batches(
    file: File, is_streaming: bool, fields: Sequence[int], max_rows: int
) -> Iterator[pa.RecordBatch]:
    """Yield some fields in batches of at most `max_rows`. A stored batch is read whole."""
    ipc_options = pa.ipc.IpcReadOptions(included_fields=list(fields), use_threads=False)
    with open_stream(file, _TITLE) as stream:
        if is_streaming:
            stored_batches = pa.ipc.open_stream(stream, options=ipc_options)
        else:
            reader = pa.ipc.open_file(stream, options=ipc_options)
            stored_batches = map(reader.get_batch, range(reader.num_record_batches))
        for batch in stored_batches:
            batch.validate()
            for start in range(0, len(batch), max_rows):
                yield batch.slice(start, max_rows)
