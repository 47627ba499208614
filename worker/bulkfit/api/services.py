"""What a client does with the database, the dataset store and the broker, beyond single queries."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from sqlalchemy import Row

from bulkfit.errors import BrokerError, NotFoundError, StoreError
from bulkfit.queue import wakeups
from bulkfit.status import JobStatus
from bulkfit.store.blobs import ownership
from bulkfit.store.blobs.opening import open_dataset_store
from bulkfit.store.db import catalog, job_changes, job_status, ledger, objects
from bulkfit.store.db.backends import FullError
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import fits
from bulkfit.store.storage import Storage

log = logging.getLogger(__name__)


class Services(Storage):
    """The storage and the broker of one client, with the operations on whole jobs."""

    def wake_workers(self, task_count: int) -> None:
        """Tell the workers of some new tasks. If that fails, they find the tasks later."""
        try:
            broker = wakeups.Broker(self.settings, catalog.fetch_installation_id(self.database))
            broker.publish(task_count)
        except BrokerError as error:
            log.warning("the job is safe, and starts when the broker is back: %s", error)

    def status(self, job: Row[Any]) -> JobStatus:
        """Return the status of a job. Raises NotFoundError if it has been deleted."""
        ledger.fail_abandoned(self.database)
        status = job_status.fetch_status(self.database, job)
        if catalog.is_from_first_release(self.database, job.id):
            with suppress(StoreError):
                folder_size = self.datasets.folder_size(job.id)
                return replace(status, stored_bytes=status.stored_bytes + folder_size)
        return status

    def list_jobs(self, limit: int | None) -> list[JobStatus]:
        """Return the status of each job, the latest first."""
        return list(self._statuses(job_status.list_latest(self.database, limit)))

    def cancel(self, job_id: str) -> bool:
        """Stop a job. Return False if it had already ended."""
        return job_changes.cancel(self.database, job_id) > 0

    def retry(self, job_id: str) -> bool:
        """Hand a job's failed and cancelled tasks to the workers. Return False if it had none."""
        wakeups.check_url(self.settings)
        task_count = job_changes.retry(self.database, job_id)
        self.wake_workers(task_count)
        return task_count > 0

    def delete(self, job_ids: Iterable[str]) -> None:
        """Delete jobs, with their fits and the files that no other job uses."""
        for job_id in job_ids:
            self._delete_job(job_id)
        self._reclaim_space()

    def prune(self, seconds: float, dry_run: bool) -> list[JobStatus]:
        """Delete the jobs that ended at least this long ago, and return the last status of each.

        A job that someone retries or deletes meanwhile is passed over.
        """
        ended = list(self._statuses(job_status.list_ended(self.database, seconds)))
        if dry_run:
            return ended
        deleted = [job for job in ended if self._delete_job(job.id, ended_seconds_ago=seconds)]
        self._reclaim_space()
        return deleted

    def open_to_delete(self, references: Iterable[str]) -> None:
        """Open the database. If its disk is too full to migrate it, make room from these jobs.

        That is possible for a database of the first release, whose jobs each have a folder.
        """
        with suppress(FullError):
            _ = self.database
            return
        with closing(Database(self.settings, migrate=False)) as database:
            job_ids = [job_status.find_job(database, reference).id for reference in references]
            store = open_dataset_store(self.settings, database)
            if ownership.may_remove_files(database, store):
                for job_id in job_ids:
                    store.remove(job_id, is_folder=True)

    def adopt(self) -> None:
        """Make this database the owner of its dataset store, and remove the files that are due."""
        ownership.adopt(self.database, self.datasets)
        self.sweep()

    def _statuses(self, jobs: Iterable[Row[Any]]) -> Iterator[JobStatus]:
        """Yield the status of each job, passing over any that is deleted meanwhile."""
        for job in jobs:
            with suppress(NotFoundError):
                yield self.status(job)

    def _delete_job(self, job_id: str, ended_seconds_ago: float | None = None) -> bool:
        """Delete one job as `job_changes.delete` does, even if the disk is full."""
        database, store = self.database, self.datasets
        with suppress(FullError):
            return job_changes.delete(database, job_id, ended_seconds_ago)
        # There is not even room to record the deletion, so make some first.
        if ended_seconds_ago is not None and job_id not in (
            job.id for job in job_status.list_ended(database, ended_seconds_ago)
        ):
            return False
        if ownership.may_remove_files(database, store):
            for name in objects.list_exclusive_files(database, job_id):
                store.remove(name)
            store.remove(job_id, is_folder=True)
        database.delete_in_batches(fits, fits.c.job_id == job_id)
        return job_changes.delete(database, job_id)  # whatever its state now, it has lost its fits

    def _reclaim_space(self) -> None:
        """Remove the fits and files of deleted jobs, and shrink the database."""
        if not self.sweep():
            log.warning(
                "the files stay, since %s belongs to another copy of this database: "
                "if that is no longer in use, run `bulkfit adopt`",
                self.datasets.location,
            )
        self.database.shrink()
