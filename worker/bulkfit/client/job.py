"""`bulkfit.Job`: follow a job, operate it, and use its fits."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Row

from bulkfit.client.services import Services
from bulkfit.errors import NotFoundError, StoreError, UsageError, WaitTimeoutError
from bulkfit.spec import Spec
from bulkfit.store import ledger, status
from bulkfit.store.status import JobStatus, Progress

if TYPE_CHECKING:
    from datetime import date

    import polars as pl

    from bulkfit.client.fit import Fit
    from bulkfit.client.inputs import Data
    from bulkfit.client.stored import Stored

log = logging.getLogger(__name__)

Texts = str | Sequence[str]

_LONGEST_PAUSE = 0.1
_PATIENCE_FOR_WORKERS = 2.0  # seconds; one may be starting


class Job:
    """Get one from `Client.submit`, `Client.fit` or `Client.job`."""

    def __init__(self, services: Services, row: Row[Any]) -> None:
        self._services, self._row = services, row
        self.id: str = row.id
        self.name: str | None = row.name

    def __repr__(self) -> str:
        return f"<Job {self.id}>"

    def status(self) -> JobStatus:
        ledger.fail_abandoned(self._services.database)
        return status.describe(self._services.database, self._row)

    def wait(
        self, timeout: float | None = None, on_progress: Callable[[Progress], None] | None = None
    ) -> Self:
        """Return when the job has ended, well or not. Log a warning if no worker is alive."""
        database, started = self._services.database, time.monotonic()
        next_look, last_seen, warned = started + _PATIENCE_FOR_WORKERS, started, False
        while True:
            now = time.monotonic()
            try:
                progress = status.progress(database, self.id)
                if on_progress:
                    on_progress(progress)
                if progress.finished:
                    return self
                if now > next_look:
                    next_look = now + 1
                    ledger.fail_abandoned(database)
                    if not warned and not status.is_attended(database, self.id):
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
        tasks = ledger.retry(self._services.database, self.id)
        self._services.wake_workers(tasks)
        return tasks > 0

    def delete(self) -> None:
        """Remove the job, its fits and its files."""
        self._services.delete(self.id)

    def results(
        self,
        *,
        series: Texts = (),
        status: Texts = (),
        where: Texts = (),
        sort: Texts = (),
        limit: int | None = None,
    ) -> pl.DataFrame:
        """One row a series, filtered and sorted by the database.

        `where` is like ``"r2 < 0.9 and n >= 10"``, and `sort` like ``"r2"`` or ``"-rss"``.
        """
        import polars as pl

        return pl.concat(
            self.iter_results(series=series, status=status, where=where, sort=sort, limit=limit)
        )

    def iter_results(
        self,
        *,
        series: Texts = (),
        status: Texts = (),
        where: Texts = (),
        sort: Texts = (),
        limit: int | None = None,
    ) -> Iterator[pl.DataFrame]:
        """`results` in batches, for a job that memory would not hold."""
        stored = self._stored()
        return stored.results(stored.query(series, status, where, sort, limit))

    def fit(self, series: str | None = None, *, source: str | None = None) -> Fit:
        """One series' fit. Either argument may be left out where it does not take it to tell."""
        from bulkfit.client.fit import Fit

        stored = self._stored()
        rows = stored.rows(stored.query(() if series is None else series, limit=2, source=source))
        if rows.is_empty():
            raise NotFoundError(f"job {self.id} has no such fit: `results` lists those that exist")
        if len(rows) > 1:
            raise UsageError(f"job {self.id} has several such fits: give the series and its source")
        return Fit._of(stored, rows)

    def predict(
        self,
        at: float | str | date | Sequence[float | str | date] | None = None,
        *,
        points: Data | None = None,
        series: Texts = (),
        level: float = 0.95,
        **reading: Any,
    ) -> pl.DataFrame:
        """Values with confidence and prediction intervals: of each series `at` some x, or at the
        `points` of a file or frame, whose rows are matched to series by the job's key columns.

        `reading` says how to read them, with options such as `x`, `by`, `sheet` and `timezone`.
        """
        import polars as pl

        from bulkfit.client.prediction import predict

        stored = self._stored()
        return pl.concat(predict(stored, stored.query(series), at, points, level, reading))

    def plot(self, path: str | os.PathLike[str], series: Texts = ()) -> None:
        """Draw some series, or else the worst fits, to a PNG, SVG or PDF file."""
        from bulkfit.client.pictures import plot

        stored = self._stored()
        plot(stored, stored.query(series), Path(path))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page about the job."""
        from bulkfit.client.pictures import report

        report(self._stored(), self.status(), Path(path))

    def _stored(self, quiet: bool = False) -> Stored:
        from bulkfit.client.stored import Stored

        state = status.progress(self._services.database, self.id).state
        if state != "succeeded" and not quiet:
            log.warning("the state of job %s is %s, so fits may be missing", self.id, state)
        return Stored(self._services, self.id, Spec.of(self._row.options), self._row.columns)
