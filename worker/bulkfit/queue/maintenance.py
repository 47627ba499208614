"""The periodic duties of a worker. Every worker does them all, so any worker may stop."""

from __future__ import annotations

import logging
import math
import threading
import time
from dataclasses import dataclass, field

from bulkfit.errors import BulkfitError
from bulkfit.queue import wakeups
from bulkfit.store.db import leases, ledger
from bulkfit.store.storage import Storage

log = logging.getLogger(__name__)


@dataclass
class Maintenance:
    """Repairs what dead processes and lost messages leave behind."""

    storage: Storage
    broker: wakeups.Broker
    worker: str
    _refused_since: float = math.inf  # when the broker began to refuse this worker
    _sweeping: threading.Lock = field(default_factory=threading.Lock)

    def rescue_tasks(self) -> None:
        """Queue the tasks whose leases have run out."""
        for job_id in ledger.rescue(self.storage.database):
            log.warning("job %s: took back a task whose lease ran out", job_id)

    def repeat_wakeups(self) -> None:
        """Publish wakeups for the tasks that are due, if the broker has none left."""
        if due := ledger.count_due(self.storage.database, self.worker, wakeups.MAX_AT_ONCE):
            self.broker.publish_if_empty(due)

    def end_abandoned(self) -> None:
        """End the database sessions of frozen processes, and the local jobs of dead ones."""
        database = self.storage.database
        leases.end_stalled_sessions(database, self.storage.settings.lease_seconds)
        for job_id in set(ledger.fail_abandoned(database)):
            log.warning("job %s: the process that was fitting it is gone", job_id)

    def sweep(self) -> None:
        """Collect garbage."""
        with self._sweeping:
            self.storage.sweep()

    def check_broker(self) -> None:
        """End the worker if the broker has refused it for a whole lease.

        A shorter refusal may be part of a failover.
        """
        refused_since, self._refused_since = self._refused_since, math.inf
        try:
            self.broker.check()
        except wakeups.WrongUrlError as error:
            self._refused_since = min(refused_since, time.monotonic())
            if time.monotonic() - self._refused_since > self.storage.settings.lease_seconds:
                raise BulkfitError(str(error)) from None
            raise
