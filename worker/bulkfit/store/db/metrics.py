"""Report the workers' backlog, for monitoring and autoscaling."""

from __future__ import annotations

from collections.abc import Mapping

import sqlalchemy as sa

from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import heartbeats, jobs, tasks

_STATES = ("waiting", "queued", "running", "done", "failed", "cancelled")


def prometheus_text(database: Database) -> str:
    """Return the gauges in Prometheus' text format.

    The tasks that `bulkfit fit` runs by itself are left out, since no worker could help with them.
    """
    by_state = sa.select(tasks.c.state, sa.func.count()).where(~tasks.c.local)
    workers = sa.select(heartbeats.c.concurrency).where(
        heartbeats.c.concurrency > 0, heartbeats.c.lease_until >= database.now
    )
    with database.read() as connection:
        task_counts = {
            row[0]: row[1] for row in connection.execute(by_state.group_by(tasks.c.state))
        }
        seconds = _longest_wait(database, connection)
        slots = connection.scalars(workers).all()
    counts = {f'{{state="{state}"}}': task_counts.get(state, 0) for state in _STATES}
    return "".join(
        [
            _gauge("tasks", "Tasks for the workers, by state.", counts),
            _gauge("oldest_queued_seconds", "Longest wait for a worker.", {"": round(seconds, 3)}),
            _gauge("workers", "Workers that are alive.", {"": len(slots)}),
            _gauge("worker_slots", "Tasks that they can run at once.", {"": sum(slots)}),
        ]
    )


def _longest_wait(database: Database, connection: sa.Connection) -> float:
    """Return the longest time that a queued task has waited, in seconds.

    A task has waited since the latest of three moments: when its job was submitted, when its pause
    ended, and when the step before it finished.
    """
    group = (tasks.c.job_id, tasks.c.file_group, tasks.c.kind)
    queued = (
        sa.select(*group, sa.func.min(tasks.c.not_before).label("not_before"))
        .where(tasks.c.state == "queued", ~tasks.c.local)
        .group_by(*group)
        .subquery()
    )
    step_before = sa.select(sa.func.max(tasks.c.finished_at)).where(
        tasks.c.job_id == queued.c.job_id,
        tasks.c.file_group == queued.c.file_group,
        tasks.c.kind != queued.c.kind,
        tasks.c.state == "done",
    )
    times = sa.select(
        database.now, jobs.c.created_at, queued.c.not_before, step_before.scalar_subquery()
    ).join_from(queued, jobs, jobs.c.id == queued.c.job_id)
    waits = [now - max(filter(None, since)) for now, *since in connection.execute(times)]
    return float(max([0, *waits]))


def _gauge(name: str, meaning: str, samples: Mapping[str, float]) -> str:
    """Format one gauge, given its value for each set of labels."""
    lines = [f"# HELP bulkfit_{name} {meaning}", f"# TYPE bulkfit_{name} gauge"]
    lines += [f"bulkfit_{name}{labels} {value}" for labels, value in samples.items()]
    return "\n".join(lines) + "\n"
