"""The database and the dataset store, as the keeper of a job's fits."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Row

from bulkfit.answers.fitted import Fitted
from bulkfit.client.services import Services
from bulkfit.ingest.table import File
from bulkfit.spec import Reading, Spec
from bulkfit.spec.query import Query
from bulkfit.status import JobStatus
from bulkfit.steps.chunk import Chunk
from bulkfit.store import results, status
from bulkfit.store.scratch import scratch_directory

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stored:
    """An `answers.keeper.Keeper`."""

    services: Services
    job_id: str
    spec: Spec
    columns: dict[str, list[str]]
    status: Callable[[], JobStatus]

    @property
    def title(self) -> str:
        return f"job {self.job_id}"

    def batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        return results.batches(self.services.database, self.job_id, query, names)

    def count(self, query: Query) -> int:
        return results.count(self.services.database, self.job_id, query)

    def chunk(self, task_id: int) -> AbstractContextManager[Chunk]:
        return self.services.chunk(task_id, self.spec)

    def files(self) -> Iterator[tuple[int, File, Reading]]:
        return self.services.files(self.job_id, self.spec)

    def scratch(self) -> AbstractContextManager[str]:
        return scratch_directory(self.services.settings)


def fitted(services: Services, job: Row[Any], quiet: bool = False) -> Fitted:
    state = status.progress(services.database, job.id).state
    if state != "succeeded" and not quiet:
        log.warning("the state of job %s is %s, so fits may be missing", job.id, state)
    spec = Spec.stored(job.options)
    return Fitted(Stored(services, job.id, spec, job.columns, lambda: services.status(job)))
