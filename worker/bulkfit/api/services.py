"""The database, the dataset store and the broker of one client, each opened on first use."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any

from sqlalchemy import Row

from bulkfit.errors import BrokerError, StoreError
from bulkfit.queue.wakeups import Broker
from bulkfit.settings import Settings
from bulkfit.spec import ReadOptions, Spec
from bulkfit.status import JobStatus
from bulkfit.store.blobs import ownership
from bulkfit.store.blobs.dataset_store import DatasetStore, installation_id
from bulkfit.store.blobs.opening import open_dataset_store
from bulkfit.store.blobs.sweep import sweep
from bulkfit.store.db import catalog, job_status, ledger, objects
from bulkfit.store.db.database import Database, FullError
from bulkfit.store.db.schema import fits, sources

if TYPE_CHECKING:
    from bulkfit.ingest.table import File
    from bulkfit.steps.chunk import Chunk

log = logging.getLogger(__name__)


@dataclass
class Services:
    settings: Settings
    resident: bool = False

    @cached_property
    def database(self) -> Database:
        return Database(self.settings, self.resident)

    @cached_property
    def datasets(self) -> DatasetStore:
        return open_dataset_store(self.settings, self.database)

    def wake_workers(self, tasks: int) -> None:
        try:
            Broker(self.settings, installation_id(self.database)).publish(tasks)
        except BrokerError as error:
            log.warning("the job is safe, and starts when the broker is back: %s", error)

    def status(self, job: Row[Any]) -> JobStatus:
        ledger.fail_abandoned(self.database)
        found = job_status.describe(self.database, job)
        if not catalog.has_folder(self.database, job.id):
            return found
        with suppress(StoreError), self.datasets.translating("list"):
            size = self.datasets.volume.folder_size(job.id)
            return replace(found, stored_bytes=found.stored_bytes + size)
        return found

    def sweep(self) -> bool:
        return sweep(self.settings, self.database, self.datasets)

    def open_to_delete(self, references: Iterable[str]) -> None:
        """A first-release database on a full disk gets the room to migrate from these jobs."""
        with suppress(FullError):
            _ = self.database
            return
        with closing(Database(self.settings, migrate=False)) as database:
            ids = [job_status.find(database, reference).id for reference in references]
            datasets = open_dataset_store(self.settings, database)
            if not ownership.is_guest(database, datasets):
                for job_id in ids:
                    datasets.remove(job_id, is_folder=True)

    def delete(self, job_ids: Iterable[str]) -> None:
        database, datasets = self.database, self.datasets
        for job_id in job_ids:
            try:
                ledger.delete(database, job_id)
            except FullError:  # there is not even room to say so: make some first
                if ownership.is_owner(database, datasets):
                    for name in objects.files_of_only(database, job_id):
                        datasets.remove(name)
                    datasets.remove(job_id, is_folder=True)
                database.delete_in_batches(fits, fits.c.job_id == job_id)
                ledger.delete(database, job_id)
        if not self.sweep():
            log.warning(
                "the files stay, since %s belongs to another copy of this database: "
                "if that is no longer in use, run `bulkfit adopt`",
                datasets.location,
            )
        database.shrink()

    def adopt(self) -> None:
        ownership.adopt(self.database, self.datasets)
        self.sweep()

    @contextmanager
    def chunk(self, task_id: int, spec: Spec) -> Iterator[Chunk]:
        """The points of the series that one task fitted."""
        from bulkfit.executors.first_release import Legacy
        from bulkfit.executors.stored_artifacts import ReadingShelf
        from bulkfit.steps import chunk

        task = catalog.task(self.database, task_id)
        services = (self.settings, self.database, self.datasets)
        if task.orders is not None:
            yield chunk.gather(task.orders, spec.read_options, ReadingShelf(*services))
            return
        with Legacy(*services).chunk(task, spec.read_options) as found:
            yield found

    def files(self, job_id: str, spec: Spec) -> Iterator[tuple[int, File, ReadOptions]]:
        """The files that a job has read, in order: the number of each, and how it was read."""
        from bulkfit.executors.first_release import Legacy
        from bulkfit.executors.stored_artifacts import ReadingShelf

        services = (self.settings, self.database, self.datasets)
        shelf, legacy = ReadingShelf(*services), Legacy(*services)
        read = catalog.files(self.database, job_id, sources.c.state == "read")
        for is_old, alike in groupby(read, lambda row: bool(row.pack)):
            rows: list[Any] = list(alike)
            files = legacy.files(rows) if is_old else shelf.files([it._mapping for it in rows])
            for row, file in zip(rows, files, strict=True):
                yield row.id, file, replace(spec.read_options, **row.told or {})

    def close(self) -> None:
        if "database" in vars(self):
            self.database.close()
