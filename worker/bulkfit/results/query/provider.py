"""What a place that keeps fits must provide: the database does, and so does `held.Held`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol

import polars as pl

from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.query import Query

if TYPE_CHECKING:
    from bulkfit.status import JobStatus
    from bulkfit.steps.chunk import Chunk


class ResultProvider(Protocol):
    @property
    def spec(self) -> Spec: ...

    @property
    def roles(self) -> ColumnRoles:
        """The names of x, y and by in the first file: see `ingest.series.inspect`."""

    @property
    def title(self) -> str:
        """What a message calls these fits, such as "job a1b2"."""

    def status(self) -> JobStatus: ...

    def batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Columns of the table `fits`, or `source`. There is always a batch, if an empty one."""

    def count(self, query: Query) -> int:
        """Whatever the query's limit."""

    def chunk(self, task_id: int) -> AbstractContextManager[Chunk]:
        """The points of the series that have this `task_id`."""

    def files(self) -> Iterator[tuple[int, File, ReadOptions]]:
        """The files that were fitted, in order: the `source_id` of each, and how it was read."""

    def scratch(self) -> AbstractContextManager[str]:
        """A temporary directory."""
