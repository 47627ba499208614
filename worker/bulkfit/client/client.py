"""`bulkfit.Client`: submit jobs and find them again."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Self, Unpack

from bulkfit.client.job import Job
from bulkfit.client.services import Services
from bulkfit.errors import StoreError
from bulkfit.queue import hints
from bulkfit.settings import Settings
from bulkfit.spec import Options, Spec
from bulkfit.store import ledger, status
from bulkfit.store.sweep import sweep

if TYPE_CHECKING:
    from bulkfit.client.inputs import Data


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

    def submit(
        self,
        data: Data,
        *,
        name: str | None = None,
        key: str | None = None,
        **options: Unpack[Options],
    ) -> Job:
        """Hand a path, a folder, a data frame or a list of them to the workers.

        Once this returns, the job is durable. A repeat with the same `key` returns the first job.
        """
        from bulkfit.client.submission import accepted

        services = self._services
        hints.check_url(services.settings)
        with accepted(services, data, Spec.of(options), name, key, local=False) as (job_id, tasks):
            services.wake_workers(tasks)
        return self.job(job_id)

    def fit(
        self,
        data: Data,
        *,
        name: str | None = None,
        on_progress: Callable[[status.Progress], None] | None = None,
        **options: Unpack[Options],
    ) -> Job:
        """Run a job in this process, with no broker or worker. An interruption cancels it."""
        from bulkfit.client.submission import accepted
        from bulkfit.pipeline import Pipeline

        services = self._services
        with accepted(services, data, Spec.of(options), name, None, local=True) as (job_id, _):
            pipeline = Pipeline(services.settings, services.database, services.datasets)

            def report() -> None:
                if on_progress:
                    on_progress(status.progress(services.database, job_id))

            try:
                pipeline.run_local(job_id, report)
            except BaseException:
                with suppress(StoreError):
                    ledger.cancel(services.database, job_id)
                raise
        with suppress(StoreError):  # where no worker ever runs, nobody else would
            sweep(services.settings, services.database, services.datasets)
        return self.job(job_id)

    def job(self, reference: str = "last") -> Job:
        """The job with this id, the latest with this name, or the latest of all."""
        return Job(self._services, status.find(self._services.database, str(reference)))

    def jobs(self, limit: int | None = None) -> list[Job]:
        """The latest first."""
        return [Job(self._services, row) for row in status.latest(self._services.database, limit)]
