"""Every change in the state of a task, each as one guarded transaction.

               claim            finish
    ─▶ queued ───────▶ running ───────▶ done
        ▲  ▲              │ fail, or too many faults
        │  └──────────────┤────────────▶ failed ────┐
        │  stumble, rescue, hand_back               │
        └───────────────────────────────────────────┘ retry

`cancel` ends queued and running tasks, and `retry` resumes those too. A claim raises the task's
attempt, and nothing is stored unless the same transaction finds that attempt still running. So
however many workers believe that they hold a task, its results are stored once.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from bulkfit.errors import ConflictError, StoreError
from bulkfit.store.database import Database
from bulkfit.store.schema import UNFINISHED, fits, jobs, presences, sources, tasks

Values = Mapping[str, Any]

MAX_FAULTS = 3
_BACK_OFF_SECONDS = 1.0
_RESCUED_AT_ONCE = 200

_DIED = (
    "its worker died, froze, ran out of memory or passed BULKFIT_TASK_SECONDS: "
    "see the workers' logs, mend the cause, then retry the job"
)
_ABANDONED = "the process that was fitting it was killed: retry the job to let a worker finish it"


@dataclass(frozen=True)
class Task:
    """One attempt at a task."""

    id: int
    job_id: str
    attempt: int
    kind: str
    file: str
    digest: str
    parts: list[list[int]] | None
    local: bool
    turn: int
    retried: bool
    options: dict[str, Any]


def accept(
    database: Database, job: Values, packs: Sequence[Values], files: Sequence[Values], local: bool
) -> str:
    """Record a job whose files are stored. Return its id, or that of the first with its key."""
    with database.write() as connection:
        # While this row stands, no sweep has touched the files, and none can until the commit.
        copier = presences.c.id == job["id"]
        if not connection.execute(
            presences.update().where(copier).values(pid=presences.c.pid)
        ).rowcount:
            raise StoreError(
                "copying the files stalled for so long that it was given up: submit again"
            )
        if job["key"] is not None and (first := _holder_of_key(database, connection, job)):
            return first
        connection.execute(jobs.insert().values(**job, created_at=database.now))
        connection.execute(sources.insert().values(job_id=job["id"]), files)
        _enqueue(connection, job["id"], "prepare", packs, local, _present_turn(connection))
    return str(job["id"])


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


def _enqueue(
    connection: sa.Connection, job_id: str, kind: str, new: Sequence[Values], local: bool, turn: int
) -> None:
    if new:
        rows = [{**values, "turn": turn + index} for index, values in enumerate(new)]
        connection.execute(tasks.insert().values(job_id=job_id, kind=kind, local=local), rows)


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


def renew(database: Database, task: Task, lease: float) -> bool:
    with database.write() as connection:
        return _if_current(connection, task, lease_until=database.now + lease)


def restamp(database: Database, task: Task, digest: str) -> None:
    """Record the digest of a rebuilt chunk, whose bytes another release may lay out otherwise."""
    with database.write() as connection:
        _if_current(connection, task, digest=digest)


def finish_prepare(
    database: Database, task: Task, chunks: Sequence[Values], outcomes: Sequence[Values]
) -> bool:
    """Queue a pack's chunks, and record each file's number, state, error and guesses."""
    state = "failed" if any(outcome["error"] for outcome in outcomes) else "done"
    with database.write() as connection:
        if not _if_current(connection, task, state=state, error=None, finished_at=database.now):
            return False
        own = (sources.c.job_id == task.job_id, sources.c.id == sa.bindparam("number"))
        connection.execute(sources.update().where(*own), outcomes)
        _enqueue(connection, task.job_id, "fit", chunks, task.local, task.turn)
    return True


def finish_fit(
    database: Database, task: Task, counts: Values, insert: Callable[[sa.Connection], None]
) -> bool:
    with database.write() as connection:
        done = {"state": "done", "error": None, "counts": counts, "finished_at": database.now}
        if current := _if_current(connection, task, **done):
            insert(connection)
    return current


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
    total = 0
    # A prepare that commits while the update waits for its row adds tasks that the update missed.
    while connection.scalar(sa.select(sa.exists().where(unfinished))):
        total += connection.execute(ending).rowcount
    return total


def _lock_job(connection: sa.Connection, job_id: str) -> None:
    """Keep out other operators, but not a worker that is adding tasks."""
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
        ended = (tasks.c.job_id == job_id, tasks.c.state.in_(("failed", "cancelled")))
        afresh = {"faults": 0, "error": None, "not_before": 0, "finished_at": None}
        again = tasks.update().where(*ended).values(state="queued", retried=True, local=False)
        return connection.execute(again.values(afresh)).rowcount


def delete(database: Database, job_id: str) -> None:
    with database.write() as connection:
        _cancel(database, connection, job_id)
        for table in (fits, sources, tasks):
            connection.execute(table.delete().where(table.c.job_id == job_id))
        connection.execute(jobs.delete().where(jobs.c.id == job_id))
