"""Decide which database may remove files from a dataset store.

A copy of a database, such as a restored backup, names the same files as the original, and cannot
know which of them the original still needs. So the store records where its owner lives. Any other
copy reads and adds files but removes none, until `bulkfit adopt` makes it the owner.
"""

from __future__ import annotations

import os
from pathlib import Path

import sqlalchemy as sa

from bulkfit import system
from bulkfit.store.blobs.dataset_store import DatasetStore
from bulkfit.store.blobs.volumes import Directory
from bulkfit.store.db.database import Database

_OWNER_FILE = "bulkfit-store-owner"


def may_remove_files(database: Database, store: DatasetStore) -> bool:
    """Tell whether a store belongs to this database, or to none yet."""
    return store.read_text(_OWNER_FILE) in ("", _identify(database, store))


def claim_if_unowned(database: Database, store: DatasetStore) -> None:
    """Make a database the owner of a store that has none."""
    if not store.read_text(_OWNER_FILE):
        adopt(database, store)


def adopt(database: Database, store: DatasetStore) -> None:
    """Make a database the owner of a store."""
    store.write_text(_OWNER_FILE, _identify(database, store))


def _identify(database: Database, store: DatasetStore) -> str:
    """Return a text that differs for a copy of the database, but not for a home that is moved."""
    with database.read() as connection:
        if not database.is_sqlite:
            cluster, number = connection.execute(
                sa.text(
                    "SELECT system_identifier, oid FROM pg_control_system(), pg_database"
                    " WHERE datname = current_database()"
                )
            ).one()
            return f"PostgreSQL cluster {cluster}, database {number}\n"
        path = Path(connection.execute(sa.text("PRAGMA database_list")).all()[0].file).resolve()
    if isinstance(store.volume, Directory):
        path = system.relative_if_possible(path, store.volume.root.resolve())
    return f"SQLite file {os.fsencode(path).decode(errors='replace')}\n"
