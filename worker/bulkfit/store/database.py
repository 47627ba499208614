"""Connections to SQLite or PostgreSQL, set up for durability, with driver errors translated."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from bulkfit.errors import StoreError, UsageError
from bulkfit.settings import Settings
from bulkfit.store.schema import REVISIONS

_BUSY_SECONDS = 60
_MIGRATION_LOCK = int.from_bytes(b"bulkfit")

_POSTGRES_DEFAULTS = {
    "application_name": "bulkfit",
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "client_encoding": "utf8",
}


class Database:
    """Create one after any fork, never before."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        url = _parse_url(settings)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self._name = url.database if self.is_sqlite else url.set(query={}).render_as_string()
        self._engine = _sqlite_engine(url) if self.is_sqlite else _postgres_engine(url)
        # SQLite's writers poll for its lock, at up to 100 ms. Threads can queue for it instead.
        self._writers = threading.Lock() if self.is_sqlite else nullcontext()
        self.now: sa.ColumnElement[float] = sa.literal_column(
            "((julianday('now') - 2440587.5) * 86400.0)"
            if self.is_sqlite
            else "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS DOUBLE PRECISION)",
            sa.Double,
        )
        try:
            self._bring_up_to_date()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._engine.dispose()

    def read(self) -> AbstractContextManager[sa.Connection]:
        """A transaction that sees one moment."""
        if self.is_sqlite:
            return self._transaction("BEGIN")
        return self._transaction("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """SQLite locks at once: a reader that later tried to write would fail, and not wait."""
        opening = "BEGIN IMMEDIATE" if self.is_sqlite else None
        with self._writers, self._transaction(opening) as connection:
            yield connection

    @contextmanager
    def _transaction(self, opening: str | None) -> Iterator[sa.Connection]:
        try:
            with self._engine.begin() as connection:
                if opening:
                    connection.exec_driver_sql(opening)
                yield connection
        except (sa.exc.DBAPIError, self._engine.dialect.loaded_dbapi.Error) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise StoreError(
                self._settings.redact(
                    f"cannot use the database {self._name} ({cause}): check that it is up and has "
                    "room, and that BULKFIT_DATABASE_URL is right"
                )
            ) from None

    def _bring_up_to_date(self) -> None:
        with self.read() as connection:
            if self._is_current(connection):
                return
        from alembic.command import upgrade
        from alembic.config import Config

        with self.write() as connection:
            if not self.is_sqlite:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            if not self._is_current(connection):
                config = Config(attributes={"connection": connection})
                config.set_main_option("script_location", str(migrations()).replace("%", "%%"))
                upgrade(config, "head")

    def _is_current(self, connection: sa.Connection) -> bool:
        if not sa.inspect(connection).has_table("alembic_version"):
            return False
        revision = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
        if revision is not None and revision not in REVISIONS:
            raise StoreError(
                f"the database {self._name} has schema {revision}, from a newer bulkfit or from "
                "another program, and was left untouched: upgrade bulkfit, or use another database"
            )
        return bool(revision == REVISIONS[-1])


def migrations() -> Path:
    """Inside the package when it is installed, and at the top of a checkout."""
    package = Path(__file__).parents[1]
    shipped = package / "_migrations"
    return shipped if shipped.is_dir() else package.parents[1] / "migrations"


def _parse_url(settings: Settings) -> sa.URL:
    if settings.database_url is None:
        return sa.URL.create("sqlite", database=str(settings.folder() / "bulkfit.db"))
    try:
        url = sa.make_url(settings.database_url)
        backend = url.get_backend_name()
        if backend in ("postgres", "postgresql"):
            return url.set(
                drivername="postgresql+psycopg", query=_POSTGRES_DEFAULTS | dict(url.query)
            )
        if backend == "sqlite" and url.database not in (None, "", ":memory:"):
            return url.set(drivername="sqlite")
    except (sa.exc.ArgumentError, ValueError):
        pass
    raise UsageError(
        "BULKFIT_DATABASE_URL must look like postgresql://user:password@host:5432/name "
        "or sqlite:///path/to/file.db"
    )


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    # A current SQLite: those before 3.51.3, as in Debian 12, can corrupt a WAL when it resets.
    from pysqlite3 import dbapi2

    arguments = {"timeout": _BUSY_SECONDS, "isolation_level": None}
    engine = sa.create_engine(url, module=dbapi2, connect_args=arguments)

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        connection.execute("PRAGMA page_size = 16384")
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                connection.execute("PRAGMA journal_mode = WAL")
                break
            except dbapi2.OperationalError as error:  # this switch ignores the busy timeout
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA cache_size = -32768")

    return engine


def _postgres_engine(url: sa.URL) -> sa.Engine:
    try:
        engine = sa.create_engine(url, pool_pre_ping=True, isolation_level="READ COMMITTED")
    except ImportError:
        raise UsageError("PostgreSQL needs a driver: install bulkfit's [postgres] extra") from None

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        connection.execute("SET extra_float_digits = 3")  # floats come back bit for bit
        connection.commit()

    return engine
