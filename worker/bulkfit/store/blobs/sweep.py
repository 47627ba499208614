"""Collect garbage: remove the files and fits that the table `gc_queue` names.

Nothing else is ever removed. The store is never listed, so another database's files are safe.
"""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa

from bulkfit.settings import Settings
from bulkfit.store.blobs import ownership, scratch
from bulkfit.store.blobs.dataset_store import DatasetStore
from bulkfit.store.db import job_changes, migration
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import fits, gc_queue, heartbeats, objects, tasks

_ENTRIES_AT_ONCE = 500


def sweep(settings: Settings, database: Database, store: DatasetStore) -> bool:
    """Remove what is due for deletion, and what dead processes have left behind.

    Returns False if files had to stay, because the store belongs to another copy of the database.
    """
    job_changes.remove_expired_heartbeats(database)
    scratch.remove_abandoned(settings)
    removed_all_files = _remove_files(settings, database, store)
    _remove_fits(database)
    return removed_all_files


def _remove_files(settings: Settings, database: Database, store: DatasetStore) -> bool:
    """Remove the files and folders that are due. Return False if this database may not."""
    while entries := _fetch_due(database, gc_queue.c.kind != "fits"):
        if not ownership.may_remove_files(database, store):
            return False
        for entry in entries:
            if not entry.is_in_use:  # another object may share the file
                store.remove(entry.name, is_folder=entry.kind == "folder")
        # A writer that was given up may only be frozen, and may still write. So look again later.
        has_writer = gc_queue.c.id.in_([entry.id for entry in entries if entry.job_id])
        later = {"job_id": None, "not_before": database.now + settings.task_seconds}
        has_no_writer = gc_queue.c.id.in_([entry.id for entry in entries if not entry.job_id])
        with database.write(urgent=True) as connection:
            connection.execute(gc_queue.update().where(has_writer).values(later))
            connection.execute(gc_queue.delete().where(has_no_writer))
    return True


def _remove_fits(database: Database) -> None:
    """Delete the fits of the jobs that have been deleted."""
    while entries := _fetch_due(database, gc_queue.c.kind == "fits"):
        for entry in entries:
            database.delete_in_batches(fits, fits.c.job_id == entry.name)
        done = gc_queue.c.id.in_([entry.id for entry in entries])
        with database.write(urgent=True) as connection:
            connection.execute(gc_queue.delete().where(done))


def _fetch_due(database: Database, which: sa.ColumnElement[bool]) -> list[sa.Row[Any]]:
    """Return some entries whose writer, if they had one, has ended.

    The answer cannot go stale. A writer that has ended can register nothing, so a file that no
    object names by then never will be named.
    """
    is_its_attempt = (tasks.c.id == gc_queue.c.task_id) & (tasks.c.attempt == gc_queue.c.attempt)
    task_is_running = sa.exists().where(is_its_attempt, tasks.c.state == "running")
    has_heartbeat = sa.exists().where(heartbeats.c.id == gc_queue.c.job_id)
    submit_is_running = gc_queue.c.task_id.is_(None) & has_heartbeat
    is_in_use = sa.exists().where(objects.c.file == gc_queue.c.name)
    due = sa.select(gc_queue, is_in_use.label("is_in_use")).where(
        which, ~task_is_running, ~submit_is_running, gc_queue.c.not_before <= database.now
    )
    with database.read() as connection:
        # A newer release may use these entries otherwise, and a sweep cannot be undone.
        migration.read_revision(connection, database.name)
        return list(connection.execute(due.limit(_ENTRIES_AT_ONCE)))
