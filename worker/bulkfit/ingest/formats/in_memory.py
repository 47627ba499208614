"""A data frame that is read where it is, with the outcome that its Arrow file would have."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.formats import arrow_types, columnar
from bulkfit.ingest.table import PLACE, Blocks, File, Split, Table
from bulkfit.spec import ReadOptions

_SAMPLE_ROWS = 100
_BLOCK_CELLS = 1_500_000


def open_table(frame: pl.DataFrame, read_options: ReadOptions) -> Table:
    if frame.is_empty():
        raise InputError("it has no rows of data: check what made it")
    # Gathered, since a slice would be written with all the text that it points into.
    sample = frame[list(range(min(_SAMPLE_ROWS, len(frame))))].write_ipc(
        None, compat_level=pl.CompatLevel.oldest()
    )
    table = columnar.open_arrow(File("", sample.getvalue()), read_options)

    def splits(size: int) -> list[Split]:
        count = -(-8 * frame.width * frame.height // size)
        cuts = [len(frame) * part // count for part in range(count + 1)]
        return list(map(Split, cuts, cuts[1:]))

    def stretch(split: Split) -> Blocks:
        def blocks(used: Sequence[int], _: Collection[int], __: str) -> Iterator[pl.DataFrame]:
            size = max(1, _BLOCK_CELLS // len(used))
            for first in range(split.start, split.end, size):
                end = min(first + size, split.end)
                cells = {str(index): _cells(frame.to_series(index)[first:end]) for index in used}
                yield pl.DataFrame(cells | {PLACE: pl.int_range(first + 1, end + 1, eager=True)})

        return blocks

    return replace(table, blocks=stretch(Split(0, len(frame))), splits=splits, stretch=stretch)


def _cells(column: pl.Series) -> pl.Series:
    if column.dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    if column.dtype in (pl.Binary, pl.Float16):
        table = column.to_frame().rechunk().to_arrow()
        return arrow_types.cells(table.field(0), table[0].chunk(0))
    return column
