"""Transactions on SQLite or PostgreSQL, whose schema is current and whose errors give advice."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import sqlalchemy as sa

from bulkfit.errors import StoreError, UsageError
from bulkfit.settings import Settings
from bulkfit.store.db.backends import Backend, FullError, RefusedError, postgres
from bulkfit.store.db.schema import REVISIONS, create, metadata

__all__ = ["Database", "FullError", "RefusedError", "migrations", "upgrade"]

log = logging.getLogger(__name__)

_MIGRATION_LOCK = int.from_bytes(b"bulkfit")
_IN_EVERY_REVISION = {"alembic_version", "installation", "jobs", "tasks", "fits", "presences"}
_DELETED_AT_ONCE = 20_000


class Database:
    """Create one after any fork, never before.

    Only a process that runs none of a user's code may be `resident`, and keep SQLite open between
    transactions. That spares its neighbours a checkpoint each time that they close.
    """

    def __init__(self, settings: Settings, resident: bool = False, migrate: bool = True) -> None:
        self._settings = settings
        self._backend = _backend(settings, resident)
        self._engine = self._backend.engine
        self.name = settings.redact(self._backend.name)
        self.is_sqlite = self._engine.name == "sqlite"
        self._bulk_writers = threading.Lock() if self.is_sqlite else nullcontext()
        self.now: sa.ColumnElement[float] = sa.literal_column(self._backend.clock, sa.Double)
        try:
            self._bring_up_to_date(migrate)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        """A transaction that sees one moment."""
        with self._translating(), self._backend.read() as connection:
            yield connection

    @contextmanager
    def write(self, urgent: bool = False) -> Iterator[sa.Connection]:
        """On SQLite it waits to be the only one. An `urgent` one gets room on a full disk."""
        with self._translating(), self._backend.write(urgent) as connection:
            yield connection

    @contextmanager
    def write_bulk(self) -> Iterator[sa.Connection]:
        """A long write. On SQLite these queue apart, so that a short one waits for one at most.

        Else a thread could claim no task until all the others had stored theirs, and none would
        be solving while one stores.
        """
        with self._bulk_writers, self.write() as connection:
            yield connection

    def delete_in_batches(self, table: sa.Table, condition: sa.ColumnElement[bool]) -> None:
        """Each batch is a transaction: short enough for other writers, and small enough to fit."""
        place: sa.ColumnElement[object] = sa.literal_column(self._backend.row_id)
        size = _DELETED_AT_ONCE
        while True:
            some = sa.select(place).select_from(table).where(condition).limit(size).correlate(None)
            try:
                with self.write(urgent=True) as connection:
                    if not connection.execute(table.delete().where(place.in_(some))).rowcount:
                        return
            except FullError:
                if size == 1:
                    raise
                size = max(size // 4, 1)

    def shrink(self) -> None:
        """Give the space of deleted rows back to the disk. If that fails, new rows will use it."""
        try:
            with self._translating():
                self._backend.shrink()
        except StoreError as error:
            log.warning("the database keeps its size for now: %s", error)

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.DBAPIError, self._engine.dialect.loaded_dbapi.Error) as error:
            original = getattr(error, "orig", error)
            kind, advice = self._backend.diagnose(original)
            cause = self._settings.redact(str(original).strip().partition("\n")[0])
            raise kind(f"cannot use the database {self.name} ({cause}): {advice}") from None

    def _bring_up_to_date(self, migrate: bool) -> None:
        with self.read() as connection:
            revision = self._revision(connection)
        with self._translating():
            self._backend.adopt()
            if migrate and revision != REVISIONS[-1]:
                self._migrate()
                self._backend.adopt()

    def _migrate(self) -> None:
        with self.write(urgent=True) as connection:
            if not self.is_sqlite:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
            revision = self._revision(connection)
            if revision == REVISIONS[-1]:
                return
            if revision in (None, "0001") and sa.inspect(connection).has_table("results"):
                log.warning("%s has a `results` of its own, so it gets no such view", self.name)
            (upgrade if revision else create)(connection)

    def _revision(self, connection: sa.Connection) -> str | None:
        """None if bulkfit has nothing here yet."""
        tables = set(sa.inspect(connection).get_table_names())
        taken = tables & {*_IN_EVERY_REVISION, *metadata.tables}
        if not taken:
            return None
        if not taken >= _IN_EVERY_REVISION:
            other = "file" if self.is_sqlite else "database, or a schema of its own"
            raise RefusedError(
                f"the database {self.name} has another program's {', '.join(sorted(taken))}, and "
                f"was left untouched: in BULKFIT_DATABASE_URL, give bulkfit another {other}"
            )
        revision = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
        if revision not in REVISIONS:
            raise RefusedError(
                f"the database {self.name} has schema {revision}, from a newer bulkfit, and was "
                "left untouched: upgrade bulkfit, or use another database"
            )
        return str(revision)


def upgrade(connection: sa.Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(migrations()).replace("%", "%%"))
    command.upgrade(config, "head")


def migrations() -> Path:
    """Inside the package when it is installed, and at the top of a checkout."""
    package = Path(__file__).parents[2]
    shipped = package / "_migrations"
    return shipped if shipped.is_dir() else package.parents[1] / "migrations"


def _backend(settings: Settings, resident: bool) -> Backend:
    text = settings.database_url
    try:
        if text and text.startswith("postgres"):
            url = sa.make_url(postgres.with_hosts_in_query(text))
            if url.get_backend_name() in ("postgres", "postgresql"):
                return postgres.Postgres(url)
        elif path := _sqlite_path(text) if text else str(settings.folder() / "bulkfit.db"):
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
    url = sa.make_url(text)
    is_file = url.database != ":memory:" and not url.host and "uri" not in url.query
    return url.database if url.get_backend_name() == "sqlite" and is_file else None
