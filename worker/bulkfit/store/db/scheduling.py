"""Decide when a task is queued, and in which order workers take the queued ones.

Order. Workers take the task with the lowest `turn`. Whenever some tasks of a job are queued, they
are numbered upwards from the turn that is being served at that moment. So jobs interleave, and a
small job waits for about one task of each other job, however many those have queued.

Stages. A task waits until every task of the stage before it, in its file group, is done.
"""

from __future__ import annotations

from collections.abc import Sequence

import sqlalchemy as sa

from bulkfit.steps import stored_form
from bulkfit.steps.step import Step
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import jobs, tasks


def is_due(database: Database) -> sa.ColumnElement[bool]:
    """Return the condition that a task is queued, and is not pausing after a fault."""
    return (tasks.c.state == "queued") & (tasks.c.not_before <= database.now)


def is_open_to(worker: str) -> sa.ColumnElement[bool]:
    """Return the condition that a task is for the workers, and this one has not declined it."""
    return ~tasks.c.local & tasks.c.declined_by.is_distinct_from(worker)


def lock_job(connection: sa.Connection, job_id: str) -> None:
    """Lock a job's row. Whatever adds tasks to it, or starts or ends several, does this first."""
    row = sa.select(jobs.c.id).where(jobs.c.id == job_id)
    connection.execute(row.with_for_update(key_share=True))


def add_tasks(
    database: Database,
    connection: sa.Connection,
    job_id: str,
    steps: Sequence[Step],
    local: bool,
    after: Step | None = None,
) -> int:
    """Add a task for each step, and return how many of them are queued at once.

    `after` is the step that adds them, if any. A step that awaits a retry starts as failed.
    """
    if not steps:
        return 0

    def first_state(step: Step) -> str:
        if step.awaits_retry:
            return "failed"
        return "queued" if step.starts_at_once(added_by=after) else "waiting"

    first_turn = _current_turn(database, connection, local)
    rows = [
        {
            "kind": step.params.kind,
            "params": stored_form.encode(step.params),
            "file_group": step.file_group,
            "stage": step.stage,
            "size": step.size,
            "series": step.series,
            "state": first_state(step),
            "turn": first_turn + index,
        }
        for index, step in enumerate(steps)
    ]
    connection.execute(tasks.insert().values(job_id=job_id, local=local, file="", digest=""), rows)
    return sum(row["state"] == "queued" for row in rows)


def start_next_stage(
    database: Database, connection: sa.Connection, job_id: str, done: Step, local: bool
) -> int:
    """Queue the next stage of a file group, if `done` ended its stage. Return the task count.

    The job must be locked. Then of two tasks that end a stage together, one sees the other.
    """
    in_group = (tasks.c.job_id == job_id) & (tasks.c.file_group == done.file_group)
    not_done = tasks.c.state.in_(("queued", "running", "failed", "cancelled"))
    if connection.scalar(
        sa.select(sa.exists().where(in_group, tasks.c.stage == done.stage, not_done))
    ):
        return 0
    next_stage = in_group & (tasks.c.stage == done.stage + 1) & (tasks.c.state == "waiting")
    return queue_tasks(database, connection, next_stage, local)


def queue_tasks(
    database: Database,
    connection: sa.Connection,
    which: sa.ColumnElement[bool],
    local: bool,
    **values: object,
) -> int:
    """Queue some tasks of one job, in their order but from the current turn. Return how many."""
    lowest = connection.scalar(sa.select(sa.func.min(tasks.c.turn)).where(which))
    if lowest is None:
        return 0
    turn = tasks.c.turn + (_current_turn(database, connection, local) - lowest)
    update = tasks.update().where(which).values(state="queued", turn=turn, local=local, **values)
    return connection.execute(update).rowcount


def _current_turn(database: Database, connection: sa.Connection, local: bool) -> int:
    """Return the turn of the task that would be claimed next. A declined task does not count."""
    claimable = is_due(database) & (tasks.c.local == local) & tasks.c.declined_by.is_(None)
    first = sa.select(tasks.c.turn).where(claimable).order_by(tasks.c.turn).limit(1)
    return connection.scalar(first) or 0
