"""The tables of the database.

A change here needs a migration under migrations/, which REVISIONS must name. Times are seconds
since 1970, on the database's clock.

Some tables and columns were released under other names than the code now uses. This is the one
place that knows both: the stored name comes first, and the variable or the `key` is today's.
"""

from __future__ import annotations

import secrets

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    Connection,
    CreateView,
    Double,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    PrimaryKeyConstraint,
    String,
    Table,
    Text,
    inspect,
    select,
)

from bulkfit.store.db import fits_table

REVISIONS = ("0001", "0002", "0003")

metadata = MetaData()
_Serial = BigInteger().with_variant(Integer, "sqlite")

# One row. Its id names this database's folder in the dataset store, and its keys in Redis.
installation = Table(
    "installation",
    metadata,
    Column("id", Text, primary_key=True),
    Column("has_store", Boolean, nullable=False),  # that folder has been created
)

# A job has no state of its own that could fall out of step: it is derived from those of its tasks.
jobs = Table(
    "jobs",
    metadata,
    Column("number", _Serial, primary_key=True),  # in the order of submission
    Column("id", Text, nullable=False, unique=True),
    Column("name", Text, index=True),
    Column("key", Text, unique=True),  # the idempotency key of --key
    # A hash of the options and the files' content, for --key.
    Column("digest", Text, nullable=False),
    Column("options", JSON, nullable=False),  # a `Spec`
    Column("columns", JSON, nullable=False, key="roles"),  # `ColumnRoles`
    Column("created_at", Double, nullable=False),
    sqlite_autoincrement=True,
)

# A task is a step with its state. `ledger` makes every change to these rows.
tasks = Table(
    "tasks",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("job_id", Text, ForeignKey("jobs.id"), nullable=False, index=True),
    Column("kind", Text, nullable=False),  # see `bulkfit.steps`
    # These three are for the tasks of the first release, which `executors.first_release` runs.
    Column("file", Text, nullable=False),
    Column("digest", Text, nullable=False),
    Column("parts", JSON),
    Column("series", BigInteger, nullable=False, server_default="0"),  # a fit's series count
    Column("state", Text, nullable=False, server_default="queued"),
    Column("local", Boolean, nullable=False),  # `bulkfit fit` runs it, and workers leave it alone
    Column("turn", BigInteger, nullable=False),  # the lowest is claimed first
    Column("attempt", Integer, nullable=False, server_default="0"),  # how often it was claimed
    Column("faults", Integer, nullable=False, server_default="0"),  # attempts that went wrong
    Column("retried", Boolean, nullable=False, server_default="0"),  # a user retried it
    Column("not_before", Double, nullable=False, server_default="0"),
    Column("worker", Text),
    Column("lease_until", Double),
    Column("finished_at", Double),
    Column("error", Text),
    Column("counts", JSON),  # the number of a fit's series with each status
    # These three are null in the tasks of the first release.
    Column("lot", Text, key="file_group"),
    Column("stage", Integer),
    Column("orders", JSON, key="params"),
    Column("record", JSON, key="output"),  # a scan's manifest, or a fit's notes with their counts
    Column("product", Text, key="artifact_key"),  # the artifact that the task made or reused
    Column("size", BigInteger, nullable=False, server_default="0"),  # the bytes that it is to read
    Column("progress", BigInteger, nullable=False, server_default="0"),  # the bytes read so far
    # A claim sets this to the new attempt. Workers from before schema 0003 do not, and never check
    # the schema again once they run. So their claims fail, with this name in their logs.
    Column(
        "checked_attempt",
        Integer,
        CheckConstraint(
            "state <> 'running' OR checked_attempt = attempt", "this_bulkfit_is_too_old_upgrade_it"
        ),
        nullable=False,
        server_default="0",
    ),
    Column("declined_by", Text),  # the last worker that was too old to understand it
    Index("ix_tasks_stage", "job_id", "file_group", "stage", "state"),
    Index("ix_tasks_next", "state", "turn", "id"),
    sqlite_autoincrement=True,  # a late worker must never find its task's id given to another
)

# A source is one table of a job: a file, a sheet of a workbook or a member of a zip.
sources = Table(
    "sources",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id"), primary_key=True),
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False),
    Column("pack", Text, nullable=False),  # with `start`, where the first release kept it; or ""
    Column("start", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("state", Text, nullable=False, server_default="waiting"),  # then read, or refused
    Column("error", Text),
    Column("guesses", JSON),
    Column("content", Text, key="content_key"),  # its file's key in `objects`
    Column("part", Text),
    Column("folders", JSON),
    Column("notes", JSON),
    Column("told", JSON, key="read_overrides"),
)

# An object is an input file, keyed by the hash of its content, or an artifact. It is a range of
# bytes in a file of the dataset store. Small objects share a file.
objects = Table(
    "objects",
    metadata,
    Column("key", Text, primary_key=True),
    Column("file", Text, index=True),  # null if it has no bytes
    Column("file_size", BigInteger, nullable=False),  # without its checksums
    Column("start", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False, index=True),
    Column("record", JSON, key="manifest"),  # null for an input file
    Column("maker", Text, nullable=False, key="created_by"),  # the job that stored it
    Column("damaged", Boolean, nullable=False, server_default="0"),
)

# An object lasts while a job uses it, or a submit that may become that job.
uses = Table(
    "uses",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("key", Text, primary_key=True, index=True),
)

# Pending deletions: all that a sweep may remove. A file is entered here before it is written, so
# that it is removed if its writer dies.
gc_queue = Table(
    "litter",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("kind", Text, nullable=False),  # "file"; or a job's "fits" or first-release "folder"
    Column("name", Text, nullable=False),  # the file's name, or the job's id
    Column("job_id", Text),  # the file is kept while this submit, or the attempt below, is running
    Column("task_id", BigInteger),
    Column("attempt", Integer),
    Column("not_before", Double, nullable=False, server_default="0"),
    sqlite_autoincrement=True,
)

# One row for each series, with the result fields of `bulkfit.fields`.
fits = Table(
    "fits", metadata, *fits_table.build_table_columns(), Index("ix_fits_series", "job_id", "series")
)

# Who is alive: a worker, or a process that is submitting or fitting the job with this id.
heartbeats = Table(
    "presences",
    metadata,
    Column("id", Text, primary_key=True),
    Column("host", Text, nullable=False),
    Column("pid", Integer, nullable=False),
    Column("concurrency", Integer, nullable=False),  # 0 unless a worker
    Column("lease_until", Double, nullable=False),
)


def _results_view() -> CreateView:
    """Define the view `results`, which shows SQL clients each fit with its job and source."""
    is_its_source = (sources.c.job_id == fits.c.job_id) & (sources.c.id == fits.c.source_id)
    joined = fits.join(jobs, jobs.c.id == fits.c.job_id).join(sources, is_its_source)
    columns = fits_table.build_view_columns(fits, jobs, sources)
    return CreateView(select(*columns).select_from(joined), "results")


def create(connection: Connection) -> None:
    """Create what the migrations would in an empty database, but faster than Alembic."""
    version = Table(
        "alembic_version",
        MetaData(),
        Column("version_num", String(32)),
        PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
    )
    version.create(connection)
    metadata.create_all(connection, checkfirst=False)
    if not inspect(connection).has_table("results"):
        connection.execute(_results_view())
    connection.execute(version.insert().values(version_num=REVISIONS[-1]))
    connection.execute(installation.insert().values(id=secrets.token_hex(8), has_store=False))
