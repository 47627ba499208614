"""Open a polars data frame in memory as a table, without copying it.

The result is the same as if the frame had been written to an Arrow file and that had been read.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.formats import arrow_ipc, arrow_types
from bulkfit.ingest.formats.columnar import SAMPLE_ROWS
from bulkfit.ingest.table import BLOCK_CELLS, PLACE, File, ReadBlocks, Split, Table
from bulkfit.spec import ReadOptions

_BYTES_PER_CELL = 8  # an estimate, for sizing splits


def open_table(frame: pl.DataFrame, options: ReadOptions) -> Table:
    """Open a frame as a table. The Arrow reader infers the columns from the first rows."""
    if frame.is_empty():
        raise InputError("it has no rows of data: check what made it")
    # The rows are gathered, since a slice would be written with all the text that it points into.
    sample = frame[list(range(min(SAMPLE_ROWS, len(frame))))]
    sample_file = sample.write_ipc(None, compat_level=pl.CompatLevel.oldest())
    table = arrow_ipc.open_table(File("", sample_file.getvalue()), options)

    def split_blocks(split: Split) -> ReadBlocks:
        return partial(_read_blocks, frame, split)

    return replace(
        table,
        blocks=split_blocks(Split(0, len(frame))),
        plan_splits=partial(_plan_splits, frame),
        split_blocks=split_blocks,
    )


def _plan_splits(frame: pl.DataFrame, split_bytes: int) -> list[Split]:
    """Divide the rows into equal splits of at most about `split_bytes`."""
    frame_bytes = _BYTES_PER_CELL * frame.width * frame.height
    count = (frame_bytes + split_bytes - 1) // split_bytes
    cuts = [len(frame) * index // count for index in range(count + 1)]
    return list(map(Split, cuts, cuts[1:]))


def _read_blocks(
    frame: pl.DataFrame,
    split: Split,
    columns: Sequence[int],
    _numeric_columns: Collection[int],
    _decimal_mark: str,
) -> Iterator[pl.DataFrame]:
    """Yield the rows of one split in blocks, as `ReadBlocks` describes."""
    block_rows = max(1, BLOCK_CELLS // len(columns))
    for start in range(split.start, split.end, block_rows):
        end = min(start + block_rows, split.end)
        block = {str(index): _convert(frame.to_series(index)[start:end]) for index in columns}
        yield pl.DataFrame(block | {PLACE: pl.int_range(start + 1, end + 1, eager=True)})


def _convert(column: pl.Series) -> pl.Series:
    """Give a column the type that it would have if it were read from an Arrow file."""
    if column.dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    if column.dtype in (pl.Binary, pl.Float16):
        table = column.to_frame().rechunk().to_arrow()
        return arrow_types.to_cells(table.field(0), table[0].chunk(0))
    return column
