"""The tables. A change here needs a revision under migrations/, and REVISIONS must name it.

Times are seconds since 1970, on the database's clock.
"""

from __future__ import annotations

import secrets

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Connection,
    CreateView,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    PrimaryKeyConstraint,
    String,
    Table,
    Text,
    inspect,
    select,
)

from bulkfit.spec.model import MAX_DEGREE
from bulkfit.status import COUNTS, MEASURES

REVISIONS = ("0001", "0002")

metadata = MetaData()
_Serial = BigInteger().with_variant(Integer, "sqlite")

# One row. Its id names this database's folder in the dataset store, and its keys in Redis.
installation = Table(
    "installation",
    metadata,
    Column("id", Text, primary_key=True),
    Column("has_store", Boolean, nullable=False),
)

# A job has no state of its own to fall out of step: `status.state_of` derives it from the tasks.
jobs = Table(
    "jobs",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("name", Text, index=True),
    Column("key", Text, unique=True),
    Column("digest", Text, nullable=False),  # of the options and the files' content
    Column("options", JSON, nullable=False),
    Column("columns", JSON, nullable=False),  # the names of x, y and by in the first file
    Column("created_at", Double, nullable=False),
    sqlite_autoincrement=True,
)

tasks = Table(
    "tasks",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("job_id", Text, ForeignKey("jobs.id"), nullable=False, index=True),
    Column("kind", Text, nullable=False),  # see `bulkfit.steps`
    # These three are for the tasks of the first release, which `pipeline.legacy` runs.
    Column("file", Text, nullable=False),
    Column("digest", Text, nullable=False),
    Column("parts", JSON),
    Column("series", BigInteger, nullable=False, server_default="0"),
    Column("state", Text, nullable=False, server_default="queued"),
    Column("local", Boolean, nullable=False),  # `bulkfit fit` runs it, and workers leave it alone
    Column("turn", BigInteger, nullable=False),
    Column("attempt", Integer, nullable=False, server_default="0"),
    Column("faults", Integer, nullable=False, server_default="0"),
    Column("retried", Boolean, nullable=False, server_default="0"),
    Column("not_before", Double, nullable=False, server_default="0"),
    Column("worker", Text),
    Column("lease_until", Double),
    Column("finished_at", Double),
    Column("error", Text),
    Column("counts", JSON),  # of a chunk's series, by status
    Column("lot", Text),
    Column("stage", Integer),
    Column("orders", JSON),
    Column("record", JSON),  # what it left for the plan; a fit's counted notes
    Column("product", Text),  # the key of what it made, or found on the shelf
    Column("size", BigInteger, nullable=False, server_default="0"),  # the bytes that it is to read
    Column("progress", BigInteger, nullable=False, server_default="0"),
    Index("ix_tasks_stage", "job_id", "lot", "stage", "state"),
    Index("ix_tasks_next", "state", "turn", "id"),
    sqlite_autoincrement=True,  # a late worker must never find its task's id given to another
)

# The tables of a job: its files, or parts of them.
sources = Table(
    "sources",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id"), primary_key=True),
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False),
    Column("pack", Text, nullable=False),  # with `start`, where the first release kept it
    Column("start", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("state", Text, nullable=False, server_default="waiting"),  # then read, or refused
    Column("error", Text),
    Column("guesses", JSON),
    Column("content", Text),  # its key among the objects
    Column("part", Text),
    Column("folders", JSON),
    Column("notes", JSON),
    Column("told", JSON),  # the options that it was read with, beyond the job's own
)

# What the dataset store holds: users' files by the hash of their content, and the products of
# steps by the hash of their recipe. Small objects share a file.
objects = Table(
    "objects",
    metadata,
    Column("key", Text, primary_key=True),
    Column("file", Text, index=True),  # null if it has no bytes
    Column("file_size", BigInteger, nullable=False),  # without its checksums
    Column("start", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False, index=True),
    Column("record", JSON),
    Column("maker", Text, nullable=False),  # the job that stored it
    Column("damaged", Boolean, nullable=False, server_default="0"),
)

# An object lasts while a job uses it, or a submit that may become that job.
uses = Table(
    "uses",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("key", Text, primary_key=True, index=True),
)

# All that a sweep may remove. A file is entered here before it is written.
litter = Table(
    "litter",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("kind", Text, nullable=False),  # a file; or a job's fits, or its first-release folder
    Column("name", Text, nullable=False),
    Column("job_id", Text),  # while this submit, or this attempt at its task, goes on, it is kept
    Column("task_id", BigInteger),
    Column("attempt", Integer),
    Column("not_before", Double, nullable=False, server_default="0"),
    sqlite_autoincrement=True,
)

fits = Table(
    "fits",
    metadata,
    Column("job_id", Text, primary_key=True),
    Column("source_id", Integer, primary_key=True, autoincrement=False),
    Column("position", BigInteger, primary_key=True, autoincrement=False),
    Column("task_id", BigInteger, nullable=False),
    Column("series", Text, nullable=False),
    Column("keys", Text),  # a JSON array of the --by values, unless `series` is the only one
    Column("status", Text, nullable=False),
    Column("message", Text),
    *(Column(name, BigInteger, nullable=False) for name in COUNTS),
    Column("degree", Integer),
    Column("solver", Text),
    *(Column(name, Double) for name in MEASURES),
    Column("digits", Integer),
    Column("time_unit", Text),
    Column("time_origin", Text),
    Column("curve", LargeBinary),  # the scaled form; see solvers.layout
    *(Column(f"{name}{k}", Double) for name in ("c", "se") for k in range(MAX_DEGREE + 1)),
    Index("ix_fits_series", "job_id", "series"),
)

# Who is alive: a worker, or a process that is copying or fitting the job with this id.
presences = Table(
    "presences",
    metadata,
    Column("id", Text, primary_key=True),
    Column("host", Text, nullable=False),
    Column("pid", Integer, nullable=False),
    Column("concurrency", Integer, nullable=False),  # 0 unless a worker
    Column("lease_until", Double, nullable=False),
)


_RESULTS = [
    *("source_id", "position", "series", "keys", "status", "message", "n", "n_dropped"),
    *("degree", "solver", *MEASURES, "digits", "n_downweighted", "time_unit", "time_origin"),
    *(f"{name}{k}" for name in ("c", "se") for k in range(MAX_DEGREE + 1)),
]


def _results() -> CreateView:
    """For SQL clients. A column called `keys` makes pandas take a row for a mapping."""
    named = (jobs.c.name.label("job_name"), sources.c.name.label("source"))
    public = (fits.c[name].label("key_values" if name == "keys" else name) for name in _RESULTS)
    own = (sources.c.job_id == fits.c.job_id) & (sources.c.id == fits.c.source_id)
    joined = fits.join(jobs, jobs.c.id == fits.c.job_id).join(sources, own)
    return CreateView(select(fits.c.job_id, *named, *public).select_from(joined), "results")


def create(connection: Connection) -> None:
    """Give an empty database what the migrations would, without the time that Alembic takes."""
    version = Table(
        "alembic_version",
        MetaData(),
        Column("version_num", String(32)),
        PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
    )
    version.create(connection)
    metadata.create_all(connection, checkfirst=False)
    if not inspect(connection).has_table("results"):
        connection.execute(_results())
    connection.execute(version.insert().values(version_num=REVISIONS[-1]))
    connection.execute(installation.insert().values(id=secrets.token_hex(8), has_store=False))
