"""A process of Celery's pool. On each wakeup it runs the task whose turn it is.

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
from importlib import import_module
from typing import TYPE_CHECKING

from celery import shared_task, signals

from bulkfit.errors import BrokerError, BulkfitError
from bulkfit.queue import logs, wakeups
from bulkfit.settings import Settings

if TYPE_CHECKING:
    from bulkfit.store.storage import Storage

log = logging.getLogger(__name__)

# The variables through which the consumer passes its identity to its children.
_WORKER, _INSTALLATION, _PARENT = "BULKFIT__WORKER", "BULKFIT__INSTALLATION", "BULKFIT__PARENT"
_PARENT_POLL_SECONDS = 0.1


def export_identity(worker: str, installation_id: str) -> None:
    """Set the variables that tell this process's future children whom they work for."""
    os.environ.update({_WORKER: worker, _INSTALLATION: installation_id, _PARENT: str(os.getpid())})


def _start(**_: object) -> None:
    """Set a new child up, and load what its first task would otherwise wait for."""
    threading.Thread(target=_exit_with_parent, name="lifeline", daemon=True).start()
    # A signal to the whole process group must not cut a task short: the supervisor decides.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    logs.configure(Settings.load())
    import_module("bulkfit.executors.ledger_executor")
    with suppress(BulkfitError):  # the first task tries again, and reports it
        _open_storage()


def _exit_with_parent() -> None:
    """End this process as soon as the consumer has gone."""
    while os.getppid() == int(os.environ[_PARENT]):
        time.sleep(_PARENT_POLL_SECONDS)
    os._exit(0)


@cache
def _open_storage() -> Storage:
    """Open the database and the dataset store, once for each child."""
    from bulkfit.store.storage import Storage

    storage = Storage(Settings.load(), resident=True)
    try:
        storage.datasets.check_present()
    except BaseException:
        storage.close()
        raise
    return storage


def _run_next() -> None:
    """Handle one wakeup: run a task, and publish a wakeup for each task that this queues."""
    from bulkfit.executors.ledger_executor import LedgerExecutor

    try:
        storage = _open_storage()
        queued = LedgerExecutor(storage).run_next(os.environ[_WORKER])
        with suppress(BrokerError):  # the supervisor publishes what was missed
            wakeups.Broker(storage.settings, os.environ[_INSTALLATION]).publish(queued or 0)
    except (BulkfitError, MemoryError) as error:  # on the latter, Celery would end the whole worker
        log.warning("%s", str(error) or "out of memory")


shared_task(name=wakeups.CELERY_TASK)(_run_next)
signals.worker_process_init.connect(_start)
signals.setup_logging.connect(lambda **_: None, weak=False)  # `logs` has done it
