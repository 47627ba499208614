"""Keep the workers of earlier releases from claiming tasks, and let a worker decline a task."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    # No worker is alive, so whatever is running has been abandoned. If its worker was only frozen,
    # it finds on waking that the task is no longer its own.
    op.execute("UPDATE tasks SET state = 'queued' WHERE state = 'running'")
    # SQLite can add a constraint only as part of a new column.
    op.execute(
        "ALTER TABLE tasks ADD COLUMN checked_attempt INTEGER DEFAULT '0' NOT NULL"
        " CONSTRAINT this_bulkfit_is_too_old_upgrade_it"
        " CHECK (state <> 'running' OR checked_attempt = attempt)"
    )
    op.add_column("tasks", sa.Column("declined_by", sa.Text))
