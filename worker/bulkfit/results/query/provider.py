"""The interface between the code that uses fits and the place that keeps them."""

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
    """A place that keeps one job's fits and their input: `StoredResults` or `MemoryResults`."""

    @property
    def spec(self) -> Spec:
        """The model and the read options of the job."""

    @property
    def roles(self) -> ColumnRoles:
        """The names of the fitted columns, as the job's first file has them."""

    @property
    def title(self) -> str:
        """What a message calls these fits, such as "job a1b2"."""

    def status(self) -> JobStatus:
        """Return the job's present status."""

    def batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield the named columns of the fits that the query chooses, in batches.

        The names, and those in the query, are columns of the table `fits`, or "source". There is
        always at least one batch, which may be empty. Raise NotFoundError if the job is deleted.
        """

    def count(self, query: Query) -> int:
        """Count the fits that match the query's filters, ignoring its limit."""

    def chunk(self, task_id: int) -> AbstractContextManager[Chunk]:
        """Open the points of the series whose fits have this `task_id`."""

    def files(self) -> Iterator[tuple[int, File, ReadOptions]]:
        """Yield each fitted source in order: its `source_id`, its file, and how it was read."""

    def scratch(self) -> AbstractContextManager[str]:
        """Open a temporary directory, which is removed afterwards."""
