"""The SQLite backend: in WAL mode, safe beside a user's own connections, usable on a full disk.

Two SQLite libraries in one process cannot see each other's locks. Either may then take itself for
the last user of the WAL, and delete it. So bulkfit uses the standard library's SQLite, as most
users do. For those who bring another, it keeps no connection open between transactions.

Before 3.51.3, SQLite can lose a commit if a checkpoint runs while another connection restarts the
WAL. So every write and checkpoint holds a lock on ``<database>-lock``. The only other checkpoint
is that of the last connection as it closes, which SQLite runs with everyone else shut out.
"""

from __future__ import annotations

import errno
import logging
import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from pathlib import Path

import sqlalchemy as sa

from bulkfit import system
from bulkfit.errors import StoreError
from bulkfit.store.db.backends import Diagnosis, FullError, reserve

log = logging.getLogger(__name__)

_OLDEST = (3, 35)  # the first version with RETURNING
_BUSY_SECONDS = 60
_TURNSTILE_SECONDS = 0.5
_PAGE = 16 << 10
_CHECKPOINT_PAGES = reserve.SIZE // _PAGE // 4  # small enough that the reserve covers a checkpoint
_STEP_PAGES = 2048  # the most that one step of a vacuum moves
_QUICK_TO_REBUILD = 256 << 20  # bytes
_INCREMENTAL = 2  # as `PRAGMA auto_vacuum` reports it

_DISK_FULL = {"SQLITE_FULL", "SQLITE_IOERR_SHMSIZE", "SQLITE_IOERR_WRITE"}
_ADVICE = {
    sqlite3.SQLITE_BUSY: "end the process that is frozen while it writes there, or try again",
    sqlite3.SQLITE_CANTOPEN: (
        "check that its folder exists and that you may write there; in BULKFIT_DATABASE_URL, an "
        "absolute path follows sqlite:///, which makes four slashes"
    ),
    sqlite3.SQLITE_CORRUPT: "it is damaged: restore a backup",
    sqlite3.SQLITE_NOTADB: "name a SQLite file, or a new one, in BULKFIT_DATABASE_URL",
    sqlite3.SQLITE_READONLY: "you need the right to write to it and to its folder",
}


class Sqlite:
    """A `Backend` on one SQLite file."""

    clock = "((julianday('now') - 2440587.5) * 86400.0)"
    row_id = "rowid"

    def __init__(self, path: str, resident: bool) -> None:
        if sqlite3.sqlite_version_info < _OLDEST:
            raise StoreError(
                f"this Python has SQLite {sqlite3.sqlite_version}, and bulkfit needs 3.35: use "
                "a Python from uv or conda, or set BULKFIT_DATABASE_URL to a PostgreSQL database"
            )
        self._path = Path(os.path.realpath(path))
        self._reserve = reserve.Reserve(Path(f"{self._path}-reserve"))
        self._was_full = False  # under a quota, the free space does not show that
        self._thread_lock = threading.Lock()  # threads can queue, where processes have to poll
        self._resident = resident
        self.name = str(self._path)
        pool = sa.QueuePool if resident else sa.NullPool
        self.engine = sa.create_engine("sqlite://", creator=self._connect, poolclass=pool)

    def _connect(self) -> sqlite3.Connection:
        """Open a connection, even on a full disk.

        A reader too needs room, for the WAL's shared index. If the reserve cannot give that, the
        connection locks the file and keeps the index in its own memory.
        """
        if connection := self._open_unless_full():
            return connection
        self._reserve.release(4 * _PAGE)
        return self._open_unless_full() or self._open("NORMAL" if self._resident else "EXCLUSIVE")

    def _open_unless_full(self) -> sqlite3.Connection | None:
        """Open an ordinary connection, or return None if the disk is too full for one."""
        try:
            return self._open("NORMAL")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname not in _DISK_FULL:
                raise
            return None

    def _open(self, locking: str) -> sqlite3.Connection:
        """Open a connection with this locking mode."""
        connection = sqlite3.connect(
            self._path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            connection.executescript(
                f"""PRAGMA locking_mode = {locking};
                PRAGMA synchronous = FULL;
                PRAGMA foreign_keys = ON;
                PRAGMA secure_delete = FAST;
                PRAGMA cache_size = -32768;
                PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES};
                PRAGMA journal_size_limit = {64 << 20};"""
            )
        except BaseException:
            connection.close()
            raise
        return connection

    @contextmanager
    def _write_lock(self) -> Iterator[None]:
        """Hold the lock that every write and checkpoint needs."""
        with self._thread_lock, ExitStack() as stack:
            # The next process in line holds the turnstile, so that another's run of writes cannot
            # starve the renewal of a lease. A process that froze while holding it is passed.
            with _lock(f"{self._path}-turn", _TURNSTILE_SECONDS):
                if not stack.enter_context(_lock(f"{self._path}-lock", _BUSY_SECONDS)):
                    raise _error("SQLITE_BUSY", "database is locked")
            yield

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """Begin a transaction that sees one moment."""
        with self.engine.begin() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self, urgent: bool) -> Iterator[sa.Connection]:
        """Begin the one transaction that may write. An `urgent` one may use the reserve."""
        room = self._borrow_reserve() if urgent else nullcontext()
        with self._write_lock(), room, self.engine.begin() as connection:
            if urgent:  # so that the WAL starts again, and does not grow
                with suppress(sa.exc.OperationalError):
                    connection.exec_driver_sql("PRAGMA wal_checkpoint")
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            before = self._size(connection)
            yield connection
            # A commit that the WAL can take and the file cannot would block every later one.
            if self._reserve.free_bytes() < 2 * (self._size(connection) - before):
                raise _error("SQLITE_FULL", "database or disk is full")

    def _borrow_reserve(self) -> AbstractContextManager[None]:
        """Free the reserve for the length of a block, if space is short."""
        is_short = self._was_full or self._reserve.free_bytes() < reserve.SIZE
        return self._reserve.lend() if is_short else nullcontext()

    def _size(self, connection: sa.Connection) -> int:
        """Return the size of the database in bytes, as a transaction sees it."""
        size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        return int(connection.exec_driver_sql(size).scalar_one())

    def configure(self) -> None:
        """Switch the file to WAL mode, and fill the reserve."""
        with closing(self._connect()) as connection:
            if _pragma(connection, "journal_mode") != "wal":
                with self._write_lock():
                    _switch_to_wal(connection)
        self._reserve.fill()

    def shrink(self) -> None:
        """Cut the free pages off the file."""
        with self._borrow_reserve(), closing(self._connect()) as connection:
            if _pragma(connection, "auto_vacuum") != _INCREMENTAL:
                self._rebuild(connection)
            else:
                self._vacuum_in_steps(connection)
            self._checkpoint(connection)
        self._reserve.fill()

    def _vacuum_in_steps(self, connection: sqlite3.Connection) -> None:
        """Move the last pages into the free ones. Each step's pages pass through the WAL."""
        while _pragma(connection, "freelist_count") and self._checkpoint(connection) <= _STEP_PAGES:
            pages = min(max(self._reserve.free_bytes() // _PAGE // 8, 8), _STEP_PAGES)
            with self._write_lock():
                connection.executescript(f"PRAGMA incremental_vacuum({pages})")

    def _rebuild(self, connection: sqlite3.Connection) -> None:
        """Rewrite a file of the first release with VACUUM, so that it can then shrink in steps."""
        pages = int(_pragma(connection, "page_count"))
        free = int(_pragma(connection, "freelist_count"))
        used = (pages - free) * int(_pragma(connection, "page_size"))
        # VACUUM shuts out every writer meanwhile, which must not cost a running task its lease.
        busy = connection.execute("SELECT 1 FROM tasks WHERE state = 'running'").fetchall()
        if not free or (used > _QUICK_TO_REBUILD and (busy or 4 * free < pages)):
            return
        if self._reserve.free_bytes() < 2 * used + reserve.SIZE:
            needed = (2 * used + reserve.SIZE) // 10**6 + 1
            log.warning("%s reuses the space, but needs %d MB free to shrink", self.name, needed)
            return
        with self._write_lock():
            connection.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")

    def _checkpoint(self, connection: sqlite3.Connection) -> int:
        """Empty the WAL into the file. Return how many pages it must keep for a reader."""
        with self._write_lock():
            connection.execute("PRAGMA busy_timeout = 100")
            _, kept, _ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            connection.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")
        return int(kept)

    def diagnose(self, error: BaseException) -> Diagnosis:
        """Return what an error of sqlite3 means."""
        if getattr(error, "sqlite_errorname", None) in _DISK_FULL:
            self._was_full = True
            return FullError, "free some space on its disk, as `bulkfit delete` does"
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        return StoreError, _ADVICE.get(code, "check its disk, and that bulkfit alone writes to it")


def _pragma(connection: sqlite3.Connection, name: str) -> int | str:
    """Return the value of a pragma."""
    value: int | str = connection.execute(f"PRAGMA {name}").fetchone()[0]
    return value


def _switch_to_wal(connection: sqlite3.Connection) -> None:
    """Set the page size, vacuum mode and journal mode, waiting for any other connection."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            connection.executescript(
                f"""PRAGMA page_size = {_PAGE};
                PRAGMA auto_vacuum = INCREMENTAL;
                PRAGMA journal_mode = WAL;"""
            )
            return
        except sqlite3.OperationalError as error:  # this switch ignores the busy timeout
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


@contextmanager
def _lock(path: str, seconds: float) -> Iterator[bool]:
    """Hold a file lock, and yield whether it came in time. Failures look like SQLite's own."""
    with ExitStack() as stack:
        try:
            is_locked = stack.enter_context(system.file_lock(path, seconds))
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            raise _error("SQLITE_FULL" if is_full else "SQLITE_CANTOPEN", str(error)) from None
        yield is_locked


def _error(name: str, text: str) -> sqlite3.OperationalError:
    """Build an error as sqlite3 would raise it, so that `diagnose` understands it."""
    error = sqlite3.OperationalError(text)
    error.sqlite_errorcode, error.sqlite_errorname = getattr(sqlite3, name), name
    return error
