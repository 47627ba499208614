"""Find the dataset store of a database."""

from __future__ import annotations

from contextlib import suppress

import sqlalchemy as sa

from bulkfit import system
from bulkfit.errors import StoreError, UsageError
from bulkfit.settings import Settings, absolute_path
from bulkfit.store.blobs import ownership
from bulkfit.store.blobs.dataset_store import MARKER, DatasetStore
from bulkfit.store.blobs.volumes import Directory, Remote
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import installation


def open_dataset_store(settings: Settings, database: Database) -> DatasetStore:
    """Open the store, and make sure that it is the one in which this database keeps its files."""
    with database.read() as connection:
        identity, has_store = connection.execute(sa.select(installation)).one()
    store = _located(settings, identity)
    if not has_store:
        with database.write() as connection:
            first = installation.update().where(~installation.c.has_store).values(has_store=True)
            if connection.execute(first).rowcount:
                store.leave_note(MARKER, "This folder belongs to a bulkfit database.\n")
    with store.translating("read from"), suppress(FileNotFoundError):
        store.volume.size(MARKER)
        with suppress(StoreError):  # to a reader, the store may be closed for writing
            ownership.is_owner(database, store)
        return store
    raise StoreError(
        f"the database keeps its files in another dataset store, for {store.location}/{MARKER} "
        "does not exist: set BULKFIT_DATA_URL to the store that every submitter and worker "
        "shares (or, if that store is lost for good, create this file)"
    )


def _located(settings: Settings, identity: str) -> DatasetStore:
    url = settings.data_url
    if url and "://" in url and not url.startswith("file://"):
        location = f"{url.rstrip('/')}/{identity}"
        try:
            return DatasetStore(settings, location, Remote(location))
        except (ImportError, ValueError) as error:
            raise UsageError(
                settings.redact(
                    f"cannot open BULKFIT_DATA_URL {location} ({error}): "
                    "for s3:// install bulkfit's [s3] extra"
                )
            ) from None
    path = system.path_of_file_url(url) if url and url.startswith("file://") else url
    root = absolute_path(path) if path else settings.home / "datasets"
    return DatasetStore(settings, str(root / identity), Directory(root / identity))
