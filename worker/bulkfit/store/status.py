"""What can be said about jobs and workers. Nothing here writes."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from bulkfit.errors import NotFoundError
from bulkfit.store.database import Database
from bulkfit.store.schema import UNFINISHED, jobs, presences, sources, tasks


@dataclass(frozen=True)
class Progress:
    state: str
    files: int
    files_read: int
    series: int  # found so far
    series_done: int

    @property
    def finished(self) -> bool:
        return self.state not in UNFINISHED


@dataclass(frozen=True)
class JobStatus(Progress):
    """A job at one moment. `bulkfit status --format json` prints these fields."""

    id: str
    name: str | None
    created_at: str
    finished_at: str | None
    options: dict[str, Any]
    counts: dict[str, int]  # of series, by status
    failures: list[dict[str, str]]  # what, cause
    guesses: list[dict[str, Any]]  # source, files (how many were read alike), options
    workers: list[dict[str, Any]]  # id, host, pid, concurrency, tasks (of this job)


def state_of(task_states: Collection[str], started: bool) -> str:
    if any(state in task_states for state in UNFINISHED):
        return "running" if started else "queued"
    return next((state for state in ("cancelled", "failed") if state in task_states), "succeeded")


def find(database: Database, reference: str) -> sa.Row[Any]:
    """The job with this id, the latest with this name, or the latest of all."""
    newest = sa.select(jobs).order_by(jobs.c.number.desc()).limit(1)
    if reference != "last":
        printable = reference.encode(errors="replace").decode().replace("\0", "")
        newest = newest.where((jobs.c.id == printable) | (jobs.c.name == printable))
    with database.read() as connection:
        if job := connection.execute(newest).first():
            return job
    if reference == "last":
        raise NotFoundError("there is no job yet: start one with `bulkfit fit` or `bulkfit submit`")
    raise NotFoundError(f"there is no job {reference!r}: `bulkfit jobs` lists those that exist")


def _progress(connection: sa.Connection, job_id: str) -> Progress:
    by_state = (
        sa.select(tasks.c.state, sa.func.sum(tasks.c.series), sa.func.max(tasks.c.attempt))
        .where(tasks.c.job_id == job_id)
        .group_by(tasks.c.state)
    )
    rows = connection.execute(by_state).all()
    if not rows:
        raise NotFoundError(f"job {job_id} has been deleted")
    series = {state: int(count) for state, count, _ in rows}
    files = sa.select(sa.func.count(), sa.func.count().filter(sources.c.state != "waiting"))
    total, read = connection.execute(files.where(sources.c.job_id == job_id)).one()
    state = state_of(series, any(attempt for _, _, attempt in rows))
    return Progress(state, total, read, sum(series.values()), series.get("done", 0))


def progress(database: Database, job_id: str) -> Progress:
    with database.read() as connection:
        return _progress(connection, job_id)


def latest(database: Database, limit: int | None) -> list[sa.Row[Any]]:
    with database.read() as connection:
        return list(connection.execute(sa.select(jobs).order_by(jobs.c.number.desc()).limit(limit)))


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
    with database.read() as connection:
        now = _progress(connection, job.id)
        own_tasks = connection.execute(
            sa.select(tasks).where(tasks.c.job_id == job.id).order_by(tasks.c.id)
        ).all()
        files = connection.execute(
            sa.select(sources).where(sources.c.job_id == job.id).order_by(sources.c.id)
        ).all()

    counts = sum((Counter(task.counts) for task in own_tasks if task.counts), Counter[str]())
    failures = [{"what": file.name, "cause": file.error} for file in files if file.error]
    for task in own_tasks:
        if task.state == "failed" and task.error:
            numbers = {number for number, _ in task.parts or ()}
            names = [file.name for file in files if file.pack == task.file or file.id in numbers]
            what = names[0] + (f" and {len(names) - 1} more files" if names[1:] else "")
            part = f"{task.series:,} series of " if task.kind == "fit" else ""
            failures.append({"what": part + what, "cause": task.error})
    alike: dict[str, dict[str, Any]] = {}
    for file in files:
        if file.guesses:
            first = {"source": file.name, "files": 0, "options": file.guesses}
            alike.setdefault(json.dumps(file.guesses), first)["files"] += 1
    held = Counter(task.worker for task in own_tasks if task.state == "running")
    return JobStatus(
        **vars(now),
        id=job.id,
        name=job.name,
        created_at=_iso(job.created_at),
        finished_at=_iso(max(task.finished_at for task in own_tasks)) if now.finished else None,
        options=job.options,
        counts=dict(counts.most_common()),
        failures=failures,
        guesses=list(alike.values()),
        workers=[worker | {"tasks": held[worker["id"]]} for worker in live_workers(database)],
    )


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
