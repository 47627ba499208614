"""The Celery worker, run by the supervisor as ``python -m bulkfit.queue.consumer``.

It has a process of its own so that the pool forks from one with no database connection and no
polars threads. It and its children end the moment that the supervisor's end of a pipe closes.
"""

from __future__ import annotations

import logging
import os
import signal
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from celery import Celery, signals

from bulkfit.errors import BrokerError, BulkfitError
from bulkfit.queue import hints, logs
from bulkfit.settings import Settings

if TYPE_CHECKING:
    from bulkfit.pipeline import Pipeline

log = logging.getLogger("bulkfit.queue.consumer")


@cache
def _pipeline(settings: Settings) -> Pipeline:
    from bulkfit.pipeline import Pipeline
    from bulkfit.store.database import Database
    from bulkfit.store.datasets import open_datasets

    database = Database(settings)
    return Pipeline(settings, database, open_datasets(settings, database))


def _end_with_supervisor(lifeline: int) -> None:
    def wait() -> None:
        os.read(lifeline, 1)
        os._exit(0)

    threading.Thread(target=wait, name="lifeline", daemon=True).start()


def create_app(broker: hints.Broker, worker: str) -> Celery:
    url, tls, transport = broker.address()
    app = Celery("bulkfit", broker=url, set_as_current=False)
    app.conf.update(
        broker_use_ssl=tls,
        broker_transport_options=transport,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        accept_content=["json"],
        task_default_queue=hints.QUEUE,
        task_ignore_result=True,
        task_acks_late=True,
        task_time_limit=broker.settings.task_seconds,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_proc_alive_timeout=120,
        worker_redirect_stdouts=False,
    )

    def run_next() -> None:
        try:
            added = _pipeline(broker.settings).run_next(worker)
            with suppress(BrokerError):  # the supervisor publishes what was missed
                broker.publish(added or 0)
        except (BulkfitError, MemoryError) as error:  # the latter would end the whole worker
            log.warning("%s", str(error) or "out of memory")

    app.task(name=hints.TASK)(run_next)
    return app


def main(worker: str, installation: str, concurrency: str, lifeline: str) -> None:
    settings = Settings.load()
    logs.configure(settings)
    _end_with_supervisor(int(lifeline))

    def start_child(**_: object) -> None:
        _end_with_supervisor(int(lifeline))
        # A signal to the whole process group must not cut a task short: the supervisor decides.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        with suppress(BulkfitError):
            _pipeline(settings)

    signals.setup_logging.connect(lambda **_: None, weak=False)
    signals.worker_process_init.connect(start_child, weak=False)
    app = create_app(hints.Broker(settings, installation), worker)
    options = ["--without-mingle", "--without-gossip", "--without-heartbeat", "--pool=prefork"]
    app.worker_main(["--quiet", "worker", f"--concurrency={concurrency}", *options])


if __name__ == "__main__":
    main(*sys.argv[1:])
