"""Every change in the state of a task that a worker makes, each as one guarded transaction.

                                 claim            finish
    ─▶ waiting ─────────▶ queued ───────▶ running ───────▶ done
         the stage before  ▲  ▲              │ fail, or too many faults
         it is done        │  └──────────────┤────────────▶ failed ────┐
                           │  retry_later, postpone, decline,          │
                           │  rescue, hand_back                        │
                           └───────────────────────────────────────────┘ a user's retry

A claim raises the task's attempt, and nothing is stored unless the same transaction finds that
attempt still running. So however many workers believe that they hold a task, its results are stored
once. `job_changes` has what users do: accept, cancel, retry and delete.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from bulkfit.status import UNFINISHED
from bulkfit.steps import stored_form
from bulkfit.steps.step import Step, StepResult
from bulkfit.store.db import catalog, scheduling
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import heartbeats, jobs, tasks

MAX_FAULTS = 3
_BACK_OFF_SECONDS = 1.0
_OUTAGE_PAUSE_SECONDS = 3.0
_CHANGED_AT_ONCE = 200  # tasks

_WORKER_DIED = (
    "its worker died, froze, ran out of memory or passed BULKFIT_TASK_SECONDS: "
    "see the workers' logs, mend the cause, then retry the job"
)
_ABANDONED = "the process that was fitting it was killed: retry the job to let a worker finish it"


class Superseded(BaseException):
    """The attempt's task was cancelled or taken over.

    It does not derive from Exception, so no parser can catch it and blame the file.
    """


@dataclass(frozen=True)
class Task:
    """One attempt at a task."""

    id: int
    job_id: str
    attempt: int
    kind: str
    local: bool  # `bulkfit fit` runs it, and no worker
    retried: bool  # a user has asked for it again
    job_options: Mapping[str, Any]  # as stored; `Spec.from_stored` reads them
    _row: sa.Row[Any]

    @cached_property
    def step(self) -> Step | None:
        """The task's step, or None if the first release queued it. May raise NewerFormatError."""
        return catalog.step_of(self._row)


@dataclass(frozen=True)
class PreparedFits:
    """The fits of a chunk, ready to be stored."""

    insert: Callable[[sa.Connection], None]  # adds the fits' rows to the table `fits`
    counts: Mapping[str, int]  # the number of series with each status
    notes: Mapping[str, int]  # how many rows each note concerns


def count_due(database: Database, worker: str, limit: int) -> int:
    """Count the tasks that a worker could claim now, up to a limit."""
    due = sa.select(tasks.c.id).where(scheduling.is_due(database), scheduling.is_open_to(worker))
    with database.read() as connection:
        return len(connection.execute(due.limit(limit)).all())


def claim(
    database: Database, worker: str, lease_seconds: float, local_job: str | None = None
) -> Task | None:
    """Take the task whose turn it is, of any submitted job or else of the caller's `local_job`."""
    if local_job is None:
        allowed = scheduling.is_open_to(worker)
    else:
        allowed = tasks.c.local & (tasks.c.job_id == local_job)
    first = sa.select(tasks.c.id).where(scheduling.is_due(database), allowed)
    first = first.order_by(tasks.c.turn, tasks.c.id).limit(1).with_for_update(skip_locked=True)
    attempt = tasks.c.attempt + 1
    update = (
        tasks.update()
        .where(tasks.c.id == first.scalar_subquery(), tasks.c.state == "queued")
        .values(state="running", attempt=attempt, checked_attempt=attempt, declined_by=None)
        .values(worker=worker, lease_until=database.now + lease_seconds)
        .returning(tasks)
    )
    with database.write() as connection:
        if (row := connection.execute(update).first()) is None:
            return None
        options = connection.scalar(sa.select(jobs.c.options).where(jobs.c.id == row.job_id))
    return Task(row.id, row.job_id, row.attempt, row.kind, row.local, row.retried, options, row)


def _update_if_current(connection: sa.Connection, task: Task, **values: object) -> bool:
    """Update a task's row if this attempt is still running, and tell whether it is.

    This is the guard of every transition. It locks the row, so the answer holds until the commit.
    """
    current = (tasks.c.id == task.id, tasks.c.attempt == task.attempt, tasks.c.state == "running")
    return bool(connection.execute(tasks.update().where(*current).values(values)).rowcount)


def _mark_done(database: Database, connection: sa.Connection, task: Task, **values: object) -> None:
    """Set a task to done. Raises Superseded if this attempt is no longer running."""
    values |= {"state": "done", "error": None, "finished_at": database.now}
    if not _update_if_current(connection, task, **values):
        raise Superseded


@contextmanager
def while_current(database: Database, task: Task) -> Iterator[sa.Connection]:
    """Begin a transaction during which an attempt stays the running one, or raise Superseded."""
    with database.write() as connection:
        if not _update_if_current(connection, task, attempt=task.attempt):
            raise Superseded
        yield connection


def renew(database: Database, task: Task, lease_seconds: float, bytes_read: int = 0) -> bool:
    """Extend an attempt's lease and record its progress. Return False if it was superseded."""
    lease_until = database.now + lease_seconds
    with database.write() as connection:
        return _update_if_current(connection, task, lease_until=lease_until, progress=bytes_read)


def finish(database: Database, task: Task, result: StepResult) -> int:
    """End any task but a fit: record its result, and add or start the tasks that follow.

    Returns how many tasks were queued. Raises Superseded if the attempt is no longer running.
    """
    values = {
        "artifact_key": result.artifact_key,
        "output": stored_form.encode(result.scan_manifest),
    }
    if result.scan_manifest and result.scan_manifest.splits:
        values["size"] = 0  # the scans of its splits count these bytes
    with database.write() as connection:
        scheduling.lock_job(connection, task.job_id)
        _mark_done(database, connection, task, **values)
        catalog.record_source_results(connection, task.job_id, result.source_results)
        queued = scheduling.add_tasks(
            database, connection, task.job_id, result.next_steps, task.local, after=task.step
        )
        if task.step is not None:
            queued += scheduling.start_next_stage(
                database, connection, task.job_id, task.step, task.local
            )
        return queued


def finish_fit(database: Database, task: Task, fits: PreparedFits) -> None:
    """Store a chunk's fits and end its task, as one transaction. May raise Superseded."""
    with database.write_bulk() as connection:
        _mark_done(database, connection, task, counts=fits.counts, output=fits.notes)
        fits.insert(connection)


def fail(database: Database, task: Task, error: str) -> None:
    """End a task for a fault that trying again cannot mend."""
    with database.write() as connection:
        _update_if_current(connection, task, state="failed", error=error, finished_at=database.now)


def retry_later(database: Database, task: Task, error: str) -> None:
    """Queue a task again after a pause, for a fault that may pass. The third fault fails it."""
    with database.write() as connection:
        _update_if_current(connection, task, **_count_fault(database, error, _BACK_OFF_SECONDS))


def postpone(database: Database, task: Task, error: str) -> None:
    """Queue a task again after a pause, for an outage. That never counts as its fault."""
    later = database.now + _OUTAGE_PAUSE_SECONDS
    with database.write() as connection:
        _update_if_current(connection, task, state="queued", error=error, not_before=later)


def decline(database: Database, task: Task, error: str) -> None:
    """Leave a task that this worker is too old to understand for another worker.

    The pause keeps several old workers from passing it back and forth without end.
    """
    values = {"declined_by": tasks.c.worker, "not_before": database.now + _OUTAGE_PAUSE_SECONDS}
    with database.write() as connection:
        _update_if_current(connection, task, state="queued", error=error, **values)


def hand_back(database: Database, worker: str) -> None:
    """Queue the tasks of a worker that is leaving. That does not count as their fault."""
    running_there = (tasks.c.worker == worker, tasks.c.state == "running")
    with database.write() as connection:
        connection.execute(tasks.update().where(*running_there).values(state="queued"))


def rescue(database: Database) -> list[str]:
    """Take back the tasks whose leases have run out. Return the job of each."""
    expired = (tasks.c.state == "running") & (tasks.c.lease_until < database.now) & ~tasks.c.local
    return _update_any(database, expired, **_count_fault(database, _WORKER_DIED, back_off=0))


def fail_abandoned(database: Database) -> list[str]:
    """Fail the tasks of local jobs whose process is gone. Return the job of each."""
    alive = sa.select(heartbeats.c.id).where(heartbeats.c.lease_until >= database.now)
    abandoned = tasks.c.state.in_(UNFINISHED) & tasks.c.local & tasks.c.job_id.not_in(alive)
    return _update_any(
        database, abandoned, state="failed", error=_ABANDONED, finished_at=database.now
    )


def _count_fault(database: Database, error: str, back_off: float) -> dict[str, object]:
    """Return the values that queue a task again with a growing pause, or fail it for good."""
    return {
        "state": sa.case((tasks.c.faults + 1 >= MAX_FAULTS, "failed"), else_="queued"),
        "faults": tasks.c.faults + 1,
        "error": error,
        "not_before": database.now + back_off * (1 + 2 * tasks.c.faults),
        "finished_at": database.now,
    }


def _update_any(
    database: Database, condition: sa.ColumnElement[bool], **values: object
) -> list[str]:
    """Update some of the tasks that meet a condition, and return the job of each.

    It looks before it takes the write lock, since there is seldom anything to do.
    """
    matching = sa.select(tasks.c.id).where(condition).limit(_CHANGED_AT_ONCE)
    with database.read() as connection:
        if connection.execute(matching).first() is None:
            return []
    unlocked = tasks.c.id.in_(matching.with_for_update(skip_locked=True))
    with database.write() as connection:
        update = tasks.update().where(unlocked, condition).values(values)
        return list(connection.scalars(update.returning(tasks.c.job_id)))
