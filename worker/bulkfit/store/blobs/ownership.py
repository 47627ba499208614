"""Which database may remove files from a dataset store.

A copy of a database, such as a restored backup, names the same files as the original, and cannot
know which of them the original still needs. So the store remembers where its database lives. Any
other is a guest, which reads and adds files but removes none, until it adopts the store.
"""

from __future__ import annotations

import os
from pathlib import Path

import sqlalchemy as sa

from bulkfit import system
from bulkfit.store.blobs.dataset_store import DatasetStore
from bulkfit.store.blobs.volumes import Directory
from bulkfit.store.db.database import Database

_OWNER = "bulkfit-store-owner"


def is_owner(database: Database, datasets: DatasetStore) -> bool:
    """The first database to ask becomes it."""
    if owner := datasets.note(_OWNER):
        return owner == _whereabouts(database, datasets)
    adopt(database, datasets)
    return True


def is_guest(database: Database, datasets: DatasetStore) -> bool:
    """Unlike `is_owner`, this writes nothing."""
    owner = datasets.note(_OWNER)
    return bool(owner) and owner != _whereabouts(database, datasets)


def adopt(database: Database, datasets: DatasetStore) -> None:
    datasets.leave_note(_OWNER, _whereabouts(database, datasets))


def _whereabouts(database: Database, datasets: DatasetStore) -> str:
    """What a copy does not share with its original, but a home that is moved whole does."""
    with database.read() as connection:
        if not database.is_sqlite:
            cluster, number = connection.execute(
                sa.text(
                    "SELECT system_identifier, oid FROM pg_control_system(), pg_database"
                    " WHERE datname = current_database()"
                )
            ).one()
            return f"PostgreSQL cluster {cluster}, database {number}\n"
        path = Path(connection.execute(sa.text("PRAGMA database_list")).first().file).resolve()  # type: ignore[union-attr]
    if isinstance(datasets.volume, Directory):
        path = system.relative_if_possible(path, datasets.volume.root.resolve())
    return f"SQLite file {os.fsencode(path).decode(errors='replace')}\n"
