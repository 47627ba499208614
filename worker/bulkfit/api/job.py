"""`bulkfit.Job`, a handle on a stored job: follow it, control it, and read its fits."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Row

from bulkfit.api.result_methods import ResultMethods
from bulkfit.api.services import Services
from bulkfit.errors import StoreError, WaitTimeoutError
from bulkfit.status import JobStatus, Progress
from bulkfit.store.db import job_status, ledger

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.query.result_set import ResultSet

log = logging.getLogger(__name__)

# `wait` polls quickly at first. Its pause, in seconds, grows with the time that it has waited.
_MIN_PAUSE = 0.02
_MAX_PAUSE = 0.1
_PAUSE_GROWTH = 0.05
# When `wait` first checks for a live worker, and how often after that. One may be just starting.
_FIRST_WORKER_CHECK_SECONDS = 2.0
_WORKER_CHECK_SECONDS = 1.0


class Job(ResultMethods["pl.DataFrame"]):
    """A stored job. Get one from `Client.submit`, `Client.fit` or `Client.job`.

    Its methods for reading fits return polars frames. They log a warning if the job has not
    succeeded, since fits may then be missing.

    Attributes
    ----------
    id : str
        The job's unique id, by which `Client.job` and the command line find it.
    name : str or None
        The name that the job was given.

    Examples
    --------
    >>> import bulkfit, polars as pl
    >>> job = bulkfit.Client().fit(pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]}), name="june")
    >>> job.name, job.fit().coefficients
    ('june', [1.0, 2.0])
    """

    def __init__(self, services: Services, row: Row[Any]) -> None:
        """Wrap a row of the `jobs` table."""
        self._services, self._row = services, row
        self.id: str = row.id
        self.name: str | None = row.name

    def __repr__(self) -> str:
        return f"<Job {self.id}>"

    def status(self) -> JobStatus:
        """Return the job's current state and progress.

        Returns
        -------
        JobStatus
            The state, the count of series for each status, and the failures, guesses and notes.

        Raises
        ------
        StoreError
            The database cannot be used.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> status = bulkfit.Client().fit(pl.DataFrame({"x": [0, 1], "y": [1, 3]})).status()
        >>> status.state, status.counts
        ('succeeded', {'ok': 1})
        """
        return self._services.status(self._row)

    def wait(
        self, timeout: float | None = None, on_progress: Callable[[Progress], None] | None = None
    ) -> Self:
        """Block until the job has succeeded, failed or been cancelled.

        A failed job raises nothing, so check `status`. A warning is logged if no worker is alive.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait. By default there is no limit.
        on_progress : callable, optional
            Called at each poll, with an object that has `state`, `files`, `files_read`, `series`
            and `series_done`.

        Returns
        -------
        Job
            This job, so that calls can be chained.

        Raises
        ------
        WaitTimeoutError
            The time ran out. The job goes on.
        StoreError
            The database was unreachable for longer than the setting `lease_seconds`.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> client = bulkfit.Client()
        >>> job = client.fit(pl.DataFrame({"x": [0, 1], "y": [1, 3]}))
        >>> job.wait(timeout=60).status().state
        'succeeded'
        """
        database = self._services.database
        started = last_contact = time.monotonic()
        next_worker_check = started + _FIRST_WORKER_CHECK_SECONDS
        has_warned = False
        while True:
            now = time.monotonic()
            try:
                progress = job_status.fetch_progress(database, self.id)
                if on_progress:
                    on_progress(progress)
                if progress.finished:
                    return self
                if now > next_worker_check:
                    next_worker_check = now + _WORKER_CHECK_SECONDS
                    ledger.fail_abandoned(database)
                    has_warned = has_warned or self._warn_if_no_worker()
                last_contact = now
            except StoreError:
                # A short outage may be just a restart of the database, so it is waited out.
                if now - last_contact > self._services.settings.lease_seconds:
                    raise
            waited = now - started
            if timeout is not None and waited >= timeout:
                raise WaitTimeoutError(
                    f"job {self.id} is unfinished after {timeout} s, and goes on"
                )
            time.sleep(min(_MAX_PAUSE, _MIN_PAUSE + _PAUSE_GROWTH * waited))

    def cancel(self) -> bool:
        """Stop the job. The fits that it has already stored are kept.

        Returns
        -------
        bool
            False if the job had already ended.

        Raises
        ------
        StoreError
            The database cannot be used.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> job = bulkfit.Client().submit(pl.DataFrame({"x": [0, 1], "y": [1, 3]}))
        >>> job.cancel(), job.status().state
        (True, 'cancelled')
        """
        return self._services.cancel(self.id)

    def retry(self) -> bool:
        """Queue the job's failed and cancelled tasks again, for the workers.

        Returns
        -------
        bool
            False if there was no such task.

        Raises
        ------
        UsageError
            The settings name no broker that this system can use.
        StoreError
            The database cannot be used.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> job = bulkfit.Client().submit(pl.DataFrame({"x": [0, 1], "y": [1, 3]}))
        >>> job.cancel(), job.retry(), job.status().state
        (True, True, 'queued')
        """
        return self._services.retry(self.id)

    def delete(self) -> None:
        """Remove the job, its fits, and those of its stored files that no other job uses.

        Raises
        ------
        StoreError
            The database or the dataset store cannot be used.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> client = bulkfit.Client()
        >>> client.fit(pl.DataFrame({"x": [0, 1], "y": [1, 3]})).delete()
        >>> client.jobs()
        []
        """
        self._services.delete([self.id])

    def _warn_if_no_worker(self) -> bool:
        """Log a warning if no live process can run the job, and return whether it was logged."""
        if job_status.is_attended(self._services.database, self.id):
            return False
        log.warning("no worker is alive: job %s waits for `bulkfit worker`", self.id)
        return True

    def _get_result_set(self) -> ResultSet:
        """Open the job's stored fits."""
        from bulkfit.api import stored_results

        return stored_results.open_result_set(self._services, self._row)

    def _convert(self, rows: pl.DataFrame, key_names: Sequence[str] = ()) -> pl.DataFrame:
        """Return the rows unchanged: a job answers in polars, and its keys are text."""
        return rows
