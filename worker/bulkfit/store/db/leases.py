"""Signs of life, kept up from a thread. The solvers, polars and the drivers all release the GIL."""

from __future__ import annotations

import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from bulkfit.errors import StoreError
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import presences

log = logging.getLogger(__name__)

# No healthy transaction leaves PostgreSQL waiting for its client this long.
_STALLED_SECONDS = 10.0


@contextmanager
def renewing(renew: Callable[[], bool], lease: float) -> Iterator[threading.Event]:
    """Call `renew` a few times a lease. The event is set once it reports the lease lost."""
    done, lost = threading.Event(), threading.Event()

    def keep_up() -> None:
        while not lost.is_set() and not done.wait(lease / 4):
            with suppress(StoreError):  # the database may be back before the lease ends
                if not renew():
                    lost.set()

    thread = threading.Thread(target=keep_up, name="lease", daemon=True)
    thread.start()
    try:
        yield lost
    finally:
        done.set()
        thread.join()


@contextmanager
def present(database: Database, name: str, lease: float, concurrency: int = 0) -> Iterator[None]:
    """Show that a worker is alive or, with no concurrency, that a job's own process is."""
    own = presences.c.id == name
    until = {"lease_until": database.now + lease}
    row = {"id": name, "host": socket.gethostname(), "pid": os.getpid(), "concurrency": concurrency}

    def renew(may_enter: bool = concurrency > 0) -> bool:
        # A worker that was taken for dead may come back. A copier may not: its files were swept.
        with database.write() as connection:
            if connection.execute(presences.update().where(own).values(until)).rowcount:
                return True
            if may_enter:
                connection.execute(presences.insert().values(row | until))
            return may_enter

    renew(may_enter=True)
    try:
        with renewing(renew, lease):
            yield
    finally:
        with suppress(StoreError), database.write() as connection:
            connection.execute(presences.delete().where(own))


def end_stalled_sessions(database: Database, lease: float) -> None:
    """A worker that froze inside its last transaction would hold its task's row for ever."""
    if database.is_sqlite:
        return
    statement = sa.text(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
        " WHERE application_name = 'bulkfit' AND datname = current_database()"
        " AND usename = current_user AND backend_xid IS NOT NULL AND wait_event_type = 'Client'"
        " AND state_change < clock_timestamp() - make_interval(secs => :seconds)"
    )
    with database.write() as connection:
        if connection.execute(statement, {"seconds": max(lease, _STALLED_SECONDS)}).all():
            log.warning("ended the database session of a frozen process")
