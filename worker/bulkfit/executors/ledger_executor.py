"""Run tasks from the ledger: claim one, keep its lease while it runs, and record how it ended."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import polars as pl

from bulkfit.errors import BulkfitError, MissingExtraError, StoreError
from bulkfit.executors import thread_pool
from bulkfit.executors.attempt import Attempt
from bulkfit.steps.params import ScanParams
from bulkfit.steps.step import StepResult
from bulkfit.steps.stored_form import NewerFormatError
from bulkfit.store.blobs.dataset_store import DamagedError, OutageError
from bulkfit.store.db import leases, ledger
from bulkfit.store.db.backends import RefusedError
from bulkfit.store.db.database import Database
from bulkfit.store.db.ledger import PreparedFits, Superseded, Task
from bulkfit.store.storage import Storage

log = logging.getLogger(__name__)

T = TypeVar("T")
Value = TypeVar("Value")

_PROGRESS_SECONDS = 1.0
_RETRY_PAUSE_SECONDS = 0.5
# A worker postpones its task while the dataset store is down. `bulkfit fit` has no other
# process to leave the task to, so it waits for this many leases.
_LOCAL_OUTAGE_LEASES = 4


@dataclass(frozen=True)
class LedgerExecutor:
    """Runs tasks in this process, be it a worker's child or `bulkfit fit`."""

    storage: Storage

    def run_local_job(self, job_id: str, report_progress: Callable[[], None]) -> None:
        """Run all tasks of a job that this process has submitted for itself, on all cores."""
        thread_pool.run_until_done(
            lambda: self.run_next(job_id, local_job=job_id) is not None, report_progress
        )

    def run_next(self, worker: str, local_job: str | None = None) -> int | None:
        """Claim and run one task. Return how many tasks that queued, or None if none was due."""
        database, lease_seconds = self.storage.database, self.storage.settings.lease_seconds
        task = ledger.claim(database, worker, lease_seconds, local_job)
        if task is None:
            return None
        log.info("%s: started", _title(task))
        started = time.monotonic()
        lease = _Lease(database, task, lease_seconds)
        with leases.keep_renewing(lease.renew, lease_seconds):
            try:
                result = self._work(task, lease)
                queued_count = self._commit(task, result)
                outcome = "finished"
            except Superseded:
                queued_count, outcome = 0, "dropped, as it was cancelled or taken over"
            except (Exception, pl.exceptions.PanicException) as error:
                self._record_fault(task, error)
                return 0
        log.info("%s: %s after %.3f s", _title(task), outcome, time.monotonic() - started)
        return queued_count

    def _work(self, task: Task, lease: _Lease) -> StepResult | PreparedFits:
        """Do a task's work, outside any transaction."""
        leases_to_wait = _LOCAL_OUTAGE_LEASES if task.local else 0
        deadline = _Deadline(leases_to_wait * self.storage.settings.lease_seconds)
        while True:
            try:
                return Attempt(self.storage, task, lease.report_read).run()
            except OutageError:
                if not deadline.pause():
                    raise

    def _commit(self, task: Task, result: StepResult | PreparedFits) -> int:
        """Store a task's result, and return how many tasks that queued."""
        if isinstance(result, PreparedFits):
            self._write_ledger(ledger.finish_fit, task, result)
            return 0
        return self._write_ledger(ledger.finish, task, result)

    def _record_fault(self, task: Task, error: BaseException) -> None:
        """Log why an attempt failed, and let the ledger decide what becomes of its task."""
        cause = self.storage.settings.redact(_explain(error, task))
        is_bug = not isinstance(error, BulkfitError | MemoryError | OSError)
        log.warning("%s: %s", _title(task), cause, exc_info=is_bug, extra={"task_id": task.id})
        self._write_ledger(_choose_transition(error, task), task, cause)

    def _write_ledger(
        self, transition: Callable[[Database, Task, Value], T], task: Task, value: Value
    ) -> T:
        """Make a transition, waiting up to a lease for a database that is restarting.

        Repeating a transition is safe, because the ledger lets it take effect only once.
        """
        deadline = _Deadline(self.storage.settings.lease_seconds)
        while True:
            try:
                return transition(self.storage.database, task, value)
            except StoreError as error:
                if isinstance(error, RefusedError) or not deadline.pause():
                    raise


class _Deadline:
    """A limit on how long to go on trying, counted from the first failure."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._end: float | None = None

    def pause(self) -> bool:
        """Sleep before another try, or return False if the time is up."""
        if self._end is None:
            self._end = time.monotonic() + self._seconds
        if time.monotonic() >= self._end:
            return False
        time.sleep(_RETRY_PAUSE_SECONDS)
        return True


class _Lease:
    """The lease of one attempt. Each renewal also records how much of its input has been read."""

    def __init__(self, database: Database, task: Task, seconds: float) -> None:
        self._database, self._task, self._seconds = database, task, seconds
        self._bytes_read = 0
        self._renewed_at = time.monotonic()

    def renew(self) -> bool:
        """Extend the lease. Return False if the attempt has been superseded."""
        self._renewed_at = time.monotonic()
        return ledger.renew(self._database, self._task, self._seconds, self._bytes_read)

    def report_read(self, offset: int) -> None:
        """Note how far a parser has come. Raises Superseded if its attempt is superseded."""
        step = self._task.step
        if step and isinstance(step.params, ScanParams) and step.params.split is None:
            self._bytes_read = min(offset, step.size)  # a split's offset is not its progress
        if time.monotonic() > self._renewed_at + _PROGRESS_SECONDS:
            with suppress(StoreError):
                if not self.renew():
                    raise Superseded


def _title(task: Task) -> str:
    """Name an attempt, for the log."""
    return f"job {task.job_id}: {task.kind} task {task.id}, attempt {task.attempt}"


def _choose_transition(error: BaseException, task: Task) -> Callable[[Database, Task, str], None]:
    """Return what the ledger should do with a task whose attempt raised this error."""
    if task.local or isinstance(error, DamagedError | RefusedError):
        return ledger.fail
    if isinstance(error, NewerFormatError):
        return ledger.decline
    return ledger.postpone if isinstance(error, OutageError) else ledger.retry_later


def _explain(error: BaseException, task: Task) -> str:
    """Say why an attempt failed, and what to do about it."""
    match error:
        case DamagedError():
            is_artifact = error.key is not None or (task.kind == "fit" and task.step is None)
            if is_artifact and not task.retried:
                return f"{error}: retry the job to rebuild it"
            return f"{error}: restore it and retry the job, or submit the files again"
        case NewerFormatError():
            return f"it is left for a newer bulkfit ({error}): upgrade the workers"
        case MissingExtraError():
            return f"{error}, on every worker, then retry the job"
        case ImportError():
            return (
                f"a library cannot be loaded ({error}): mend the installation, then retry the job"
            )
        case MemoryError():
            return (
                "it ran out of memory: give the worker more or lower its --concurrency, then retry"
            )
        case BulkfitError():
            return str(error)
        case OSError():
            return f"{error}: check the space and permissions of BULKFIT_HOME and TMPDIR, and retry"
        case _:
            return (
                f"{error!r}, which is a fault in bulkfit: please report it, with the worker's log"
            )
