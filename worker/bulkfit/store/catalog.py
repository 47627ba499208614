"""The files of a job, as its tasks need to find them."""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa

from bulkfit.store.database import Database
from bulkfit.store.ledger import Task
from bulkfit.store.schema import sources, tasks


def files_of(database: Database, task: Task) -> list[sa.Row[Any]]:
    """The files that a prepare has yet to read, or those that a chunk came from, in order.

    Each has the columns of `schema.sources`, and the digest of its pack.
    """
    which: sa.ColumnElement[bool]
    if task.parts is None:
        which = (sources.c.pack == task.file) & (sources.c.state != "read")
    else:
        which = sources.c.id.in_({number for number, _ in task.parts})
    return _files(database, task.job_id, which)


def read_files(database: Database, job_id: str) -> list[sa.Row[Any]]:
    return _files(database, job_id, sources.c.state == "read")


def _files(database: Database, job_id: str, which: sa.ColumnElement[bool]) -> list[sa.Row[Any]]:
    packs = (tasks.c.job_id == sources.c.job_id) & (tasks.c.file == sources.c.pack)
    select = sa.select(sources, tasks.c.digest).join(tasks, packs).order_by(sources.c.id)
    with database.read() as connection:
        return list(connection.execute(select.where(sources.c.job_id == job_id, which)))
