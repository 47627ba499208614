"""Open SQLite or PostgreSQL, run transactions on it, and turn its errors into advice."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import sqlalchemy as sa

from bulkfit.errors import StoreError, UsageError
from bulkfit.settings import Settings
from bulkfit.store.db import migration
from bulkfit.store.db.backends import Backend, FullError, postgres
from bulkfit.store.db.schema import REVISIONS

log = logging.getLogger(__name__)

_DELETED_AT_ONCE = 20_000  # rows


class Database:
    """A connection pool to bulkfit's database. Create it after any fork, never before."""

    def __init__(self, settings: Settings, resident: bool = False, migrate: bool = True) -> None:
        """Connect, and create or migrate the schema unless `migrate` is false.

        A `resident` process keeps SQLite open between transactions, which spares other processes a
        checkpoint each time that they close the file. That is safe only if the process runs none of
        a user's code: see `backends.sqlite`.
        """
        self._settings = settings
        self._backend = _make_backend(settings, resident)
        self._engine = self._backend.engine
        self.name = settings.redact(self._backend.name)
        self.is_sqlite = self._engine.name == "sqlite"
        self._bulk_writers = threading.Lock() if self.is_sqlite else nullcontext()
        # SQL for the present time, so that the clocks of the hosts need not agree.
        self.now: sa.ColumnElement[float] = sa.literal_column(self._backend.clock, sa.Double)
        try:
            self._prepare(migrate)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close the connections. A later transaction opens new ones."""
        self._engine.dispose()

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """Begin a transaction that sees the database as it was at one moment."""
        with self._translate_errors(), self._backend.read() as connection:
            yield connection

    @contextmanager
    def write(self, urgent: bool = False) -> Iterator[sa.Connection]:
        """Begin a transaction that may write. On SQLite it waits to be the only one.

        An `urgent` one is given room on a full disk. Raises NewerSchemaError if a newer bulkfit has
        migrated the database since it was opened.
        """
        with self._translate_errors(), self._backend.write(urgent) as connection:
            migration.read_revision(connection, self.name)
            yield connection

    @contextmanager
    def write_bulk(self) -> Iterator[sa.Connection]:
        """Begin a long write, such as that of a chunk's fits.

        On SQLite, long writes first queue among themselves, so that a short one waits for one of
        them at most. Otherwise no thread could claim a task until all had stored their fits.
        """
        with self._bulk_writers, self.write() as connection:
            yield connection

    def check_schema(self) -> None:
        """Raise NewerSchemaError if a newer bulkfit has migrated the database."""
        with self.read() as connection:
            migration.read_revision(connection, self.name)

    def delete_in_batches(self, table: sa.Table, condition: sa.ColumnElement[bool]) -> None:
        """Delete rows in transactions short enough for other writers, and small enough to fit."""
        row_id: sa.ColumnElement[object] = sa.literal_column(self._backend.row_id)
        size = _DELETED_AT_ONCE
        while True:
            batch = (
                sa.select(row_id).select_from(table).where(condition).limit(size).correlate(None)
            )
            try:
                with self.write(urgent=True) as connection:
                    if not connection.execute(table.delete().where(row_id.in_(batch))).rowcount:
                        return
            except FullError:
                if size == 1:
                    raise
                size = max(size // 4, 1)

    def shrink(self) -> None:
        """Give the space of deleted rows back to the disk. If that fails, new rows will use it."""
        try:
            with self._translate_errors():
                self._backend.shrink()
        except StoreError as error:
            log.warning("the database keeps its size for now: %s", error)

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Turn a driver's error into a StoreError that says what to do."""
        try:
            yield
        except (sa.exc.DBAPIError, self._engine.dialect.loaded_dbapi.Error) as error:
            original = getattr(error, "orig", error)
            error_type, advice = self._backend.diagnose(original)
            cause = self._settings.redact(str(original).strip().partition("\n")[0])
            raise error_type(f"cannot use the database {self.name} ({cause}): {advice}") from None

    def _prepare(self, migrate: bool) -> None:
        """Refuse a database that is not bulkfit's. Configure one that is, and update its schema."""
        with self.read() as connection:
            revision = migration.find_revision(connection, self.name)
        with self._translate_errors():
            self._backend.configure()
            if migrate and revision != REVISIONS[-1]:
                with self._backend.write(urgent=True) as connection:
                    migration.migrate(connection, self.name, self.now)
                self._backend.configure()  # the migration may have used up SQLite's reserve


def _make_backend(settings: Settings, resident: bool) -> Backend:
    """Return the backend that the database URL names. Without a URL, it is SQLite in the home."""
    text = settings.database_url
    try:
        if text and text.startswith("postgres"):
            url = sa.make_url(postgres.with_hosts_in_query(text))
            if url.get_backend_name() in ("postgres", "postgresql"):
                return postgres.Postgres(url)
        else:
            path = _sqlite_path(text) if text else str(settings.folder() / "bulkfit.db")
            if path:
                from bulkfit.store.db.backends.sqlite import Sqlite

                return Sqlite(path, resident)
    except UsageError:
        raise
    except (sa.exc.ArgumentError, ValueError):
        pass
    raise UsageError(
        "BULKFIT_DATABASE_URL must look like postgresql://user:password@host:5432/name "
        "or sqlite:////absolute/path/to/file.db"
    )


def _sqlite_path(text: str) -> str | None:
    """Return the path in a URL, or None unless it names a SQLite file."""
    url = sa.make_url(text)
    is_file = url.database != ":memory:" and not url.host and "uri" not in url.query
    return url.database if url.get_backend_name() == "sqlite" and is_file else None
