"""Keep each file once, give tasks their stages and orders, and add the view `results`."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

SERIAL = sa.BigInteger().with_variant(sa.Integer, "sqlite")

RESULTS = [
    *("source_id", "position", "series", '"keys" AS key_values', "status", "message"),
    *("n", "n_dropped", "degree", "solver", "rss", "residual_sd", "max_residual", "r2", "adj_r2"),
    *("aic", "bic", "x_min", "x_max", '"condition"', "digits", "n_downweighted"),
    *("time_unit", "time_origin"),
    *(f"{prefix}{k}" for prefix in ("c", "se") for k in range(31)),
]


def zero(name: str, kind: type) -> sa.Column:
    return sa.Column(name, kind, nullable=False, server_default="0")


def upgrade() -> None:
    for column in (
        sa.Column("lot", sa.Text),
        sa.Column("stage", sa.Integer),
        sa.Column("orders", sa.JSON),
        sa.Column("record", sa.JSON),
        sa.Column("product", sa.Text),
        zero("size", sa.BigInteger),
        zero("progress", sa.BigInteger),
    ):
        op.add_column("tasks", column)
    op.create_index("ix_tasks_stage", "tasks", ["job_id", "lot", "stage", "state"])
    for name in ("content", "part"):
        op.add_column("sources", sa.Column(name, sa.Text))
    for name in ("folders", "notes", "told"):
        op.add_column("sources", sa.Column(name, sa.JSON))

    op.create_table(
        "objects",
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("file", sa.Text, index=True),
        sa.Column("file_size", sa.BigInteger, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("size", sa.BigInteger, nullable=False, index=True),
        sa.Column("record", sa.JSON),
        sa.Column("maker", sa.Text, nullable=False),
        zero("damaged", sa.Boolean),
    )
    op.create_table(
        "uses",
        sa.Column("job_id", sa.Text, primary_key=True),
        sa.Column("key", sa.Text, primary_key=True, index=True),
    )
    op.create_table(
        "litter",
        sa.Column("id", SERIAL, primary_key=True),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("job_id", sa.Text),
        sa.Column("task_id", sa.BigInteger),
        sa.Column("attempt", sa.Integer),
        zero("not_before", sa.Double),
        sqlite_autoincrement=True,
    )
    if sa.inspect(op.get_bind()).has_table("results"):  # a user's own, which stays
        return
    op.execute(
        "CREATE VIEW results AS SELECT fits.job_id, jobs.name AS job_name, sources.name AS source, "
        + ", ".join(f"fits.{column}" for column in RESULTS)
        + " FROM fits JOIN jobs ON jobs.id = fits.job_id"
        " JOIN sources ON sources.job_id = fits.job_id AND sources.id = fits.source_id"
    )
