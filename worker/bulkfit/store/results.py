"""Stored fits, read back a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import polars as pl
import sqlalchemy as sa

from bulkfit.spec.query import Query
from bulkfit.store.database import Database
from bulkfit.store.query import column, filtered, ordered

_BATCH = 10_000
_TYPES = {int: pl.Int64, float: pl.Float64, str: pl.String, bytes: pl.Binary}


def batches(
    database: Database, job_id: str, query: Query, names: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """Columns of `schema.fits`, or `source`. There is always a batch, if only an empty one."""
    columns = [column(name) for name in names]
    schema = {name: _TYPES[column(name).type.python_type] for name in names}
    select = ordered(query, job_id, database.is_sqlite, *columns)
    with database.read() as connection:
        rows = connection.execution_options(yield_per=_BATCH).execute(select)
        empty = True
        for some in rows.partitions():
            empty = False
            yield pl.DataFrame(list(zip(*some, strict=True)), schema, orient="col")
        if empty:
            yield pl.DataFrame(schema=schema)


def count(database: Database, job_id: str, query: Query) -> int:
    """Whatever the query's limit."""
    select = filtered(query, job_id, database.is_sqlite, sa.func.count())
    with database.read() as connection:
        return int(connection.scalar(select) or 0)
