"""Stored fits, read back a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl
import sqlalchemy as sa

from bulkfit.store.database import Database
from bulkfit.store.query import Query
from bulkfit.store.schema import fits, sources, tasks

_BATCH = 10_000
_TYPES = {int: pl.Int64, float: pl.Float64, str: pl.String, bytes: pl.Binary}


def batches(
    database: Database, job_id: str, query: Query, names: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """Columns of `schema.fits`, after `source`. There is always a batch, if only an empty one."""
    columns = [sources.c.name.label("source"), *(fits.c[name] for name in names)]
    schema = {column.name: _TYPES[column.type.python_type] for column in columns}
    select = query.ordered(job_id, database.is_sqlite, *columns)
    with database.read() as connection:
        rows = connection.execution_options(yield_per=_BATCH).execute(select)
        empty = True
        for some in rows.partitions():
            empty = False
            yield pl.DataFrame(list(zip(*some, strict=True)), schema, orient="col")
        if empty:
            yield pl.DataFrame(schema=schema)


def count(database: Database, job_id: str, query: Query) -> int:
    with database.read() as connection:
        total = int(connection.scalar(query.filtered(job_id, sa.func.count())) or 0)
    return total if query.limit is None else min(total, query.limit)


def tally(
    database: Database, job_id: str, name: str, edges: Sequence[float] = ()
) -> dict[Any, int]:
    """Count the fits by a field's value or, given edges, by how many of them it reaches."""
    value: Any = fits.c[name]
    if edges:
        value = sa.case(
            *((value < edge, index) for index, edge in enumerate(edges)), else_=len(edges)
        )
    values = sa.select(value.label("value")).where(
        fits.c.job_id == job_id, fits.c[name].is_not(None)
    )
    grouped = values.subquery().c.value
    with database.read() as connection:
        rows = connection.execute(sa.select(grouped, sa.func.count()).group_by(grouped))
        return {row[0]: row[1] for row in sorted(rows)}


def chunk_of(database: Database, task_id: int) -> tuple[str, str]:
    """The name and digest of the file that holds a fit's points."""
    with database.read() as connection:
        task = connection.execute(sa.select(tasks).where(tasks.c.id == task_id)).one()
    return f"{task.job_id}/{task.file}", task.digest
