"""Create jobs, their files, tasks and fits."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

SERIAL = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def required(name: str, kind: type, default: str | None = None) -> sa.Column:
    return sa.Column(name, kind, nullable=False, server_default=default)


def optional(kind: type, *names: str) -> list[sa.Column]:
    return [sa.Column(name, kind) for name in names]


def upgrade() -> None:
    installation = op.create_table(
        "installation",
        sa.Column("id", sa.Text, primary_key=True),
        required("has_store", sa.Boolean),
    )
    op.bulk_insert(installation, [{"id": secrets.token_hex(8), "has_store": False}])
    op.create_table(
        "jobs",
        sa.Column("number", SERIAL, primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        sa.Column("name", sa.Text, index=True),
        sa.Column("key", sa.Text, unique=True),
        required("digest", sa.Text),
        required("options", sa.JSON),
        required("columns", sa.JSON),
        required("created_at", sa.Double),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "tasks",
        sa.Column("id", SERIAL, primary_key=True),
        sa.Column("job_id", sa.Text, sa.ForeignKey("jobs.id"), nullable=False, index=True),
        *(required(name, sa.Text) for name in ("kind", "file", "digest")),
        sa.Column("parts", sa.JSON),
        required("series", sa.BigInteger, "0"),
        required("state", sa.Text, "queued"),
        required("local", sa.Boolean),
        required("turn", sa.BigInteger),
        required("attempt", sa.Integer, "0"),
        required("faults", sa.Integer, "0"),
        required("retried", sa.Boolean, "0"),
        required("not_before", sa.Double, "0"),
        sa.Column("worker", sa.Text),
        *optional(sa.Double, "lease_until", "finished_at"),
        sa.Column("error", sa.Text),
        sa.Column("counts", sa.JSON),
        sa.Index("ix_tasks_next", "state", "turn", "id"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "sources",
        required("job_id", sa.Text),
        required("id", sa.Integer),
        *(required(name, sa.Text) for name in ("name", "pack")),
        *(required(name, sa.BigInteger) for name in ("start", "size")),
        required("state", sa.Text, "waiting"),
        sa.Column("error", sa.Text),
        sa.Column("guesses", sa.JSON),
        sa.PrimaryKeyConstraint("job_id", "id"),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"]),
    )
    op.create_table(
        "fits",
        required("job_id", sa.Text),
        required("source_id", sa.Integer),
        *(required(name, sa.BigInteger) for name in ("position", "task_id")),
        required("series", sa.Text),
        sa.Column("keys", sa.Text),
        required("status", sa.Text),
        sa.Column("message", sa.Text),
        *(required(name, sa.BigInteger) for name in ("n", "n_dropped", "n_downweighted")),
        sa.Column("degree", sa.Integer),
        sa.Column("solver", sa.Text),
        *optional(sa.Double, "rss", "residual_sd", "max_residual", "r2", "adj_r2", "aic", "bic"),
        *optional(sa.Double, "x_min", "x_max", "condition"),
        sa.Column("digits", sa.Integer),
        *optional(sa.Text, "time_unit", "time_origin"),
        sa.Column("curve", sa.LargeBinary),
        *optional(sa.Double, *(f"{name}{k}" for name in ("c", "se") for k in range(31))),
        sa.PrimaryKeyConstraint("job_id", "source_id", "position"),
        sa.Index("ix_fits_series", "job_id", "series"),
    )
    op.create_table(
        "presences",
        sa.Column("id", sa.Text, primary_key=True),
        required("host", sa.Text),
        *(required(name, sa.Integer) for name in ("pid", "concurrency")),
        required("lease_until", sa.Double),
    )
