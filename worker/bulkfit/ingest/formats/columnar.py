"""Turn pyarrow's record batches into the blocks of a table. Parquet and Arrow files share this.

These formats name and type their own columns. pyarrow reads them rather than polars, since it
checks a page's checksum and opens any valid schema. A column is converted only if it is used.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl
import pyarrow as pa

from bulkfit.errors import InputError
from bulkfit.ingest.formats import arrow_types, decoded_sizes
from bulkfit.ingest.formats.arrow_streams import refuse_damage
from bulkfit.ingest.formats.pandas_indexes import SchemaColumn
from bulkfit.ingest.structure.row_cells import UNNAMED_INDEX, classify_column
from bulkfit.ingest.table import BLOCK_CELLS, PLACE, Column, Table, check_width
from bulkfit.ingest.values.cells import CellKind
from bulkfit.spec import ReadOptions

SAMPLE_ROWS = 100  # this many first rows decide what a column of text holds

# Small batches are joined until they reach a block's size divided by this number. An Arrow stream
# may have a batch for every row.
_MIN_BLOCK_DIVISOR = 8

# Takes the ascending positions of fields in the schema, and the most rows that a batch may have.
ReadBatches = Callable[[Sequence[int], int], Iterator[pa.RecordBatch]]


class _SizedBlock(NamedTuple):
    """A block, and the size of its text and nested data."""

    block: pl.DataFrame
    decoded_bytes: int


@dataclass(frozen=True)
class ColumnarReader:
    """Reads a Parquet or Arrow file, or one split of it, as a table."""

    title: str  # "Parquet" or "Arrow"
    schema: pa.Schema
    columns: list[SchemaColumn]
    read_batches: ReadBatches
    rows_above: int = 0  # the number of the file's rows before the first batch

    def make_table(self, options: ReadOptions) -> Table:
        """Return the table, reading its first rows to infer what columns of text hold."""
        check_width(len(self.columns))
        with refuse_damage(self.title):
            kinds = [self._find_kind(column) for column in self.columns]
        text_columns = [index for index, kind in enumerate(kinds) if kind is None]
        sample = self._read_sample(text_columns)
        if not self.columns or (text_columns and sample.is_empty()):
            raise InputError("it has no rows of data: check that the export finished")

        columns = []
        for index, (column, kind) in enumerate(zip(self.columns, kinds, strict=True)):
            if kind is None:
                kind = classify_column(sample[str(index)].drop_nulls(), options)
            aliases = ("index",) if column.name == UNNAMED_INDEX else ()
            columns.append(Column(column.name, kind, aliases))
        return Table(columns, self.read_blocks, "row", {"input-format": self.title.lower()})

    def read_blocks(
        self, columns: Sequence[int], _numeric_columns: Collection[int], _decimal_mark: str
    ) -> Iterator[pl.DataFrame]:
        """Yield the rows in blocks, as `ReadBlocks` describes."""
        max_rows = max(1, BLOCK_CELLS // len(columns))
        min_rows = max_rows // _MIN_BLOCK_DIVISOR
        min_bytes = decoded_sizes.BLOCK_BYTES // _MIN_BLOCK_DIVISOR
        pending: list[pl.DataFrame] = []
        pending_rows = pending_bytes = 0
        for block, decoded_bytes in self._convert_batches(columns, max_rows):
            if pending and len(block) >= min_rows:  # joining would copy a block that needs no more
                yield pl.concat(pending, rechunk=True)
                pending, pending_rows, pending_bytes = [], 0, 0
            pending.append(block)
            pending_rows += len(block)
            pending_bytes += decoded_bytes
            if pending_rows >= min_rows or pending_bytes >= min_bytes:
                yield pl.concat(pending, rechunk=True)
                pending, pending_rows, pending_bytes = [], 0, 0
        if pending:
            yield pl.concat(pending, rechunk=True)

    def _find_kind(self, column: SchemaColumn) -> CellKind | None:
        """Return what a column holds, or None if only its cells can tell."""
        if isinstance(column.origin, range):
            return CellKind.NUMBER
        return arrow_types.find_kind(self.schema.field(column.origin))

    def _read_sample(self, columns: Sequence[int]) -> pl.DataFrame:
        """Return the first rows of these columns. The result is empty if there are no rows."""
        sized = next(self._convert_batches(columns, SAMPLE_ROWS), None) if columns else None
        return pl.DataFrame() if sized is None else sized.block

    def _convert_batches(self, columns: Sequence[int], max_rows: int) -> Iterator[_SizedBlock]:
        """Yield these columns in blocks of at most `max_rows`. A block may be far smaller."""
        origins = {str(index): self.columns[index].origin for index in columns}
        fields = sorted(origin for origin in origins.values() if isinstance(origin, int))
        if not fields:  # one field must be read, to learn how many rows there are
            fields = [0]
        start = self.rows_above
        for batch in self.read_batches(fields, max_rows):
            if len(batch):
                arrays = dict(zip(fields, batch.columns, strict=True))
                with refuse_damage(self.title):
                    yield from self._convert_batch(origins, arrays, start, start + len(batch))
                start += len(batch)

    def _convert_batch(
        self, origins: dict[str, int | range], arrays: dict[int, pa.Array], start: int, end: int
    ) -> Iterator[_SizedBlock]:
        """Convert the file's rows from `start` to `end`, in as many blocks as their size needs.

        `origins` are the columns by their name in a block, and `arrays` are the batch's fields by
        their position in the schema. Converting a nested column may multiply its size, so that is
        done only after the batch is cut.
        """
        flat: dict[str, pl.Series] = {}
        nested: dict[str, int] = {}
        for name, origin in origins.items():
            if isinstance(origin, range):
                flat[name] = _to_series(origin[start:end])
                continue
            array = arrays[origin]
            array.validate(full=True)  # pyarrow trusts a file's offsets and UTF-8 until it is asked
            if arrow_types.is_nested(array.type):
                nested[name] = origin
            else:
                flat[name] = arrow_types.to_cells(self.schema.field(origin), array)
        flat[PLACE] = _to_series(range(start + 1, end + 1))

        texts = [cells for cells in flat.values() if cells.dtype == pl.String]
        nested_arrays = [arrays[position] for position in nested.values()]
        flat_block = pl.DataFrame(flat)
        for rows in decoded_sizes.cut_to_budget(end - start, texts, nested_arrays):
            nested_cells = []
            for name, position in nested.items():
                array = arrays[position][rows.start : rows.end]
                cells = arrow_types.to_cells(self.schema.field(position), array)
                nested_cells.append(cells.alias(name))
            block = flat_block.slice(rows.start, rows.end - rows.start).hstack(nested_cells)
            yield _SizedBlock(block, rows.decoded_bytes)


def _to_series(values: range) -> pl.Series:
    """Return a range as a column of integers."""
    return pl.int_range(values.start, values.stop, values.step, eager=True)
