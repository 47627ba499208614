"""`bulkfit worker`: keep Celery and the broker running, rescue lost work, and leave cleanly."""

from __future__ import annotations

import logging
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field

from bulkfit.errors import BrokerError, BulkfitError, StoreError
from bulkfit.queue import hints
from bulkfit.queue.embedded import EmbeddedBroker
from bulkfit.settings import Settings
from bulkfit.store import leases, ledger, status
from bulkfit.store.database import Database
from bulkfit.store.datasets import Datasets, installation_id, open_datasets
from bulkfit.store.sweep import sweep

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_QUICK_EXITS = 5  # of Celery in a row, after which the worker gives up


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(settings: Settings, concurrency: int, burst: bool) -> None:
    """Work until SIGTERM or SIGINT or, in a burst, until no job is unfinished."""
    stops: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: stops.append(number))
    name = f"{socket.gethostname()}-{secrets.token_hex(3)}"
    with ExitStack() as stack:
        database = stack.enter_context(closing(Database(settings, resident=True)))
        datasets = open_datasets(settings, database)
        broker = hints.Broker(settings, installation_id(database))
        embedded = None
        if settings.broker_url is None:
            embedded = stack.enter_context(closing(EmbeddedBroker(settings)))
            embedded.ensure_running()
        else:
            _check_broker(broker)
        stack.enter_context(leases.present(database, name, settings.lease_seconds, concurrency))
        consumer = _Consumer(broker, name, concurrency)
        stack.callback(_leave, settings, database, consumer, stops)
        rescuer = _Rescuer(settings, database, datasets, broker)

        log.info("worker %s started, with a concurrency of %d", name, concurrency)
        trouble = None
        while not stops:
            try:
                rescuer.rescue()
                if burst and not status.count_unfinished(database):
                    rescuer.tidy()
                    break
                consumer.ensure_running()
                if embedded:
                    embedded.ensure_running()
                rescuer.republish()
                trouble = None
            except (StoreError, BrokerError) as error:
                if str(error) != trouble:
                    log.warning("%s", trouble := str(error))
            time.sleep(_TICK_SECONDS)


def check_alive(settings: Settings) -> None:
    with closing(Database(settings)) as database:
        hosts = {worker["host"] for worker in status.live_workers(database)}
    if socket.gethostname() not in hosts:
        raise BulkfitError("no worker is alive on this host: start one with `bulkfit worker`")


def _check_broker(broker: hints.Broker) -> None:
    """An outage passes, and the worker waits for it to. A wrong URL does not."""
    try:
        broker.replenish(0)
    except hints.WrongUrlError:
        raise
    except BrokerError as error:
        log.warning("%s", error)


def _leave(settings: Settings, database: Database, consumer: _Consumer, stops: list[int]) -> None:
    """Give running tasks a while to finish, unless told to stop twice, and hand back the rest."""
    deadline = time.monotonic() + settings.shutdown_seconds
    with suppress(StoreError):
        if status.count_unfinished(database, consumer.worker) and consumer.take_no_more():
            log.info("waiting for running tasks; signal again to hand them back now")
            while len(stops) < 2 and time.monotonic() < deadline and consumer.is_running():
                if not status.count_unfinished(database, consumer.worker):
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
    datasets: Datasets
    broker: hints.Broker
    _next_tidy: float = 0.0

    def rescue(self) -> None:
        for job_id in ledger.rescue(self.database):
            log.warning("job %s: took back a task whose lease ran out", job_id)
        if time.monotonic() > self._next_tidy:
            self.tidy()

    def tidy(self) -> None:
        self._next_tidy = time.monotonic() + self.settings.lease_seconds
        leases.end_stalled_sessions(self.database, self.settings.lease_seconds)
        for job_id in set(ledger.fail_abandoned(self.database)):
            log.warning("job %s: the process that was fitting it is gone", job_id)
        try:
            sweep(self.settings, self.database, self.datasets)
        except StoreError as error:
            log.warning("%s", error)

    def republish(self) -> None:
        if due := ledger.count_due(self.database, hints.MOST_AT_ONCE):
            self.broker.replenish(due)


@dataclass
class _Consumer:
    """The Celery process and, through the lifeline that they all watch, its children."""

    broker: hints.Broker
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
        cores = usable_cores()
        # Its share of the cores, but at least two: a lone large file is parsed by one child.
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
