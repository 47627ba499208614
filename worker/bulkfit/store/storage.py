"""The database and the dataset store together, as most code needs them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from bulkfit.settings import Settings
from bulkfit.store.blobs.dataset_store import DatasetStore
from bulkfit.store.blobs.opening import open_dataset_store
from bulkfit.store.blobs.sweep import sweep
from bulkfit.store.db.database import Database


@dataclass
class Storage:
    """The database and the dataset store that some settings name, each opened on first use."""

    settings: Settings
    resident: bool = False  # see `Database`

    @cached_property
    def database(self) -> Database:
        """The database, with its schema up to date."""
        return Database(self.settings, self.resident)

    @cached_property
    def datasets(self) -> DatasetStore:
        """The database's folder in the dataset store."""
        return open_dataset_store(self.settings, self.database)

    def sweep(self) -> bool:
        """Collect garbage. Return False if files had to stay, as the store has another owner."""
        return sweep(self.settings, self.database, self.datasets)

    def close(self) -> None:
        """Close the connections to the database, if it was opened."""
        if "database" in vars(self):
            self.database.close()
