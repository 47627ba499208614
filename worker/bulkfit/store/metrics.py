"""The workers' backlog, for monitoring and autoscaling."""

from __future__ import annotations

import sqlalchemy as sa

from bulkfit.store.database import Database
from bulkfit.store.schema import jobs, presences, tasks

_STATES = ("waiting", "queued", "running", "done", "failed", "cancelled")


def prometheus_text(database: Database) -> str:
    """What `bulkfit fit` runs by itself is left out, since no worker could help with it."""
    by_state = sa.select(tasks.c.state, sa.func.count()).where(~tasks.c.local)
    is_later = tasks.c.not_before > jobs.c.created_at
    since = sa.case((is_later, tasks.c.not_before), else_=jobs.c.created_at)
    oldest = (
        sa.select(database.now - sa.func.min(since))
        .select_from(tasks.join(jobs))
        .where(tasks.c.state == "queued", ~tasks.c.local)
    )
    workers = sa.select(presences.c.concurrency).where(
        presences.c.concurrency > 0, presences.c.lease_until >= database.now
    )
    with database.read() as connection:
        found = {row[0]: row[1] for row in connection.execute(by_state.group_by(tasks.c.state))}
        seconds = max(connection.scalar(oldest) or 0, 0)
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


def _gauge(name: str, meaning: str, samples: dict[str, float]) -> str:
    lines = [f"# HELP bulkfit_{name} {meaning}", f"# TYPE bulkfit_{name} gauge"]
    lines += [f"bulkfit_{name}{labels} {value}" for labels, value in samples.items()]
    return "\n".join(lines) + "\n"
