"""`bulkfit.Client`: submit jobs and find them again."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Self, Unpack

from bulkfit.api.job import Job
from bulkfit.api.services import Services
from bulkfit.errors import InputError, StoreError, UsageError, naming_keywords
from bulkfit.queue import wakeups
from bulkfit.settings import Settings
from bulkfit.spec import JobKeywords, Spec
from bulkfit.spec.read_options import SECONDS_IN
from bulkfit.status import JobStatus, Progress
from bulkfit.store.db import catalog, job_status, ledger

if TYPE_CHECKING:
    from bulkfit.inputs.discovery import Data


class Client:
    """An argument left as None comes from the environment, the settings file or the default."""

    def __init__(
        self,
        *,
        home: str | os.PathLike[str] | None = None,
        database_url: str | None = None,
        broker_url: str | None = None,
        data_url: str | None = None,
        config: str | os.PathLike[str] | None = None,
    ) -> None:
        settings = Settings.load(
            config, home=home, database_url=database_url, broker_url=broker_url, data_url=data_url
        )
        self._services = Services(settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the database. Jobs go on."""
        self._services.close()

    @naming_keywords
    def submit(
        self,
        data: Data,
        *,
        name: str | None = None,
        key: str | None = None,
        **options: Unpack[JobKeywords],
    ) -> Job:
        """Hand a path, a folder, a glob, a URL, a data frame or a list of them to the workers.

        Once this returns, the job is durable. A repeat with the same `key` returns the first job.
        """
        from bulkfit.api.submission import accepted

        services = self._services
        wakeups.check_url(services.settings)
        with accepted(services, data, Spec.of(options), name, key, local=False) as (job_id, tasks):
            services.wake_workers(tasks)
        return self.job(job_id)

    @naming_keywords
    def fit(
        self,
        data: Data,
        *,
        name: str | None = None,
        on_progress: Callable[[Progress], None] | None = None,
        **options: Unpack[JobKeywords],
    ) -> Job:
        """Run a job in this process, with no broker or worker. An interruption cancels it."""
        from bulkfit.api.submission import accepted
        from bulkfit.executors.ledger_executor import LedgerExecutor

        services = self._services
        with accepted(services, data, Spec.of(options), name, None, local=True) as (job_id, _):
            pipeline = LedgerExecutor(services.settings, services.database, services.datasets)

            def report() -> None:
                if on_progress:
                    on_progress(job_status.progress(services.database, job_id))

            try:
                pipeline.run_local(job_id, report)
            except BaseException:
                with suppress(StoreError):
                    ledger.cancel(services.database, job_id)
                raise
        with suppress(StoreError):  # where no worker ever runs, nobody else would
            services.sweep()
        job = self.job(job_id)
        if not isinstance(data, str | os.PathLike | list | tuple):
            _raise_refusal(services, job)
        return job

    def job(self, reference: str = "last") -> Job:
        """The job with this id, the latest with this name, or the latest of all."""
        return Job(self._services, job_status.find(self._services.database, str(reference)))

    def jobs(self, limit: int | None = None) -> list[Job]:
        """The latest first."""
        return [
            Job(self._services, row) for row in job_status.latest(self._services.database, limit)
        ]

    @naming_keywords
    def prune(self, older_than: str | timedelta, *, dry_run: bool = False) -> list[JobStatus]:
        """Delete the jobs that ended longer ago than this, such as "30d". Return what they were."""
        services = self._services
        ended = job_status.ended_before(services.database, _seconds(older_than))
        found = [services.status(row) for row in ended]
        if not dry_run:
            services.delete(job.id for job in found)
        return found


def client_on(services: Services) -> Client:
    """For the command line, which needs more of them than the public API offers."""
    client = Client.__new__(Client)
    client._services = services
    return client


def _raise_refusal(services: Services, job: Job) -> None:
    """A lone frame that is refused leaves nothing to look at, so it leaves no job."""
    database = services.database
    if (now := job_status.progress(database, job.id)).state == "failed" and not now.series:
        for source in catalog.files(database, job.id):
            if source.error:
                job.delete()
                raise InputError(f"{source.name}: {source.error}")


def _seconds(age: str | timedelta) -> float:
    if isinstance(age, timedelta) and age >= timedelta(0):
        return age.total_seconds()
    if found := re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?(s|min|h|d)", str(age)):
        return float(found[1]) * SECONDS_IN[found[2]]
    raise UsageError(f"--older-than must be a number with s, min, h or d, such as 30d, not {age!r}")
