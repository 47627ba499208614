"""Remove what the database has entered as litter, and nothing else: no store is ever listed."""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa

from bulkfit.settings import Settings
from bulkfit.store.blobs import ownership, scratch
from bulkfit.store.blobs.dataset_store import DatasetStore
from bulkfit.store.db import ledger
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import fits, litter, objects, presences, tasks

_AT_ONCE = 500


def sweep(settings: Settings, database: Database, datasets: DatasetStore) -> bool:
    """False if files had to stay, because the store belongs to another copy of the database."""
    ledger.forget_absent(database)
    scratch.remove_abandoned(settings)
    is_whole = _sweep_files(settings, database, datasets)
    while entries := _due(database, litter.c.kind == "fits"):
        for entry in entries:
            database.delete_in_batches(fits, fits.c.job_id == entry.name)
        with database.write(urgent=True) as connection:
            connection.execute(litter.delete().where(litter.c.id.in_([it.id for it in entries])))
    return is_whole


def _due(database: Database, which: sa.ColumnElement[bool]) -> list[sa.Row[Any]]:
    """A writer that has ended never comes back, and a file that no object names never will be."""
    attempt = (tasks.c.id == litter.c.task_id) & (tasks.c.attempt == litter.c.attempt)
    running = sa.exists().where(attempt, tasks.c.state == "running")
    submitting = litter.c.task_id.is_(None) & sa.exists().where(presences.c.id == litter.c.job_id)
    in_use = sa.exists().where(objects.c.file == litter.c.name)
    due = sa.select(litter, in_use.label("in_use")).where(
        which, ~running, ~submitting, litter.c.not_before <= database.now
    )
    with database.read() as connection:
        return list(connection.execute(due.limit(_AT_ONCE)))


def _sweep_files(settings: Settings, database: Database, datasets: DatasetStore) -> bool:
    while entries := _due(database, litter.c.kind != "fits"):
        if not ownership.is_owner(database, datasets):
            return False
        for entry in entries:
            if not entry.in_use:
                datasets.remove(entry.name, is_folder=entry.kind == "folder")
        # A writer that was given up may only be frozen, and write yet: so look once more, later.
        again = litter.c.id.in_([it.id for it in entries if it.job_id])
        later = {"job_id": None, "not_before": database.now + settings.task_seconds}
        done = litter.c.id.in_([it.id for it in entries if not it.job_id])
        with database.write(urgent=True) as connection:
            connection.execute(litter.update().where(again).values(later))
            connection.execute(litter.delete().where(done))
    return True
