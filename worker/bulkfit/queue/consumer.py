"""The Celery worker, run by the supervisor as ``python -m bulkfit.queue.consumer``.

It has a process of its own so that the pool forks from one with no database connection and no
polars threads. It ends the moment that the supervisor's end of a pipe closes, and its children
with it.
"""

from __future__ import annotations

import fcntl
import os
import select
import signal
import sys

from celery import Celery

from bulkfit.queue import child, logs, wakeups
from bulkfit.settings import Settings


def _exit_with_supervisor(lifeline: int) -> None:
    """Exit as soon as the supervisor's end of the pipe `lifeline` closes.

    The kernel reports that with SIGIO. A thread that waited for it would be running while Celery
    forks its pool, which can deadlock the children.
    """

    def exit_if_closed(*_: object) -> None:
        if select.select([lifeline], [], [], 0)[0]:  # nothing is ever written to it
            os._exit(0)

    signal.signal(signal.SIGIO, exit_if_closed)
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, fcntl.fcntl(lifeline, fcntl.F_GETFL) | os.O_ASYNC)
    exit_if_closed()


def create_app(broker: wakeups.Broker) -> Celery:
    """Configure a Celery application that takes wakeups from a broker."""
    address = broker.address()
    # Without fixups, which would load a Django project that the environment happens to name.
    app = Celery(
        "bulkfit", broker=address.url, include=[child.__name__], fixups=[], set_as_current=False
    )
    app.conf.update(
        broker_use_ssl=address.tls,
        broker_transport_options=address.transport_options,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        accept_content=["json"],
        task_default_queue=wakeups.QUEUE,
        task_ignore_result=True,
        task_acks_late=True,
        task_time_limit=broker.settings.task_seconds,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_proc_alive_timeout=120,
        worker_redirect_stdouts=False,
    )
    return app


def main(worker: str, installation_id: str, concurrency: str, lifeline: str) -> None:
    """Run Celery, with the arguments from `ConsumerProcess`. `lifeline` is a file descriptor."""
    settings = Settings.load()
    logs.configure(settings)
    _exit_with_supervisor(int(lifeline))
    child.export_identity(worker, installation_id)
    app = create_app(wakeups.Broker(settings, installation_id))
    options = ["--without-mingle", "--without-gossip", "--without-heartbeat", "--pool=prefork"]
    app.worker_main(["--quiet", "worker", f"--concurrency={concurrency}", *options])


if __name__ == "__main__":
    main(*sys.argv[1:])
