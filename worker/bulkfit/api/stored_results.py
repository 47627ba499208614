"""Provide the results of a stored job: its fits, its points and its input files."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import polars as pl
from sqlalchemy import Row

from bulkfit.api.services import Services
from bulkfit.ingest.table import File
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.query import Query
from bulkfit.spec.read_overrides import options_to_read_again
from bulkfit.status import JobStatus
from bulkfit.steps.chunk import Chunk, load_chunk
from bulkfit.steps.params import FitParams
from bulkfit.store.blobs.scratch import scratch_directory
from bulkfit.store.db import catalog, fit_rows, job_status
from bulkfit.store.db.schema import sources

log = logging.getLogger(__name__)


def open_result_set(services: Services, job: Row[Any], quiet: bool = False) -> ResultSet:
    """Return the results of a job. Unless `quiet`, warn if the job has not succeeded."""
    state = job_status.fetch_progress(services.database, job.id).state
    if state != "succeeded" and not quiet:
        log.warning("the state of job %s is %s, so fits may be missing", job.id, state)
    return ResultSet(StoredResults(services, job))


@dataclass(frozen=True)
class StoredResults:
    """A `ResultProvider` on the database and the dataset store."""

    services: Services
    job: Row[Any]  # of the table `jobs`

    @cached_property
    def spec(self) -> Spec:
        """What the job asked for."""
        return Spec.from_stored(self.job.options)

    @cached_property
    def roles(self) -> ColumnRoles:
        """The names of the columns that the job fitted."""
        return ColumnRoles.from_stored(self.job.roles)

    @property
    def title(self) -> str:
        """What a message calls these fits."""
        return f"job {self.job.id}"

    def status(self) -> JobStatus:
        """Return the job's status."""
        return self.services.status(self.job)

    def batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield some columns of the fits that match a query, a batch at a time."""
        return fit_rows.fetch_batches(self.services.database, self.job.id, query, names)

    def count(self, query: Query) -> int:
        """Count the fits that match a query's filters, ignoring its limit."""
        return fit_rows.count_fits(self.services.database, self.job.id, query)

    @contextmanager
    def chunk(self, task_id: int) -> Iterator[Chunk]:
        """Yield the points of the series that one task fitted."""
        from bulkfit.executors import first_release
        from bulkfit.executors.stored_artifacts import StoredArtifacts

        task, options = catalog.fetch_task(self.services.database, task_id), self.spec.read_options
        if (step := catalog.step_of(task)) is None:
            with first_release.open_chunk(self.services, task, options) as chunk:
                yield chunk
        else:
            assert isinstance(step.params, FitParams)
            yield load_chunk(step.params, options, StoredArtifacts(self.services))

    def files(self) -> Iterator[tuple[int, File, ReadOptions]]:
        """Yield the sources that were fitted, in order: the id, file and options of each."""
        from bulkfit.executors import first_release
        from bulkfit.executors.stored_artifacts import StoredArtifacts

        database, artifacts = self.services.database, StoredArtifacts(self.services)
        job_options = self.spec.read_options
        all_rows = catalog.fetch_sources(database, self.job.id, sources.c.state == "read")
        if not all_rows:
            job_status.fetch_progress(database, self.job.id)  # raises if the job has been deleted
        for is_from_first_release, stored_alike in groupby(all_rows, lambda row: bool(row.pack)):
            rows = list(stored_alike)
            if is_from_first_release:
                files = first_release.open_sources(self.services, rows)
            else:
                files = artifacts.open_sources([catalog.source_of(row) for row in rows])
            for row, file in zip(rows, files, strict=True):
                overrides = catalog.read_overrides_of(row)
                options = options_to_read_again(
                    job_options, self.roles, overrides, row.guesses or {}
                )
                yield row.id, file, options

    def scratch(self) -> AbstractContextManager[str]:
        """Make a temporary folder, for the length of a block."""
        return scratch_directory(self.services.settings)
