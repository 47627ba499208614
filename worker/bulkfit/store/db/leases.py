"""Show that a process is alive, by renewing a lease from a background thread.

A thread is enough, because the solvers, polars and the database drivers all release the GIL.
"""

from __future__ import annotations

import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from bulkfit.errors import StoreError
from bulkfit.store.db import job_changes
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import heartbeats

log = logging.getLogger(__name__)

_RENEWALS_PER_LEASE = 4
# No healthy transaction leaves PostgreSQL waiting for its client this long.
_STALLED_SECONDS = 10.0


@contextmanager
def keep_renewing(renew: Callable[[], bool], lease_seconds: float) -> Iterator[None]:
    """Call `renew` a few times in each lease, until the block ends or it returns False."""
    done = threading.Event()

    def run() -> None:
        while not done.wait(lease_seconds / _RENEWALS_PER_LEASE):
            with suppress(StoreError):  # the database may be back before the lease ends
                if not renew():
                    return

    thread = threading.Thread(target=run, name="lease", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def heartbeat(
    database: Database, name: str, lease_seconds: float, concurrency: int = 0
) -> Iterator[None]:
    """Keep a row in `heartbeats` for the length of a block.

    A worker gives its name and its concurrency. A process that submits or fits a job gives only
    the job's id.
    """
    is_this = heartbeats.c.id == name
    lease = {"lease_until": database.now + lease_seconds}
    row = {"id": name, "host": socket.gethostname(), "pid": os.getpid(), "concurrency": concurrency}

    def renew(may_insert: bool) -> bool:
        with database.write() as connection:
            if connection.execute(heartbeats.update().where(is_this).values(lease)).rowcount:
                return True
            if may_insert:
                connection.execute(heartbeats.insert().values(row | lease))
            return may_insert

    renew(may_insert=True)
    try:
        # A worker that was taken for dead may come back. A submit may not: its files were swept.
        with keep_renewing(lambda: renew(may_insert=concurrency > 0), lease_seconds):
            yield
    finally:
        with suppress(StoreError):  # then it expires, and a sweep removes it
            job_changes.remove_heartbeat(database, name)


def end_stalled_sessions(database: Database, lease_seconds: float) -> None:
    """End the PostgreSQL sessions of processes that froze inside a transaction.

    Such a session would keep its task's row locked for ever, so that nobody could rescue it.
    """
    if database.is_sqlite:
        return
    statement = sa.text(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
        " WHERE application_name = 'bulkfit' AND datname = current_database()"
        " AND usename = current_user AND backend_xid IS NOT NULL AND wait_event_type = 'Client'"
        " AND state_change < clock_timestamp() - make_interval(secs => :seconds)"
    )
    with database.write() as connection:
        if connection.execute(statement, {"seconds": max(lease_seconds, _STALLED_SECONDS)}).all():
            log.warning("ended the database session of a frozen process")
