"""Claim a task, keep its lease, and record how the attempt ended. It knows no step's insides."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import polars as pl

from bulkfit.errors import BulkfitError, StoreError
from bulkfit.executors import thread_pool
from bulkfit.executors.attempt import Attempt
from bulkfit.executors.first_release import Legacy
from bulkfit.executors.stored_artifacts import TaskShelf
from bulkfit.settings import Settings
from bulkfit.store.blobs.dataset_store import DamagedError, DatasetStore, OutageError
from bulkfit.store.db import leases, ledger
from bulkfit.store.db.database import Database, RefusedError
from bulkfit.store.db.ledger import Superseded, Task

log = logging.getLogger(__name__)

T = TypeVar("T")

_PROGRESS_SECONDS = 1.0
_LOCAL_PATIENCE = 4  # leases for which `bulkfit fit` waits out an outage of the store


@dataclass(frozen=True)
class LedgerExecutor:
    settings: Settings
    database: Database
    datasets: DatasetStore

    def run_local(self, job_id: str, report: Callable[[], None]) -> None:
        """Run all the tasks of one's own job, on all cores."""
        thread_pool.run(lambda: self.run_next(job_id, local_job=job_id) is not None, report)

    def run_next(self, worker: str, local_job: str | None = None) -> int | None:
        """Claim and run one task. Return how many tasks it started, or None if there was none."""
        lease = self.settings.lease_seconds
        task = ledger.claim(self.database, worker, lease, local_job)
        if task is None:
            return None
        title = f"job {task.job_id}: {task.kind} task {task.id}, attempt {task.attempt}"
        log.info("%s: started", title)
        started, pulse = time.monotonic(), _Pulse(self.database, task, lease)
        with leases.renewing(pulse.renew, lease):
            try:
                patience = _LOCAL_PATIENCE * lease if task.local else 0
                offer = _patiently(partial(self._work, task, pulse), OutageError, patience)
                added = _patiently(offer, StoreError, lease)
            except Superseded:
                added = None
            except (Exception, pl.exceptions.PanicException) as error:
                cause = self.settings.redact(_cause(error, task))
                unforeseen = not isinstance(error, BulkfitError | MemoryError | OSError)
                log.warning("%s: %s", title, cause, exc_info=unforeseen, extra={"task_id": task.id})
                record = partial(_transition(error, task), self.database, task, cause)
                _patiently(record, StoreError, lease)
                return 0
        outcome = "dropped, as it was cancelled or taken over" if added is None else "finished"
        log.info("%s: %s after %.3f s", title, outcome, time.monotonic() - started)
        return added or 0

    def _work(self, task: Task, pulse: _Pulse) -> Callable[[], int | None]:
        services = (self.settings, self.database, self.datasets)
        shelf = TaskShelf(*services, task, pulse.reached)
        return Attempt(task, self.database, shelf, Legacy(*services)).work()


class _Pulse:
    """Renews a task's lease, and with it says how far a file that is read whole has been read."""

    def __init__(self, database: Database, task: Task, lease: float) -> None:
        self._database, self._task, self._lease = database, task, lease
        self._place, self._last = 0, time.monotonic()

    def renew(self) -> bool:
        self._last = time.monotonic()
        return ledger.renew(self._database, self._task, self._lease, self._place)

    def reached(self, place: int) -> None:
        if "split" not in (self._task.orders or {}):
            self._place = min(place, self._task.size)
        if time.monotonic() > self._last + _PROGRESS_SECONDS:
            with suppress(StoreError):
                if not self.renew():
                    raise Superseded


def _patiently(work: Callable[[], T], passing: type[StoreError], seconds: float) -> T:
    """Outlast a restart. The ledger's guard makes it safe to repeat a transition."""
    deadline = None
    while True:
        try:
            return work()
        except passing as error:
            deadline = deadline or time.monotonic() + seconds
            if isinstance(error, RefusedError) or time.monotonic() >= deadline:
                raise
            time.sleep(0.5)


def _transition(error: BaseException, task: Task) -> Callable[[Database, Task, str], None]:
    if task.local or isinstance(error, DamagedError | RefusedError):
        return ledger.fail
    return ledger.postpone if isinstance(error, OutageError) else ledger.stumble


def _cause(error: BaseException, task: Task) -> str:
    if isinstance(error, DamagedError):
        is_product = error.key is not None or (task.orders is None and task.kind == "fit")
        if is_product and not task.retried:
            return f"{error}: retry the job to rebuild it"
        return f"{error}: restore it and retry the job, or submit the files again"
    if isinstance(error, MemoryError):
        return "it ran out of memory: give the worker more or lower its --concurrency, then retry"
    if isinstance(error, BulkfitError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}: check the free space and permissions of BULKFIT_HOME, then retry"
    return f"{error!r}, which is a fault in bulkfit: please report it, with the worker's log"
