"""The workers' backlog, for monitoring and autoscaling."""

from __future__ import annotations

from collections.abc import Mapping

import sqlalchemy as sa

from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import jobs, presences, tasks

_STATES = ("waiting", "queued", "running", "done", "failed", "cancelled")


def prometheus_text(database: Database) -> str:
    """What `bulkfit fit` runs by itself is left out, since no worker could help with it."""
    by_state = sa.select(tasks.c.state, sa.func.count()).where(~tasks.c.local)
    workers = sa.select(presences.c.concurrency).where(
        presences.c.concurrency > 0, presences.c.lease_until >= database.now
    )
    with database.read() as connection:
        found = {row[0]: row[1] for row in connection.execute(by_state.group_by(tasks.c.state))}
        seconds = _longest_wait(database, connection)
        slots = connection.scalars(workers).all()
    counts = {f'{{state="{state}"}}': found.get(state, 0) for state in _STATES}
    return "".join(
        [
            _gauge("tasks", "Tasks for the workers, by state.", counts),
            _gauge("oldest_queued_seconds", "Longest wait for a worker.", {"": round(seconds, 3)}),
            _gauge("workers", "Workers that are alive.", {"": len(slots)}),
            _gauge("worker_slots", "Tasks that they can run at once.", {"": sum(slots)}),
        ]
    )


def _longest_wait(database: Database, connection: sa.Connection) -> float:
    """A task has waited since its job came, its pause ended, or the step before it did."""
    group = (tasks.c.job_id, tasks.c.lot, tasks.c.kind)
    queued = (
        sa.select(*group, sa.func.min(tasks.c.not_before).label("not_before"))
        .where(tasks.c.state == "queued", ~tasks.c.local)
        .group_by(*group)
        .subquery()
    )
    step_before = sa.select(sa.func.max(tasks.c.finished_at)).where(
        tasks.c.job_id == queued.c.job_id,
        tasks.c.lot == queued.c.lot,
        tasks.c.kind != queued.c.kind,
        tasks.c.state == "done",
    )
    times = sa.select(
        database.now, jobs.c.created_at, queued.c.not_before, step_before.scalar_subquery()
    ).join_from(queued, jobs, jobs.c.id == queued.c.job_id)
    waits = [now - max(filter(None, since)) for now, *since in connection.execute(times)]
    return float(max([0, *waits]))


def _gauge(name: str, meaning: str, samples: Mapping[str, float]) -> str:
    lines = [f"# HELP bulkfit_{name} {meaning}", f"# TYPE bulkfit_{name} gauge"]
    lines += [f"bulkfit_{name}{labels} {value}" for labels, value in samples.items()]
    return "\n".join(lines) + "\n"
