"""The tables. A change here needs a revision under migrations/, and REVISIONS must name it.

Times are seconds since 1970, on the database's clock.
"""

from __future__ import annotations

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

from bulkfit.spec.model import MAX_DEGREE

REVISIONS = ("0001",)

UNFINISHED = ("queued", "running")
COUNTS = ("n", "n_dropped", "n_downweighted")
MEASURES = (
    *("rss", "residual_sd", "max_residual", "r2", "adj_r2", "aic", "bic"),
    *("x_min", "x_max", "condition"),
)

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
    Column("kind", Text, nullable=False),  # prepare a pack of files, or fit a chunk
    Column("file", Text, nullable=False),  # that pack or chunk, in the job's folder
    Column("digest", Text, nullable=False),
    Column("parts", JSON),  # a chunk's [source, part of it] pairs, from which it can be rebuilt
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
    Index("ix_tasks_next", "state", "turn", "id"),
    sqlite_autoincrement=True,  # a late worker must never find its task's id given to another
)

# The files of a job. Small ones share a pack, and with it a task.
sources = Table(
    "sources",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id"), primary_key=True),
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False),
    Column("pack", Text, nullable=False),
    Column("start", BigInteger, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("state", Text, nullable=False, server_default="waiting"),  # then read, or refused
    Column("error", Text),
    Column("guesses", JSON),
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
