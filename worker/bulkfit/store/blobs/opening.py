"""Open the dataset store that the settings name, and check that it is the database's."""

from __future__ import annotations

from contextlib import suppress

import sqlalchemy as sa

from bulkfit import system
from bulkfit.errors import StoreError, UsageError
from bulkfit.settings import Settings, absolute_path
from bulkfit.store.blobs import ownership
from bulkfit.store.blobs.dataset_store import DatasetStore
from bulkfit.store.blobs.volumes import Directory, Remote
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import installation


def open_dataset_store(settings: Settings, database: Database) -> DatasetStore:
    """Return a database's folder in the dataset store, creating it on the first call ever.

    Raises StoreError if the folder was created in another store, or if the store is not mounted.
    """
    with database.read() as connection:
        installation_id, has_store = connection.execute(sa.select(installation)).one()
    store = _locate(settings, installation_id)
    if not has_store:
        with database.write() as connection:
            claim = installation.update().where(~installation.c.has_store).values(has_store=True)
            if connection.execute(claim).rowcount:
                store.initialise()
    store.check_present()
    with suppress(StoreError):  # someone who only reads may have no right to write there
        ownership.claim_if_unowned(database, store)
    return store


def _locate(settings: Settings, installation_id: str) -> DatasetStore:
    """Return the folder of one installation, below the URL or path in the settings."""
    url = settings.data_url
    if url and url.startswith("file://"):
        url = system.path_of_file_url(url)
    elif url and "://" in url:
        location = f"{url.rstrip('/')}/{installation_id}"
        try:
            return DatasetStore(settings, location, Remote(location))
        except (ImportError, ValueError) as error:
            message = f"cannot open BULKFIT_DATA_URL {location} ({error})"
            raise UsageError(
                f"{settings.redact(message)}: for s3:// install bulkfit's [s3] extra"
            ) from None
    root = (absolute_path(url) if url else settings.home / "datasets") / installation_id
    return DatasetStore(settings, str(root), Directory(root))
