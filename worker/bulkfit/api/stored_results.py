"""The database and the dataset store, as the keeper of a job's fits."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Row

from bulkfit.api.services import Services
from bulkfit.ingest.table import File
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.query import Query
from bulkfit.status import JobStatus
from bulkfit.steps.chunk import Chunk
from bulkfit.store.blobs.scratch import scratch_directory
from bulkfit.store.db import fit_rows, job_status

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredResults:
    """An `answers.keeper.Keeper`."""

    services: Services
    job_id: str
    spec: Spec
    roles: ColumnRoles
    status: Callable[[], JobStatus]

    @property
    def title(self) -> str:
        return f"job {self.job_id}"

    def batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        return fit_rows.batches(self.services.database, self.job_id, query, names)

    def count(self, query: Query) -> int:
        return fit_rows.count(self.services.database, self.job_id, query)

    def chunk(self, task_id: int) -> AbstractContextManager[Chunk]:
        return self.services.chunk(task_id, self.spec)

    def files(self) -> Iterator[tuple[int, File, ReadOptions]]:
        return self.services.files(self.job_id, self.spec)

    def scratch(self) -> AbstractContextManager[str]:
        return scratch_directory(self.services.settings)


def result_set(services: Services, job: Row[Any], quiet: bool = False) -> ResultSet:
    state = job_status.progress(services.database, job.id).state
    if state != "succeeded" and not quiet:
        log.warning("the state of job %s is %s, so fits may be missing", job.id, state)
    spec = Spec.stored(job.options)
    return ResultSet(
        StoredResults(
            services,
            job.id,
            spec,
            ColumnRoles.from_stored(job.columns),
            lambda: services.status(job),
        )
    )
