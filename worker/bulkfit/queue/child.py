"""A child of Celery's pool: on each hint it runs the task whose turn it is.

On macOS a child is spawned, not forked. It then has only the environment, and what importing this
module registers.
"""

from __future__ import annotations

import logging
import os
import signal
import threading
import time
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from celery import shared_task, signals

from bulkfit.errors import BrokerError, BulkfitError
from bulkfit.queue import logs, wakeups
from bulkfit.settings import Settings

if TYPE_CHECKING:
    from bulkfit.executors.ledger_executor import LedgerExecutor

log = logging.getLogger(__name__)

_WORKER, _INSTALLATION, _PARENT = "BULKFIT__WORKER", "BULKFIT__INSTALLATION", "BULKFIT__PARENT"


def brief(worker: str, installation: str) -> None:
    """Tell the children that this process will have whom they work for."""
    os.environ.update({_WORKER: worker, _INSTALLATION: installation, _PARENT: str(os.getpid())})


@cache
def _pipeline() -> LedgerExecutor:
    from bulkfit.executors.ledger_executor import LedgerExecutor
    from bulkfit.store.blobs.opening import open_dataset_store
    from bulkfit.store.db.database import Database

    settings = Settings.load()
    database = Database(settings, resident=True)
    return LedgerExecutor(settings, database, open_dataset_store(settings, database))


def _end_with_parent() -> None:
    while os.getppid() == int(os.environ[_PARENT]):
        time.sleep(0.1)
    os._exit(0)


def _start(**_: object) -> None:
    threading.Thread(target=_end_with_parent, name="lifeline", daemon=True).start()
    # A signal to the whole process group must not cut a task short: the supervisor decides.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    logs.configure(Settings.load())
    with suppress(BulkfitError):
        _pipeline()


def _run_next() -> None:
    try:
        pipeline = _pipeline()
        added = pipeline.run_next(os.environ[_WORKER])
        with suppress(BrokerError):  # the supervisor publishes what was missed
            wakeups.Broker(pipeline.settings, os.environ[_INSTALLATION]).publish(added or 0)
    except (BulkfitError, MemoryError) as error:  # the latter would end the whole worker
        log.warning("%s", str(error) or "out of memory")


shared_task(name=wakeups.TASK)(_run_next)
signals.worker_process_init.connect(_start)
signals.setup_logging.connect(lambda **_: None, weak=False)  # `logs` has done it
