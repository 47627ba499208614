"""`bulkfit.Job`: follow a job, operate it, and use its fits."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Row

from bulkfit.api.result_methods import ResultMethods
from bulkfit.api.services import Services
from bulkfit.errors import StoreError, WaitTimeoutError
from bulkfit.queue import wakeups
from bulkfit.status import JobStatus, Progress
from bulkfit.store.db import job_status, ledger

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.query.result_set import ResultSet

log = logging.getLogger(__name__)

_LONGEST_PAUSE = 0.1
_PATIENCE_FOR_WORKERS = 2.0  # seconds; one may be starting


class Job(ResultMethods["pl.DataFrame"]):
    """Get one from `Client.submit`, `Client.fit` or `Client.job`."""

    def __init__(self, services: Services, row: Row[Any]) -> None:
        self._services, self._row = services, row
        self.id: str = row.id
        self.name: str | None = row.name

    def __repr__(self) -> str:
        return f"<Job {self.id}>"

    def status(self) -> JobStatus:
        return self._services.status(self._row)

    def wait(
        self, timeout: float | None = None, on_progress: Callable[[Progress], None] | None = None
    ) -> Self:
        """Return when the job has ended, well or not. Log a warning if no worker is alive."""
        database, started = self._services.database, time.monotonic()
        next_look, last_seen, warned = started + _PATIENCE_FOR_WORKERS, started, False
        while True:
            now = time.monotonic()
            try:
                progress = job_status.progress(database, self.id)
                if on_progress:
                    on_progress(progress)
                if progress.finished:
                    return self
                if now > next_look:
                    next_look = now + 1
                    ledger.fail_abandoned(database)
                    if not warned and not job_status.is_attended(database, self.id):
                        warned = True
                        log.warning(
                            "no worker is alive: job %s waits for `bulkfit worker`", self.id
                        )
                last_seen = now
            except StoreError:
                if now - last_seen > self._services.settings.lease_seconds:
                    raise  # more than a restart of the database
            if timeout is not None and now - started >= timeout:
                raise WaitTimeoutError(
                    f"job {self.id} is unfinished after {timeout} s, and goes on"
                )
            time.sleep(min(_LONGEST_PAUSE, 0.02 + (now - started) / 20))

    def cancel(self) -> bool:
        """Stop the job and keep the fits that it has stored. False if it had ended."""
        return ledger.cancel(self._services.database, self.id) > 0

    def retry(self) -> bool:
        """Hand what failed or was cancelled back to the workers. False if nothing had."""
        wakeups.check_url(self._services.settings)
        tasks = ledger.retry(self._services.database, self.id)
        self._services.wake_workers(tasks)
        return tasks > 0

    def delete(self) -> None:
        """Remove the job, its fits, and those of its files that no other job uses."""
        self._services.delete([self.id])

    def _fitted(self) -> ResultSet:
        from bulkfit.api import stored_results

        return stored_results.result_set(self._services, self._row)

    def _delivered(self, rows: pl.DataFrame, keys: Sequence[str] = ()) -> pl.DataFrame:
        return rows
