"""The database, the dataset store and the broker of one client, each opened on first use."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property

from bulkfit.errors import BrokerError
from bulkfit.queue.hints import Broker
from bulkfit.settings import Settings
from bulkfit.store.database import Database
from bulkfit.store.datasets import Datasets, installation_id, open_datasets

log = logging.getLogger(__name__)


@dataclass
class Services:
    settings: Settings

    @cached_property
    def database(self) -> Database:
        return Database(self.settings)

    @cached_property
    def datasets(self) -> Datasets:
        return open_datasets(self.settings, self.database)

    def wake_workers(self, tasks: int) -> None:
        try:
            Broker(self.settings, installation_id(self.database)).publish(tasks)
        except BrokerError as error:
            log.warning("the job is safe, and starts when the broker is back: %s", error)

    def close(self) -> None:
        if "database" in vars(self):
            self.database.close()
