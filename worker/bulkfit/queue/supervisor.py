"""`bulkfit worker`: keep Celery and the broker running, rescue lost work, and shut down cleanly."""

from __future__ import annotations

import logging
import math
import secrets
import signal
import socket
import threading
import time
from concurrent.futures import wait
from contextlib import ExitStack, closing, suppress

from bulkfit.errors import BrokerError, BulkfitError, StoreError
from bulkfit.queue import wakeups
from bulkfit.queue.consumer_process import ConsumerProcess
from bulkfit.queue.embedded import EmbeddedBroker
from bulkfit.queue.maintenance import Maintenance
from bulkfit.queue.periodic import PeriodicCalls, run_in_background
from bulkfit.settings import Settings
from bulkfit.store.db import catalog, job_status, leases, ledger
from bulkfit.store.db.database import Database
from bulkfit.store.storage import Storage

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_POLL_SECONDS = 0.05
_SCHEMA_CHECK_SECONDS = 1.0
_HAND_BACK_SECONDS = 5.0


def run(settings: Settings, concurrency: int, burst: bool) -> None:
    """Work until SIGTERM or SIGINT or, in a burst, until no job is unfinished.

    The work is done on another thread. The calling thread touches no service, so it can end the
    process in time whatever hangs.
    """
    shutdown = _Shutdown(settings.shutdown_seconds)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: shutdown.request())
    supervisor = _Supervisor(settings, concurrency, burst, shutdown)
    work = run_in_background(supervisor.run)
    while not wait([work], _POLL_SECONDS).done:
        if shutdown.is_requested and not supervisor.has_started.is_set():
            return
        if time.monotonic() > shutdown.deadline + _HAND_BACK_SECONDS:
            log.warning("the database does not answer: leaving, and the leases will run out")
            return
    work.result()


def check_alive(settings: Settings) -> None:
    """Raise BulkfitError unless a worker on this host is alive."""
    with closing(Database(settings)) as database:
        hosts = {worker.host for worker in job_status.list_live_workers(database)}
    if socket.gethostname() not in hosts:
        raise BulkfitError("no worker is alive on this host: start one with `bulkfit worker`")


class _Shutdown:
    """The requests to stop. The first gives running tasks some time, and a second gives none."""

    def __init__(self, grace_seconds: float) -> None:
        self._grace_seconds = grace_seconds
        self.deadline = math.inf  # when running tasks must end, on the monotonic clock

    @property
    def is_requested(self) -> bool:
        """Whether the worker has been told to stop."""
        return self.deadline < math.inf

    def request(self) -> None:
        """Tell the worker to stop, or to hurry if it is stopping already."""
        grace_seconds = 0 if self.is_requested else self._grace_seconds
        self.deadline = min(self.deadline, time.monotonic() + grace_seconds)


class _Supervisor:
    """One worker's life, from opening its services to handing its tasks back."""

    def __init__(
        self, settings: Settings, concurrency: int, burst: bool, shutdown: _Shutdown
    ) -> None:
        self._settings, self._concurrency, self._burst = settings, concurrency, burst
        self._shutdown = shutdown
        self._storage = Storage(settings, resident=True)
        self._name = f"{socket.gethostname()}-{secrets.token_hex(3)}"
        self.has_started = threading.Event()  # until this is set, nothing needs cleaning up

    def run(self) -> None:
        """Start everything, watch over it, and stop it again."""
        settings, name = self._settings, self._name
        with ExitStack() as stack:
            database = stack.enter_context(closing(self._storage)).database
            self._storage.datasets.check_present()
            broker = wakeups.Broker(settings, catalog.fetch_installation_id(database))
            embedded = None
            if settings.broker_url is None:
                embedded = stack.enter_context(closing(EmbeddedBroker(settings)))
                embedded.ensure_running()
            else:
                _refuse_wrong_url(broker)
            self.has_started.set()

            stack.enter_context(
                leases.heartbeat(database, name, settings.lease_seconds, self._concurrency)
            )
            consumer = ConsumerProcess(broker, name, self._concurrency)
            stack.callback(self._stop, consumer)
            log.info("worker %s started, with a concurrency of %d", name, self._concurrency)

            maintenance = Maintenance(self._storage, broker, name)
            periodic = stack.enter_context(closing(PeriodicCalls()))
            self._start_maintenance(periodic, maintenance, embedded)
            while not self._shutdown.is_requested and not self._is_burst_over():
                periodic.raise_if_failed()
                consumer.ensure_running()
                time.sleep(_TICK_SECONDS)
            if not self._shutdown.is_requested:
                self._sweep_once_more(periodic, maintenance)

    def _start_maintenance(
        self, periodic: PeriodicCalls, maintenance: Maintenance, embedded: EmbeddedBroker | None
    ) -> None:
        """Schedule the duties that go on beside Celery."""
        lease_seconds = self._settings.lease_seconds
        periodic.repeat(self._storage.database.check_schema, _SCHEMA_CHECK_SECONDS)
        periodic.repeat(maintenance.rescue_tasks, _TICK_SECONDS)
        periodic.repeat(maintenance.repeat_wakeups, _TICK_SECONDS)
        periodic.repeat(maintenance.end_abandoned, lease_seconds)
        periodic.repeat(maintenance.sweep, lease_seconds)
        if embedded:
            periodic.repeat(embedded.ensure_running, _TICK_SECONDS)
        else:
            periodic.repeat(maintenance.check_broker, lease_seconds / 2)

    def _is_burst_over(self) -> bool:
        """Tell whether this is a burst, and no task is left that this worker could run."""
        with suppress(StoreError):
            return self._burst and not job_status.has_work_for(self._storage.database, self._name)
        return False

    def _sweep_once_more(self, periodic: PeriodicCalls, maintenance: Maintenance) -> None:
        """Collect a burst's garbage before leaving, but wait no longer than a lease for that."""
        sweep = run_in_background(lambda: periodic.call(maintenance.sweep))
        deadline = time.monotonic() + self._settings.lease_seconds
        while not self._shutdown.is_requested and time.monotonic() < deadline:
            if wait([sweep], _POLL_SECONDS).done:
                return

    def _stop(self, consumer: ConsumerProcess) -> None:
        """Give running tasks until the deadline to finish, and hand the rest back."""
        database, shutdown = self._storage.database, self._shutdown
        if not shutdown.is_requested:
            shutdown.request()
        with suppress(StoreError):
            if consumer.is_running() and job_status.has_running_tasks(database, self._name):
                consumer.stop_taking_tasks()
                log.info("waiting for running tasks; signal again to hand them back now")
                while (
                    time.monotonic() < shutdown.deadline
                    and consumer.is_running()
                    and job_status.has_running_tasks(database, self._name)
                ):
                    time.sleep(_POLL_SECONDS)
        consumer.kill()
        with suppress(StoreError):  # then their leases will run out
            ledger.hand_back(database, self._name)
        log.info("worker %s stopped", self._name)


def _refuse_wrong_url(broker: wakeups.Broker) -> None:
    """Raise if the broker refuses the worker. If it is merely down, the worker waits for it."""
    try:
        broker.check()
    except wakeups.WrongUrlError:
        raise
    except BrokerError:
        pass
