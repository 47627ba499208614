"""Every change in the state of a task, each as one guarded transaction.

                                 claim            finish
    ─▶ waiting ─────────▶ queued ───────▶ running ───────▶ done
         the stage before  ▲  ▲              │ fail, or too many faults
         it is done        │  └──────────────┤────────────▶ failed ────┐
                           │  stumble, postpone, rescue, hand_back     │
                           └───────────────────────────────────────────┘ retry

`cancel` ends queued and running tasks, and `retry` resumes those too. A claim raises the task's
attempt, and nothing is stored unless the same transaction finds that attempt still running. So
however many workers believe that they hold a task, its results are stored once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from bulkfit.errors import ConflictError, StoreError
from bulkfit.status import UNFINISHED
from bulkfit.store.db import objects
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import jobs, presences, sources, tasks

Values = Mapping[str, Any]

_ENDED = ("failed", "cancelled")

MAX_FAULTS = 3
_BACK_OFF_SECONDS = 1.0
_OUTAGE_PAUSE_SECONDS = 3.0
_RESCUED_AT_ONCE = 200

_DIED = (
    "its worker died, froze, ran out of memory or passed BULKFIT_TASK_SECONDS: "
    "see the workers' logs, mend the cause, then retry the job"
)
_ABANDONED = "the process that was fitting it was killed: retry the job to let a worker finish it"


class Superseded(BaseException):
    """The attempt's task was cancelled or taken over. No parser may take this for a bad file."""


@dataclass(frozen=True)
class Task:
    """One attempt at a task."""

    id: int
    job_id: str
    attempt: int
    kind: str
    lot: str | None  # None, as are the stage and the orders, if the first release queued it
    stage: int | None
    orders: dict[str, Any] | None
    size: int
    local: bool
    turn: int
    retried: bool
    options: dict[str, Any]


@contextmanager
def submitting(database: Database, job_id: str) -> Iterator[sa.Connection]:
    """While its presence stands, no sweep has touched a submit's files, nor can meanwhile."""
    with database.write() as connection:
        own = presences.update().where(presences.c.id == job_id).values(pid=presences.c.pid)
        if not connection.execute(own).rowcount:
            raise StoreError(
                "copying the files stalled for so long that it was given up: submit again"
            )
        yield connection


def accept(
    database: Database, job: Values, files: Sequence[Values], steps: Sequence[Values], local: bool
) -> str:
    """Record a job whose files are stored. Return its id, or that of the first with its key."""
    with submitting(database, job["id"]) as connection:
        if job["key"] is not None and (first := _holder_of_key(database, connection, job)):
            return first
        connection.execute(jobs.insert().values(**job, created_at=database.now))
        connection.execute(sources.insert().values(job_id=job["id"], pack="", start=0), files)
        _add(connection, job["id"], steps, local, _present_turn(connection))
    return str(job["id"])


def withdraw(database: Database, job_id: str) -> None:
    """Let go of a submit's files, unless it became a job after all."""
    with database.write(urgent=True) as connection:
        _withdraw(connection, presences.c.id == job_id)


def forget_absent(database: Database) -> None:
    """Drop the workers and the submits that have given no sign of life."""
    expired = presences.c.lease_until < database.now
    with database.read() as connection:
        any_expired = connection.scalar(sa.select(sa.exists().where(expired)))
    if any_expired:
        with database.write(urgent=True) as connection:
            _withdraw(connection, expired)


def _withdraw(connection: sa.Connection, which: sa.ColumnElement[bool]) -> None:
    """Deleting the presence waits for an `accept` that is under way, and bars any other."""
    for name in connection.scalars(presences.delete().where(which).returning(presences.c.id)).all():
        if not connection.scalar(sa.select(sa.exists().where(jobs.c.id == name))):
            objects.release(connection, name)


def _holder_of_key(database: Database, connection: sa.Connection, job: Values) -> str | None:
    if not database.is_sqlite:
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(job["key"]))))
    first = connection.execute(sa.select(jobs).where(jobs.c.key == job["key"])).first()
    if first is not None and first.digest != job["digest"]:
        raise ConflictError(
            f"the key {job['key']!r} belongs to job {first.id}, which has other content or "
            "options: use a new key, or delete that job"
        )
    return None if first is None else str(first.id)


def _present_turn(connection: sa.Connection) -> int:
    """Tasks are taken in turn, and a new job's turns start now: so jobs interleave."""
    waiting = sa.select(sa.func.min(tasks.c.turn)).where(tasks.c.state == "queued", ~tasks.c.local)
    return connection.scalar(waiting) or 0


def _add(
    connection: sa.Connection,
    job_id: str,
    steps: Sequence[Values],
    local: bool,
    turn: int,
    after: Task | None = None,
) -> int:
    """A lot's first stage starts now. What is `held` has failed already, and waits for `retry`."""

    def state(step: Values) -> str:
        starts = after.stage if after and step["lot"] == after.lot else 0
        return "failed" if step["held"] else "queued" if step["stage"] == starts else "waiting"

    rows = [
        {name: value for name, value in step.items() if name != "held"}
        | {"state": state(step), "turn": turn + index}
        for index, step in enumerate(steps)
    ]
    if rows:
        common = {"job_id": job_id, "local": local, "file": "", "digest": ""}
        connection.execute(tasks.insert().values(common), rows)
    return sum(row["state"] == "queued" for row in rows)


def _start_next_stage(connection: sa.Connection, task: Task) -> int:
    """The job's row is locked, so of two tasks that end a stage together, one sees the other."""
    lot = (tasks.c.job_id == task.job_id) & (tasks.c.lot == task.lot)
    undone = (tasks.c.stage == task.stage) & tasks.c.state.in_((*UNFINISHED, *_ENDED))
    if task.stage is None or connection.scalar(sa.select(sa.exists().where(lot, undone))):
        return 0
    waiting = (tasks.c.stage == task.stage + 1) & (tasks.c.state == "waiting")
    return connection.execute(tasks.update().where(lot, waiting).values(state="queued")).rowcount


def _due(database: Database) -> sa.ColumnElement[bool]:
    return (tasks.c.state == "queued") & (tasks.c.not_before <= database.now)


def count_due(database: Database, most: int) -> int:
    """How many tasks a worker could claim now."""
    due = sa.select(tasks.c.id).where(_due(database), ~tasks.c.local).limit(most)
    with database.read() as connection:
        return len(connection.execute(due).all())


def claim(
    database: Database, worker: str, lease: float, local_job: str | None = None
) -> Task | None:
    """Take the task whose turn it is: of any submitted job, or of one's own local job."""
    whose = ~tasks.c.local if local_job is None else tasks.c.local & (tasks.c.job_id == local_job)
    first = sa.select(tasks.c.id).where(_due(database), whose).order_by(tasks.c.turn, tasks.c.id)
    first = first.limit(1).with_for_update(skip_locked=True)
    taking = (
        tasks.update()
        .where(tasks.c.id == first.scalar_subquery(), tasks.c.state == "queued")
        .values(state="running", attempt=tasks.c.attempt + 1, worker=worker)
        .values(lease_until=database.now + lease)
        .returning(*(column for column in tasks.c if column.name in Task.__annotations__))
    )
    with database.write() as connection:
        if (row := connection.execute(taking).mappings().first()) is None:
            return None
        options = connection.scalar(sa.select(jobs.c.options).where(jobs.c.id == row["job_id"]))
    return Task(**row, options=options)


def _if_current(connection: sa.Connection, task: Task, **values: object) -> bool:
    """The guard. It also locks the row, so the attempt stays current until the commit."""
    current = (tasks.c.id == task.id, tasks.c.attempt == task.attempt, tasks.c.state == "running")
    return bool(connection.execute(tasks.update().where(*current).values(values)).rowcount)


@contextmanager
def current(database: Database, task: Task) -> Iterator[sa.Connection]:
    with database.write() as connection:
        if not _if_current(connection, task, attempt=task.attempt):
            raise Superseded
        yield connection


def renew(database: Database, task: Task, lease: float, progress: int = 0) -> bool:
    with database.write() as connection:
        return _if_current(connection, task, lease_until=database.now + lease, progress=progress)


def finish(
    database: Database, task: Task, values: Values, steps: Sequence[Values], files: Sequence[Values]
) -> int | None:
    """End a task that is no fit: add the steps that follow, and note what became of its files.

    Return how many tasks a worker could start now, or None if the attempt is not current.
    """
    with database.write() as connection:
        _lock_job(connection, task.job_id)
        done = {"state": "done", "error": None, "finished_at": database.now}
        if not _if_current(connection, task, **done, **values):
            return None
        if files:
            own = (sources.c.job_id == task.job_id, sources.c.id == sa.bindparam("number"))
            connection.execute(sources.update().where(*own), files)
        queued = _add(connection, task.job_id, steps, task.local, task.turn, task)
        return queued + _start_next_stage(connection, task)


def finish_fit(
    database: Database, task: Task, values: Values, insert: Callable[[sa.Connection], None]
) -> int | None:
    with database.write_bulk() as connection:
        done = {"state": "done", "error": None, "finished_at": database.now}
        if not _if_current(connection, task, **done, **values):
            return None
        insert(connection)
    return 0


def fail(database: Database, task: Task, error: str) -> None:
    """For a fault that trying again cannot mend."""
    with database.write() as connection:
        _if_current(connection, task, state="failed", error=error, finished_at=database.now)


def _after_fault(database: Database, error: str, back_off: float) -> dict[str, object]:
    return {
        "state": sa.case((tasks.c.faults + 1 >= MAX_FAULTS, "failed"), else_="queued"),
        "faults": tasks.c.faults + 1,
        "error": error,
        "not_before": database.now + back_off * (1 + 2 * tasks.c.faults),
        "finished_at": database.now,
    }


def stumble(database: Database, task: Task, error: str) -> None:
    """For a fault that may pass: try again after a pause, a few times."""
    with database.write() as connection:
        _if_current(connection, task, **_after_fault(database, error, _BACK_OFF_SECONDS))


def postpone(database: Database, task: Task, error: str) -> None:
    """For an outage, which is no fault of the task, however long it lasts."""
    later = database.now + _OUTAGE_PAUSE_SECONDS
    with database.write() as connection:
        _if_current(connection, task, state="queued", error=error, not_before=later)


def hand_back(database: Database, worker: str) -> None:
    """Requeue what a worker holds as it leaves. That is no fault of the tasks."""
    held = (tasks.c.worker == worker, tasks.c.state == "running")
    with database.write() as connection:
        connection.execute(tasks.update().where(*held).values(state="queued"))


def _change_any(
    database: Database, condition: sa.ColumnElement[bool], **values: object
) -> list[str]:
    """Look before locking, since there is seldom anything to do. Return the jobs affected."""
    some = sa.select(tasks.c.id).where(condition).limit(_RESCUED_AT_ONCE)
    with database.read() as connection:
        if connection.execute(some).first() is None:
            return []
    chosen = tasks.c.id.in_(some.with_for_update(skip_locked=True))
    with database.write() as connection:
        change = tasks.update().where(chosen, condition).values(values)
        return list(connection.scalars(change.returning(tasks.c.job_id)))


def rescue(database: Database) -> list[str]:
    """Take back the tasks whose leases have run out."""
    expired = (tasks.c.state == "running") & (tasks.c.lease_until < database.now) & ~tasks.c.local
    return _change_any(database, expired, **_after_fault(database, _DIED, 0))


def fail_abandoned(database: Database) -> list[str]:
    """End the local jobs whose process is gone."""
    alive = sa.select(presences.c.id).where(presences.c.lease_until >= database.now)
    abandoned = tasks.c.state.in_(UNFINISHED) & tasks.c.local & tasks.c.job_id.not_in(alive)
    return _change_any(
        database, abandoned, state="failed", error=_ABANDONED, finished_at=database.now
    )


def _cancel(database: Database, connection: sa.Connection, job_id: str) -> int:
    _lock_job(connection, job_id)
    unfinished = (tasks.c.job_id == job_id) & tasks.c.state.in_(UNFINISHED)
    ending = tasks.update().where(unfinished).values(state="cancelled", finished_at=database.now)
    return connection.execute(ending).rowcount


def _lock_job(connection: sa.Connection, job_id: str) -> None:
    """Whatever adds tasks to a job, or starts or ends several, takes this lock first."""
    connection.execute(
        sa.select(jobs.c.id).where(jobs.c.id == job_id).with_for_update(key_share=True)
    )


def cancel(database: Database, job_id: str) -> int:
    with database.write() as connection:
        return _cancel(database, connection, job_id)


def retry(database: Database, job_id: str) -> int:
    """Queue what failed or was cancelled, for the workers. What is stored stays as it is."""
    with database.write() as connection:
        _lock_job(connection, job_id)
        ended = (tasks.c.job_id == job_id, tasks.c.state.in_(_ENDED))
        afresh = {"faults": 0, "error": None, "not_before": database.now, "finished_at": None}
        again = {"retried": True, "local": False}
        queued = tasks.update().where(*ended).values(state="queued", **again, **afresh)
        if count := connection.execute(queued).rowcount:
            waiting = (tasks.c.job_id == job_id, tasks.c.state == "waiting")
            connection.execute(tasks.update().where(*waiting).values(again))
        return count


def delete(database: Database, job_id: str) -> None:
    """The job is gone at once. Its fits and files, which may be many, are left to `sweep`."""
    with database.write(urgent=True) as connection:
        _lock_job(connection, job_id)
        own = tasks.delete().where(tasks.c.job_id == job_id).returning(tasks.c.file)
        if any(connection.scalars(own).all()):
            objects.discard(connection, "folder", [job_id])
        connection.execute(sources.delete().where(sources.c.job_id == job_id))
        connection.execute(jobs.delete().where(jobs.c.id == job_id))
        objects.release(connection, job_id)
        objects.discard(connection, "fits", [job_id])
