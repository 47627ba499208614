"""The result provider for fits that are kept in memory: `fit_table` and `fit --no-store`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import polars as pl

from bulkfit.fields import RESULT_FIELDS, FieldType
from bulkfit.ingest.table import File
from bulkfit.results.query import frame_query
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.model import MAX_DEGREE
from bulkfit.spec.query import Query

if TYPE_CHECKING:
    from bulkfit.status import JobStatus
    from bulkfit.steps.chunk import Chunk

_BATCH_ROWS = 100_000

_FIELD_DTYPES: dict[FieldType, type[pl.DataType]] = {
    FieldType.TEXT: pl.String,
    FieldType.TIME: pl.String,
    FieldType.COUNT: pl.Int64,
    FieldType.SMALL_INTEGER: pl.Int64,
    FieldType.FLOAT: pl.Float64,
}
# The type in which the database would give each stored column, but for `curve`.
_COLUMN_DTYPES: dict[str, type[pl.DataType]] = {
    "source_id": pl.Int64,
    "position": pl.Int64,
    "task_id": pl.Int64,
    "keys": pl.String,
    **{
        name: _FIELD_DTYPES[field.type]
        for field in RESULT_FIELDS
        if field.is_stored
        for name in field.column_names(MAX_DEGREE)
    },
}


@dataclass(frozen=True)
class MemoryResults:
    """A `ResultProvider` that holds its fits in data frames. The protocol has the details."""

    spec: Spec
    roles: ColumnRoles
    # Rows of the table `fits`, in any order. A column that is all null may be absent, and `curve`
    # may be an array of doubles, which saves packing them into bytes.
    frames: Sequence[pl.DataFrame]
    sources: Mapping[int, str]  # the name of each source_id
    status: Callable[[], JobStatus]
    chunk: Callable[[int], AbstractContextManager[Chunk]]
    files: Callable[[], Iterator[tuple[int, File, ReadOptions]]]
    title: str = "the table"

    def batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield the named columns of the fits that the query chooses, in at least one batch."""
        rows = frame_query.sort_and_limit(self._filter_rows(query, names), query).select(names)
        return rows.iter_slices(_BATCH_ROWS) if len(rows) else iter([rows])

    def count(self, query: Query) -> int:
        """Count the fits that match the query's filters, ignoring its limit."""
        return len(self._filter_rows(query, ()))

    def scratch(self) -> AbstractContextManager[str]:
        """Open a folder in the system's temporary directory, which is removed afterwards."""
        return TemporaryDirectory(prefix="bulkfit-")

    @cached_property
    def _rows(self) -> pl.DataFrame:
        """All the fits in their default order, with the column `source`."""
        sort_columns = pl.DataFrame(schema={"source_id": pl.Int64, "position": pl.Int64})
        rows = pl.concat([sort_columns, *self.frames], how="diagonal_relaxed")
        if not (rows["source_id"].n_unique() == 1 and rows["position"].is_sorted()):
            rows = rows.sort(sort_columns.columns)
        source = pl.col("source_id").replace_strict(self.sources, return_dtype=pl.String)
        return rows.with_columns(source=source)

    def _filter_rows(self, query: Query, names: Sequence[str]) -> pl.DataFrame:
        """Return the fits that pass the filters, with every needed column present and typed."""
        columns = []
        for name in {*names, *query.columns, "series", "status"} - {"curve"}:
            values = pl.col(name) if name in self._rows else pl.lit(None)
            columns.append(values.cast(_COLUMN_DTYPES[name]).alias(name))
        return frame_query.filter_rows(self._rows.with_columns(columns), query)
