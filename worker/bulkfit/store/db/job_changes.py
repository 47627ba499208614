"""Accept, cancel, retry and delete jobs, each in one transaction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import sqlalchemy as sa

from bulkfit.errors import ConflictError, StoreError
from bulkfit.spec import Spec
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.status import UNFINISHED
from bulkfit.steps.params import Source
from bulkfit.steps.step import Step
from bulkfit.store.db import job_status, objects, scheduling
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import heartbeats, jobs, sources, tasks


@dataclass(frozen=True)
class NewJob:
    """A job whose files are in the dataset store, and which is not yet in the database."""

    id: str
    name: str | None
    key: str | None  # the idempotency key of --key
    digest: str  # what a repeat with the same key must match
    spec: Spec
    roles: ColumnRoles
    sources: Sequence[Source]
    first_steps: Sequence[Step]
    local: bool  # the process that submits it will run it


@contextmanager
def while_submitting(database: Database, job_id: str) -> Iterator[sa.Connection]:
    """Begin a transaction that proves a submit alive, so that no sweep can remove its files.

    Raises StoreError if its heartbeat has expired and was removed.
    """
    with database.write() as connection:
        lock = heartbeats.update().where(heartbeats.c.id == job_id).values(pid=heartbeats.c.pid)
        if not connection.execute(lock).rowcount:
            raise StoreError(
                "copying the files stalled for so long that it was given up: submit again"
            )
        yield connection


def accept(database: Database, job: NewJob) -> str:
    """Record a job, and return its id. If an earlier job has its key, return that job's id."""
    with while_submitting(database, job.id) as connection:
        if job.key is not None and (earlier := _find_by_key(database, connection, job)):
            return earlier
        connection.execute(
            jobs.insert().values(
                id=job.id,
                name=job.name,
                key=job.key,
                digest=job.digest,
                options=job.spec.to_stored(),
                roles=job.roles.to_stored(),
                created_at=database.now,
            )
        )
        source_rows = [
            {
                "id": source.id,
                "name": source.name,
                "content_key": source.content_key,
                "size": source.size,
                "part": source.part,
                "folders": source.folders,
            }
            for source in job.sources
        ]
        connection.execute(sources.insert().values(job_id=job.id, pack="", start=0), source_rows)
        scheduling.add_tasks(database, connection, job.id, job.first_steps, job.local)
    return job.id


def _find_by_key(database: Database, connection: sa.Connection, job: NewJob) -> str | None:
    """Return the id of the job that has this one's key. Raises ConflictError if they differ."""
    if not database.is_sqlite:  # so that of two submits with one key, the second sees the first
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(job.key))))
    earlier = connection.execute(sa.select(jobs).where(jobs.c.key == job.key)).first()
    if earlier is not None and earlier.digest != job.digest:
        raise ConflictError(
            f"the key {job.key!r} belongs to job {earlier.id}, which has other content or "
            "options: use a new key, or delete that job"
        )
    return None if earlier is None else str(earlier.id)


def remove_heartbeat(database: Database, name: str, urgent: bool = False) -> None:
    """Remove one heartbeat. If it was that of a submit which became no job, release its files."""
    with database.write(urgent) as connection:
        _remove_heartbeats(connection, heartbeats.c.id == name)


def remove_expired_heartbeats(database: Database) -> None:
    """Forget the workers and the submits that have stopped renewing their heartbeats."""
    expired = heartbeats.c.lease_until < database.now
    with database.read() as connection:
        any_expired = connection.scalar(sa.select(sa.exists().where(expired)))
    if any_expired:
        with database.write(urgent=True) as connection:
            _remove_heartbeats(connection, expired)


def _remove_heartbeats(connection: sa.Connection, which: sa.ColumnElement[bool]) -> None:
    """Delete heartbeats, and release the files of those that were submits without a job.

    Deleting the row waits for an `accept` that is under way, and makes any later one fail.
    """
    removed = connection.scalars(heartbeats.delete().where(which).returning(heartbeats.c.id))
    for name in removed.all():
        if not connection.scalar(sa.select(sa.exists().where(jobs.c.id == name))):
            objects.release(connection, name)


def cancel(database: Database, job_id: str) -> int:
    """End a job's queued and running tasks, and return how many there were."""
    unfinished = (tasks.c.job_id == job_id) & tasks.c.state.in_(UNFINISHED)
    update = tasks.update().where(unfinished).values(state="cancelled", finished_at=database.now)
    with database.write() as connection:
        scheduling.lock_job(connection, job_id)
        return connection.execute(update).rowcount


def retry(database: Database, job_id: str) -> int:
    """Queue a job's failed and cancelled tasks for the workers, and return how many there were."""
    is_in_job = tasks.c.job_id == job_id
    ended = is_in_job & tasks.c.state.in_(("failed", "cancelled"))
    reset_values = {"faults": 0, "error": None, "not_before": database.now, "finished_at": None}
    with database.write() as connection:
        scheduling.lock_job(connection, job_id)
        count = scheduling.queue_tasks(
            database, connection, ended, local=False, retried=True, **reset_values
        )
        if count:
            waiting = tasks.update().where(is_in_job, tasks.c.state == "waiting")
            connection.execute(waiting.values(retried=True, local=False))
        return count


def delete(database: Database, job_id: str, ended_seconds_ago: float | None = None) -> bool:
    """Delete a job, and return whether this call did.

    With `ended_seconds_ago`, a job that has not been finished for that long is left alone. The job
    is gone at once. Its fits and files, which may be many, are left to the next sweep.
    """
    which = jobs.c.id == job_id
    if ended_seconds_ago is not None:
        which &= job_status.has_ended(database, ended_seconds_ago)
    with database.write(urgent=True) as connection:
        scheduling.lock_job(connection, job_id)  # so that no retry can come in between
        if not connection.scalar(sa.select(sa.exists().where(which))):
            return False
        deletion = tasks.delete().where(tasks.c.job_id == job_id)
        if any(connection.scalars(deletion.returning(tasks.c.file)).all()):
            objects.schedule_deletion(connection, "folder", [job_id])  # the first release's
        connection.execute(sources.delete().where(sources.c.job_id == job_id))
        connection.execute(jobs.delete().where(jobs.c.id == job_id))
        objects.release(connection, job_id)
        objects.schedule_deletion(connection, "fits", [job_id])
    return True
