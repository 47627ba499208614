"""The database, the dataset store and the broker of one client, each opened on first use."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from bulkfit.errors import BrokerError
from bulkfit.queue.hints import Broker
from bulkfit.settings import Settings
from bulkfit.spec import Reading, Spec
from bulkfit.store import catalog, ledger
from bulkfit.store.database import Database
from bulkfit.store.datasets import Datasets, installation_id, open_datasets

if TYPE_CHECKING:
    from bulkfit.ingest.table import File
    from bulkfit.store.chunks import Chunk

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

    def delete(self, job_id: str) -> None:
        datasets = self.datasets
        ledger.delete(self.database, job_id)
        datasets.remove(job_id)

    @contextmanager
    def chunk(self, task_id: int, spec: Spec) -> Iterator[Chunk]:
        """The points of the series that one task fitted."""
        from bulkfit.store import chunks, results

        with self.datasets.fetch(*results.chunk_of(self.database, task_id)) as path:
            yield chunks.load(path, spec.reading)

    def files(self, job_id: str, spec: Spec) -> Iterator[tuple[int, File, Reading]]:
        """The files that a job has read, in order: the number of each, and how it was read."""
        from bulkfit.ingest.table import File

        for source in catalog.read_files(self.database, job_id):
            with self.datasets.fetch(f"{job_id}/{source.pack}", source.digest) as pack:
                file = File(source.name, pack)
                if source.size != pack.stat().st_size:
                    with pack.open("rb") as stream:
                        stream.seek(source.start)
                        file = File(source.name, stream.read(source.size))
                yield source.id, file, spec.reading

    def close(self) -> None:
        if "database" in vars(self):
            self.database.close()
