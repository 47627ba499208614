"""Find which schema a database has, and bring it up to date when that is safe."""

from __future__ import annotations

import logging
import math
from pathlib import Path

import sqlalchemy as sa

from bulkfit.store.db import schema
from bulkfit.store.db.backends import RefusedError
from bulkfit.store.db.schema import REVISIONS, heartbeats

log = logging.getLogger(__name__)

_ADVISORY_LOCK = int.from_bytes(b"bulkfit")
_IN_EVERY_REVISION = {"alembic_version", "installation", "jobs", "tasks", "fits", heartbeats.name}
_PROCESSES_LISTED = 10


class NewerSchemaError(RefusedError):
    """A newer bulkfit has migrated the database, so this one must leave it alone."""


def read_revision(connection: sa.Connection, name: str) -> str:
    """Return the revision of bulkfit's database. Raises NewerSchemaError if it is unknown."""
    revision = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if revision not in REVISIONS:
        raise NewerSchemaError(
            f"the database {name} has schema {revision}, from a newer bulkfit, and was "
            "left untouched: upgrade bulkfit, or use another database"
        )
    return str(revision)


def find_revision(connection: sa.Connection, name: str) -> str | None:
    """Return the revision of any database, or None if it has none of bulkfit's tables yet.

    Raises RefusedError if another program has tables of the same names there.
    """
    tables = set(sa.inspect(connection).get_table_names())
    taken = tables & {*_IN_EVERY_REVISION, *schema.metadata.tables}
    if not taken:
        return None
    if not taken >= _IN_EVERY_REVISION:
        other = "file" if _is_sqlite(connection) else "database, or a schema of its own"
        raise RefusedError(
            f"the database {name} has another program's {', '.join(sorted(taken))}, and "
            f"was left untouched: in BULKFIT_DATABASE_URL, give bulkfit another {other}"
        )
    return read_revision(connection, name)


def migrate(connection: sa.Connection, name: str, now: sa.ColumnElement[float]) -> None:
    """Create the schema or upgrade it, within a write transaction.

    Raises RefusedError, and changes nothing, while a process of an older bulkfit is at work.
    """
    if not _is_sqlite(connection):
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
    revision = find_revision(connection, name)
    if revision == REVISIONS[-1]:
        return  # another process was quicker
    if revision is not None:
        _refuse_if_in_use(connection, name, now)
        if not _is_sqlite(connection):
            # Wait for the writes that are under way, keep new ones out, and then look again.
            connection.exec_driver_sql("SET LOCAL lock_timeout = '30s'")
            connection.exec_driver_sql(f"LOCK TABLE alembic_version, {heartbeats.name}")
            _refuse_if_in_use(connection, name, now)
    if revision in (None, "0001") and sa.inspect(connection).has_table("results"):
        log.warning("%s has a `results` of its own, so it gets no such view", name)
    if revision is None:
        schema.create(connection)
    else:
        run_alembic(connection)


def run_alembic(connection: sa.Connection) -> None:
    """Apply the migrations that a database lacks."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(migrations_folder()).replace("%", "%%"))
    command.upgrade(config, "head")


def migrations_folder() -> Path:
    """Return where the migrations are: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).parents[2]
    shipped = package / "_migrations"
    return shipped if shipped.is_dir() else package.parents[1] / "migrations"


def _refuse_if_in_use(connection: sa.Connection, name: str, now: sa.ColumnElement[float]) -> None:
    """Raise RefusedError if any process has a live heartbeat. It must be an older bulkfit."""
    columns = heartbeats.c.id, heartbeats.c.host, heartbeats.c.pid, heartbeats.c.concurrency
    seconds_left = (heartbeats.c.lease_until - now).label("seconds_left")
    query = sa.select(*columns, seconds_left).where(heartbeats.c.lease_until >= now)
    alive = connection.execute(query.order_by(heartbeats.c.id)).all()
    if not alive:
        return
    processes = [
        f"{'worker' if row.concurrency else 'the submit or fit of job'} {row.id} "
        f"(process {row.pid} on {row.host})"
        for row in alive[:_PROCESSES_LISTED]
    ]
    if more := len(alive) - len(processes):
        processes.append(f"and {more} more")
    seconds = math.ceil(max(row.seconds_left for row in alive))
    raise RefusedError(
        f"the database {name} needs an upgrade, but an older bulkfit is still using it: "
        f"{', '.join(processes)}. Stop the old workers with SIGTERM, which loses no job, and let "
        f"any submit or fit end. Then try again. A process that was killed counts as alive for up "
        f"to {seconds} s more"
    )


def _is_sqlite(connection: sa.Connection) -> bool:
    """Tell SQLite from PostgreSQL."""
    return connection.dialect.name == "sqlite"
