"""What can be said about jobs and workers. Nothing here writes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from bulkfit import status
from bulkfit.errors import NotFoundError, UsageError
from bulkfit.status import UNFINISHED, JobStatus, Progress
from bulkfit.store.db import objects
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import fits, jobs, presences, sources, tasks

_SHORTEST_PREFIX = 3
_KEYS_COMPARED = 100_000  # in search of one that is in several files


def state_of(task_states: Collection[str], started: bool) -> str:
    if any(state in task_states for state in UNFINISHED):
        return "running" if started else "queued"
    return next((state for state in ("cancelled", "failed") if state in task_states), "succeeded")


def find(database: Database, reference: str) -> sa.Row[Any]:
    """By its id, its name (the latest), the start of its id, or as `last`."""
    newest = sa.select(jobs).order_by(jobs.c.number.desc()).limit(1)
    printable = reference.encode(errors="replace").decode().replace("\0", "")
    if reference != "last":
        newest = newest.where((jobs.c.id == printable) | (jobs.c.name == printable))
    with database.read() as connection:
        if job := connection.execute(newest).first():
            return job
        starting = sa.select(jobs).where(sa.func.substr(jobs.c.id, 1, len(printable)) == printable)
        found = connection.execute(starting.limit(2)).all()
    if len(reference) >= _SHORTEST_PREFIX and found:
        if len(found) == 1:
            return found[0]
        ids = " and ".join(job.id for job in found)
        raise UsageError(f"{reference!r} starts several ids, such as {ids}: give more of it")
    if reference == "last":
        raise NotFoundError("there is no job yet: start one with `bulkfit fit` or `bulkfit submit`")
    raise NotFoundError(f"there is no job {reference!r}: `bulkfit jobs` lists those that exist")


def _progress(connection: sa.Connection, job_id: str) -> Progress:
    sums = (sa.func.sum(tasks.c[name]).label(name) for name in ("series", "size", "progress"))
    by_state = sa.select(tasks.c.state, sa.func.max(tasks.c.attempt).label("attempt"), *sums)
    rows = connection.execute(
        by_state.where(tasks.c.job_id == job_id).group_by(tasks.c.state)
    ).all()
    if not rows:
        raise NotFoundError(f"job {job_id} has been deleted")
    series = {row.state: int(row.series) for row in rows}
    files = sa.select(sa.func.count(), sa.func.count().filter(sources.c.state != "waiting"))
    total, read = connection.execute(files.where(sources.c.job_id == job_id)).one()
    size = sum(int(row.size) for row in rows)
    scanned = sum(int(row.size if row.state == "done" else row.progress) for row in rows)
    return Progress(
        state_of(series, any(row.attempt for row in rows)),
        total,
        read,
        sum(series.values()),
        series.get("done", 0),
        share_read=scanned / size if size and read < total else read / total,
    )


def progress(database: Database, job_id: str) -> Progress:
    with database.read() as connection:
        return _progress(connection, job_id)


def latest(database: Database, limit: int | None) -> list[sa.Row[Any]]:
    with database.read() as connection:
        return list(connection.execute(sa.select(jobs).order_by(jobs.c.number.desc()).limit(limit)))


def ended_before(database: Database, seconds: float) -> list[sa.Row[Any]]:
    """The jobs whose last task ended longer ago than this, the oldest first."""
    own = tasks.c.job_id == jobs.c.id
    recent = tasks.c.state.in_(UNFINISHED) | (tasks.c.finished_at > database.now - seconds)
    ended = sa.select(jobs).where(~sa.exists().where(own, recent)).order_by(jobs.c.number)
    with database.read() as connection:
        return list(connection.execute(ended))


def count_unfinished(database: Database, running_on: str | None = None) -> int:
    """The tasks that are up to the workers, or those that one worker holds."""
    which = tasks.c.state.in_(UNFINISHED) & ~tasks.c.local
    if running_on is not None:
        which = (tasks.c.state == "running") & (tasks.c.worker == running_on)
    with database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).where(which)) or 0


def live_workers(database: Database) -> list[dict[str, Any]]:
    columns = (presences.c.id, presences.c.host, presences.c.pid, presences.c.concurrency)
    alive = (presences.c.concurrency > 0, presences.c.lease_until >= database.now)
    with database.read() as connection:
        rows = connection.execute(sa.select(*columns).where(*alive).order_by(presences.c.id))
        return [dict(row) for row in rows.mappings()]


def is_attended(database: Database, job_id: str) -> bool:
    """Is a worker alive, or the job's own process?"""
    relevant = (presences.c.concurrency > 0) | (presences.c.id == job_id)
    alive = sa.exists().where(relevant, presences.c.lease_until >= database.now)
    with database.read() as connection:
        return bool(connection.scalar(sa.select(alive)))


def describe(database: Database, job: sa.Row[Any]) -> JobStatus:
    brief = [column for column in tasks.c if column.name not in ("orders", "record")]
    # Orders and records can be long, so only those that say something here are fetched.
    orders = sa.case((tasks.c.state == "failed", tasks.c.orders)).label("orders")
    notes = sa.case((tasks.c.kind == "fit", tasks.c.record)).label("notes")
    with database.read() as connection:
        now = _progress(connection, job.id)
        own = connection.execute(
            sa.select(*brief, orders, notes).where(tasks.c.job_id == job.id).order_by(tasks.c.id)
        ).all()
        listing = sa.select(sources).where(sources.c.job_id == job.id).order_by(sources.c.id)
        files = connection.execute(listing).mappings().all()
        size = objects.size_of(connection, job.id)
        are_apart = now.files > 1 and job.options.get("by") and not job.options.get("combine")
        recurring = _recurring(connection, job.id) if are_apart else None

    failed = [task for task in own if task.state == "failed" and task.error]
    waits = {f"it is waiting: {it.error}" for it in own if it.state == "queued" and it.error}
    held = Counter(task.worker for task in own if task.state == "running")
    ended = max(task.finished_at or 0 for task in own)
    return JobStatus(
        **vars(now),
        id=job.id,
        name=job.name,
        created_at=status.iso(job.created_at),
        finished_at=status.iso(ended) if now.finished else None,
        options=job.options,
        counts=status.summed(task.counts for task in own if task.counts),
        failures=status.refusals(files) + [_failure(task, files) for task in failed],
        guesses=status.guesses(files),
        workers=[worker | {"tasks": held[worker["id"]]} for worker in live_workers(database)],
        notes=[*status.notes(files, (it.notes for it in own if it.notes), recurring), *waits],
        stored_bytes=size,
    )


def _recurring(connection: sa.Connection, job_id: str) -> str | None:
    some = sa.select(fits.c.series).where(fits.c.job_id == job_id).order_by(fits.c.series)
    series = some.limit(_KEYS_COMPARED).subquery().c.series
    repeated = sa.select(series).group_by(series).having(sa.func.count() > 1).order_by(series)
    found: str | None = connection.scalar(repeated.limit(1))
    return found


def _failure(task: Any, files: Sequence[Mapping[Any, Any]]) -> dict[str, str]:
    if task.orders is None:
        numbers = {number for number, _ in task.parts or ()}
        concerned = [it for it in files if it["pack"] == task.file or it["id"] in numbers]
    elif "between" in task.orders:
        first, last = task.orders["between"]
        concerned = list(files[first : last + 1])
    else:
        concerned = task.orders["sources"]
    part = f"{task.series:,} series of " if task.kind == "fit" else ""
    what = part + status.some_files([file["name"] for file in concerned])
    return {"what": what, "cause": task.error}
