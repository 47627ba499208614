"""Fits that are kept in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import polars as pl

from bulkfit.ingest.table import File
from bulkfit.results.query import frame_query
from bulkfit.results.query.fields import kept_type
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.query import Query

if TYPE_CHECKING:
    from bulkfit.status import JobStatus
    from bulkfit.steps.chunk import Chunk

_BATCH = 100_000


@dataclass(frozen=True)
class MemoryResults:
    """A `Keeper`. The `frames` are rows of the table `fits`, in any order, less any null column.

    Their `curve` may be an array of its words, which spares packing them.
    """

    spec: Spec
    roles: ColumnRoles
    frames: Sequence[pl.DataFrame]
    sources: Mapping[int, str]  # the name of each source_id
    status: Callable[[], JobStatus]
    chunk: Callable[[int], AbstractContextManager[Chunk]]
    files: Callable[[], Iterator[tuple[int, File, ReadOptions]]]
    title: str = "the table"

    @cached_property
    def _rows(self) -> pl.DataFrame:
        places = pl.DataFrame(schema={"source_id": pl.Int64, "position": pl.Int64})
        rows = pl.concat([places, *self.frames], how="diagonal_relaxed")
        if not (rows["source_id"].n_unique() == 1 and rows["position"].is_sorted()):
            rows = rows.sort(places.columns)
        source = pl.col("source_id").replace_strict(self.sources, return_dtype=pl.String)
        return rows.with_columns(source=source)

    def _chosen(self, query: Query, names: Sequence[str]) -> pl.DataFrame:
        rows = self._rows.with_columns(
            (pl.col(name) if name in self._rows else pl.lit(None)).cast(kept_type(name)).alias(name)
            for name in {*names, *query.mentioned, "series", "status"} - {"curve"}
        )
        return frame_query.passing(rows, query)

    def batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        rows = frame_query.leading(self._chosen(query, names), query).select(names)
        return rows.iter_slices(_BATCH) if len(rows) else iter([rows])

    def count(self, query: Query) -> int:
        return len(self._chosen(query, ()))

    def scratch(self) -> AbstractContextManager[str]:
        return TemporaryDirectory(prefix="bulkfit-")
