"""Remove the files that a killed submit, task or delete left behind.

Files are always listed before the database is asked about them. A file is written only after the
row that protects it exists, so one that was listed and turns out to have no such row never will.
"""

from __future__ import annotations

import fcntl
import shutil
import time
from contextlib import suppress

import sqlalchemy as sa

from bulkfit.settings import Settings
from bulkfit.store.database import Database
from bulkfit.store.datasets import MARKER, Datasets
from bulkfit.store.schema import UNFINISHED, jobs, presences, tasks


def sweep(settings: Settings, database: Database, datasets: Datasets) -> None:
    _sweep_folders(database, datasets)
    _sweep_attempts(database, datasets)
    _sweep_scratch(settings)


def _sweep_folders(database: Database, datasets: Datasets) -> None:
    folders = {name for name in datasets.names() if not name.startswith(MARKER)}
    expired = presences.c.lease_until < database.now
    with database.read() as connection:
        any_expired = connection.scalar(sa.select(sa.exists().where(expired)))
    if any_expired:
        with database.write() as connection:
            connection.execute(presences.delete().where(expired))
    with database.read() as connection:
        folders -= set(connection.scalars(sa.select(presences.c.id).union(sa.select(jobs.c.id))))
    for folder in folders:
        datasets.remove(folder)


def _sweep_attempts(database: Database, datasets: Datasets) -> None:
    """Only a task that did not succeed at its first attempt can have left files."""
    troubled = (tasks.c.attempt > 1) | tasks.c.state.in_(("failed", "cancelled"))
    with database.read() as connection:
        job_ids = connection.scalars(sa.select(tasks.c.job_id).where(troubled).distinct()).all()
    for job_id in job_ids:
        files = set(datasets.names(job_id))
        with database.read() as connection:
            own = sa.select(tasks.c.file, tasks.c.state).where(tasks.c.job_id == job_id)
            rows = connection.execute(own).all()
        if not any(row.state in UNFINISHED for row in rows):
            for file in files - {row.file for row in rows}:
                datasets.remove(f"{job_id}/{file}")


def _sweep_scratch(settings: Settings) -> None:
    for lock in (settings.home / "scratch").glob("*/lock"):
        with suppress(OSError), lock.open() as stream:
            # The age covers the moment between a lock file's creation and its locking.
            if time.time() - lock.stat().st_mtime > settings.lease_seconds:
                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(lock.parent)
