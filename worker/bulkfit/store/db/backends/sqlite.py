"""SQLite in WAL mode, safe beside a user's own connections and usable on a full disk.

Two SQLite libraries in one process cannot see each other's locks, so either takes itself for the
last user of the WAL and deletes it. Hence the standard library's, which most users read with, and
no connection between transactions, for those who bring another.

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

_OLDEST = (3, 35)  # for RETURNING
_BUSY_SECONDS = 60
_TURN_SECONDS = 0.5
_PAGE = 16 << 10
_CHECKPOINT_PAGES = reserve.SIZE // _PAGE // 4  # so the reserve covers what the WAL has yet to add
_STEP_PAGES = 2048
_QUICK_TO_REBUILD = 256 << 20
_INCREMENTAL = 2

_NO_ROOM = {"SQLITE_FULL", "SQLITE_IOERR_SHMSIZE", "SQLITE_IOERR_WRITE"}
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
        self._was_full = False  # which, under a quota, the free space does not show
        self._threads = threading.Lock()  # they queue here, where processes have to poll
        self._resident = resident
        self.name = str(self._path)
        pool = sa.QueuePool if resident else sa.NullPool
        self.engine = sa.create_engine("sqlite://", creator=self._connect, poolclass=pool)

    def _connect(self) -> sqlite3.Connection:
        """Even a reader needs room, for the WAL's shared index. Failing that, it keeps its own."""
        if connection := self._open_if_room():
            return connection
        self._reserve.give(4 * _PAGE)
        return self._open_if_room() or self._open("NORMAL" if self._resident else "EXCLUSIVE")

    def _open_if_room(self) -> sqlite3.Connection | None:
        try:
            return self._open("NORMAL")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname not in _NO_ROOM:
                raise
            return None

    def _open(self, locking: str) -> sqlite3.Connection:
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
    def _sole_writer(self) -> Iterator[None]:
        with self._threads, ExitStack() as stack:
            # The next in line holds the turnstile, so that a run of writes cannot starve a lease.
            # It is a courtesy: one who froze there is passed.
            with _lock(f"{self._path}-turn", _TURN_SECONDS):
                if not stack.enter_context(_lock(f"{self._path}-lock", _BUSY_SECONDS)):
                    raise _error("SQLITE_BUSY", "database is locked")
            yield

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with self.engine.begin() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self, urgent: bool) -> Iterator[sa.Connection]:
        room = self._borrowing() if urgent else nullcontext()
        with self._sole_writer(), room, self.engine.begin() as connection:
            if urgent:  # so that the WAL starts again, and does not grow
                with suppress(sa.exc.OperationalError):
                    connection.exec_driver_sql("PRAGMA wal_checkpoint")
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            before = self._size(connection)
            yield connection
            # A commit that the WAL can take and the file cannot would block every later one.
            if self._reserve.room() < 2 * (self._size(connection) - before):
                raise _error("SQLITE_FULL", "database or disk is full")

    def _borrowing(self) -> AbstractContextManager[None]:
        is_short = self._was_full or self._reserve.room() < reserve.SIZE
        return self._reserve.lent() if is_short else nullcontext()

    def _size(self, connection: sa.Connection) -> int:
        size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        return int(connection.exec_driver_sql(size).scalar_one())

    def adopt(self) -> None:
        with closing(self._connect()) as connection:
            if _pragma(connection, "journal_mode") != "wal":
                with self._sole_writer():
                    _switch_to_wal(connection)
        self._reserve.fill()

    def shrink(self) -> None:
        with self._borrowing(), closing(self._connect()) as connection:
            if _pragma(connection, "auto_vacuum") != _INCREMENTAL:
                self._rebuild(connection)
            else:
                self._vacuum_in_steps(connection)
            self._checkpoint(connection)
        self._reserve.fill()

    def _vacuum_in_steps(self, connection: sqlite3.Connection) -> None:
        """Move the last pages into the free ones. Each step's pages pass through the WAL."""
        while _pragma(connection, "freelist_count") and self._checkpoint(connection) <= _STEP_PAGES:
            pages = min(max(self._reserve.room() // _PAGE // 8, 8), _STEP_PAGES)
            with self._sole_writer():
                connection.executescript(f"PRAGMA incremental_vacuum({pages})")

    def _rebuild(self, connection: sqlite3.Connection) -> None:
        """The first release's files cannot shrink in steps until they have been written anew."""
        pages, free = (int(_pragma(connection, it)) for it in ("page_count", "freelist_count"))
        used = (pages - free) * int(_pragma(connection, "page_size"))
        # It shuts out every writer meanwhile, which must not cost a running task its lease.
        busy = connection.execute("SELECT 1 FROM tasks WHERE state = 'running'").fetchall()
        if not free or (used > _QUICK_TO_REBUILD and (busy or 4 * free < pages)):
            return
        if self._reserve.room() < 2 * used + reserve.SIZE:
            needed = (2 * used + reserve.SIZE) // 10**6 + 1
            log.warning("%s reuses the space, but needs %d MB free to shrink", self.name, needed)
            return
        with self._sole_writer():
            connection.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")

    def _checkpoint(self, connection: sqlite3.Connection) -> int:
        """Cut both files to size. Return the pages that a reader makes the WAL keep."""
        with self._sole_writer():
            connection.execute("PRAGMA busy_timeout = 100")
            _, kept, _ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            connection.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")
        return int(kept)

    def diagnose(self, error: BaseException) -> Diagnosis:
        if getattr(error, "sqlite_errorname", None) in _NO_ROOM:
            self._was_full = True
            return FullError, "free some space on its disk, as `bulkfit delete` does"
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        return StoreError, _ADVICE.get(code, "check its disk, and that bulkfit alone writes to it")


def _pragma(connection: sqlite3.Connection, name: str) -> int | str:
    value: int | str = connection.execute(f"PRAGMA {name}").fetchone()[0]
    return value


def _switch_to_wal(connection: sqlite3.Connection) -> None:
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
    error = sqlite3.OperationalError(text)
    error.sqlite_errorcode, error.sqlite_errorname = getattr(sqlite3, name), name
    return error
