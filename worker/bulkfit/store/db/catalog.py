"""What the tasks of a job need to know of its files, and of each other."""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa

from bulkfit.errors import NotFoundError
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import sources, tasks


def task(database: Database, task_id: int) -> sa.Row[Any]:
    with database.read() as connection:
        if row := connection.execute(sa.select(tasks).where(tasks.c.id == task_id)).first():
            return row
    raise NotFoundError("the job has been deleted")


def scans_before(database: Database, job_id: str, lot: str, stage: int) -> list[sa.Row[Any]]:
    scans = sa.select(tasks.c.stage, tasks.c.orders, tasks.c.record).where(
        tasks.c.job_id == job_id, tasks.c.lot == lot, tasks.c.stage < stage, tasks.c.kind == "scan"
    )
    with database.read() as connection:
        return list(connection.execute(scans))


def maker(database: Database, job_id: str, key: str) -> sa.Row[Any] | None:
    """The task of this job whose product an object is."""
    made = sa.select(tasks).where(tasks.c.job_id == job_id, tasks.c.product == key)
    with database.read() as connection:
        return connection.execute(made.limit(1)).first()


def has_folder(database: Database, job_id: str) -> bool:
    """Was it the first release that stored the job?"""
    first = sa.select(sources.c.pack).where(sources.c.job_id == job_id, sources.c.id == 0)
    with database.read() as connection:
        return bool(connection.scalar(first))


def files(database: Database, job_id: str, *which: sa.ColumnElement[bool]) -> list[sa.Row[Any]]:
    """Rows of `schema.sources` in order, with the digest of any pack of the first release."""
    packs = (tasks.c.job_id == sources.c.job_id) & (tasks.c.file == sources.c.pack)
    joined = sources.outerjoin(tasks, packs & (sources.c.pack != "") & (tasks.c.kind == "prepare"))
    select = sa.select(sources, tasks.c.digest).select_from(joined).order_by(sources.c.id)
    with database.read() as connection:
        return list(connection.execute(select.where(sources.c.job_id == job_id, *which)))
