"""`bulkfit worker`: keep Celery and the broker running, rescue lost work, and leave cleanly."""

from __future__ import annotations

import logging
import math
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field

from bulkfit import system
from bulkfit.errors import BrokerError, BulkfitError, StoreError
from bulkfit.queue import wakeups
from bulkfit.queue.embedded import EmbeddedBroker
from bulkfit.queue.periodic import Chores, in_background
from bulkfit.settings import Settings
from bulkfit.store.blobs.dataset_store import DatasetStore, installation_id
from bulkfit.store.blobs.opening import open_dataset_store
from bulkfit.store.blobs.sweep import sweep
from bulkfit.store.db import job_status, leases, ledger
from bulkfit.store.db.database import Database

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_PARTING_SECONDS = 5.0  # for handing tasks back
_QUICK_EXITS = 5  # of Celery in a row, after which the worker gives up


def run(settings: Settings, concurrency: int, burst: bool) -> None:
    """Work until SIGTERM or SIGINT or, in a burst, until no job is unfinished.

    This thread touches no service, so it can end the process in time whatever hangs.
    """
    stops: list[float] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stops.append(time.monotonic()))
    started = threading.Event()
    outcome = in_background(lambda: _work(settings, concurrency, burst, stops, started))
    while not wait([outcome], 0.05).done:
        if stops and not started.is_set():
            return
        if time.monotonic() > _end_of_tasks(settings, stops) + _PARTING_SECONDS:
            log.warning("the database does not answer: leaving, and the leases will run out")
            return
    outcome.result()


def _end_of_tasks(settings: Settings, stops: list[float]) -> float:
    """Running tasks get a while after the first signal, and none after the second."""
    return min([stops[0] + settings.shutdown_seconds, *stops[1:]]) if stops else math.inf


def _work(
    settings: Settings, concurrency: int, burst: bool, stops: list[float], started: threading.Event
) -> None:
    name = f"{socket.gethostname()}-{secrets.token_hex(3)}"
    with ExitStack() as stack:
        database = stack.enter_context(closing(Database(settings, resident=True)))
        datasets = open_dataset_store(settings, database)
        broker = wakeups.Broker(settings, installation_id(database))
        embedded = None
        if settings.broker_url is None:
            embedded = stack.enter_context(closing(EmbeddedBroker(settings)))
            embedded.ensure_running()
        else:
            _check_broker(broker)
        started.set()
        stack.enter_context(leases.present(database, name, settings.lease_seconds, concurrency))
        consumer = _Consumer(broker, name, concurrency)
        stack.callback(_leave, settings, database, consumer, stops)
        log.info("worker %s started, with a concurrency of %d", name, concurrency)

        rescuer = _Rescuer(settings, database, datasets, broker)
        chores = stack.enter_context(closing(Chores()))
        chores.repeat(rescuer.rescue, _TICK_SECONDS)
        chores.repeat(rescuer.republish, _TICK_SECONDS)
        chores.repeat(rescuer.end_abandoned, settings.lease_seconds)
        chores.repeat(rescuer.sweep, settings.lease_seconds)
        if embedded:
            chores.repeat(embedded.ensure_running, _TICK_SECONDS)
        else:
            chores.repeat(rescuer.watch_broker, settings.lease_seconds / 2)

        while not stops and not (burst and _is_all_done(database)):
            chores.check()
            consumer.ensure_running()
            time.sleep(_TICK_SECONDS)
        if not stops:
            last_sweep = in_background(lambda: chores.attempt(rescuer.sweep))
            deadline = time.monotonic() + settings.lease_seconds
            while not (stops or wait([last_sweep], 0.05).done or time.monotonic() > deadline):
                pass


def _is_all_done(database: Database) -> bool:
    with suppress(StoreError):
        return not job_status.count_unfinished(database)
    return False


def check_alive(settings: Settings) -> None:
    with closing(Database(settings)) as database:
        hosts = {worker["host"] for worker in job_status.live_workers(database)}
    if socket.gethostname() not in hosts:
        raise BulkfitError("no worker is alive on this host: start one with `bulkfit worker`")


def _check_broker(broker: wakeups.Broker) -> None:
    """An outage passes, and the worker waits for it to. A wrong URL does not."""
    try:
        broker.check()
    except wakeups.WrongUrlError:
        raise
    except BrokerError:
        pass


def _leave(settings: Settings, database: Database, consumer: _Consumer, stops: list[float]) -> None:
    """Give running tasks a while to finish, unless told to stop twice, and hand back the rest."""
    if not stops:
        stops.append(time.monotonic())
    with suppress(StoreError):
        if job_status.count_unfinished(database, consumer.worker) and consumer.take_no_more():
            log.info("waiting for running tasks; signal again to hand them back now")
            while time.monotonic() < _end_of_tasks(settings, stops) and consumer.is_running():
                if not job_status.count_unfinished(database, consumer.worker):
                    break
                time.sleep(0.05)
    consumer.end()
    with suppress(StoreError):  # their leases will run out
        ledger.hand_back(database, consumer.worker)
    log.info("worker %s stopped", consumer.worker)


@dataclass
class _Rescuer:
    """Every worker does this, so no single one is needed."""

    settings: Settings
    database: Database
    datasets: DatasetStore
    broker: wakeups.Broker
    _refused_since: float = math.inf
    _sweeping: threading.Lock = field(default_factory=threading.Lock)

    def rescue(self) -> None:
        for job_id in ledger.rescue(self.database):
            log.warning("job %s: took back a task whose lease ran out", job_id)

    def end_abandoned(self) -> None:
        leases.end_stalled_sessions(self.database, self.settings.lease_seconds)
        for job_id in set(ledger.fail_abandoned(self.database)):
            log.warning("job %s: the process that was fitting it is gone", job_id)

    def sweep(self) -> None:
        with self._sweeping:
            sweep(self.settings, self.database, self.datasets)

    def watch_broker(self) -> None:
        """A refusal may be part of a failover. One that outlasts a lease ends the worker."""
        refused_since, self._refused_since = self._refused_since, math.inf
        try:
            self.broker.check()
        except wakeups.WrongUrlError as error:
            self._refused_since = min(refused_since, time.monotonic())
            if time.monotonic() - self._refused_since > self.settings.lease_seconds:
                raise BulkfitError(str(error)) from None
            raise

    def republish(self) -> None:
        if due := ledger.count_due(self.database, wakeups.MOST_AT_ONCE):
            self.broker.replenish(due)


@dataclass
class _Consumer:
    """The Celery process. Its children end when it does."""

    broker: wakeups.Broker
    worker: str
    concurrency: int
    _process: subprocess.Popen[bytes] | None = None
    _lifeline: int = -1
    _starts: list[float] = field(default_factory=list)

    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def ensure_running(self) -> None:
        if self.is_running():
            return
        if self._process is not None:
            log.warning("Celery ended with status %s: starting it again", self._process.returncode)
            self.end()
        self._starts = [*self._starts[-_QUICK_EXITS:], time.monotonic()]
        if len(self._starts) > _QUICK_EXITS and self._starts[-1] - self._starts[0] < 10:
            raise BulkfitError("Celery keeps ending as soon as it starts: see the log above")

        # Celery lets its own variables override explicit configuration.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("CELERY_")}
        cores = system.usable_cores()
        # Its share of the cores, but at least two: one child parses a file that has no splits.
        share = min(cores, max(2, cores // self.concurrency))
        environment.setdefault("POLARS_MAX_THREADS", str(share))
        theirs, self._lifeline = os.pipe()
        arguments = [self.worker, self.broker.installation, str(self.concurrency), str(theirs)]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "bulkfit.queue.consumer", *arguments],
            env=environment | self.broker.settings.environment(),
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            pass_fds=[theirs],
        )
        os.close(theirs)

    def take_no_more(self) -> bool:
        if self._process is not None:
            self._process.terminate()
        return self.is_running()

    def end(self) -> None:
        if self._process is not None:
            os.close(self._lifeline)
            self._process.kill()
            self._process.wait()
            self._process = None
