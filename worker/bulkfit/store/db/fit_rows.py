"""Read a job's fits from the database, as data frames of limited size.

Another process may delete the job at any time. A query sees one moment, so it finds either all of
its fits or none. Where it finds none, the job is looked up, so that a deleted job raises
NotFoundError and does not pass for an empty one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from struct import Struct
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from bulkfit.errors import NotFoundError
from bulkfit.spec.query import Query
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import jobs
from bulkfit.store.db.sql_query import get_column, select_filtered, select_ordered

_BATCH_ROWS = 16_384
_PACKED_NULL = sa.literal_column("-9e999", sa.Double)  # minus infinity, which no field can be
_DTYPES = {int: pl.Int64, float: pl.Float64, str: pl.String, bytes: pl.Binary}


def fetch_batches(
    database: Database, job_id: str, query: Query, names: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """Yield the named columns of the fits that the query chooses, in batches.

    A name is a column of the table `fits`, or "source". There is always at least one batch, which
    may be empty. Raise NotFoundError if the job has been deleted.
    """
    schema = {name: _DTYPES[get_column(name).type.python_type] for name in names}
    # SQLite's driver passes a row's numbers to a function in about half the time that it takes to
    # return them. So a function packs them into one blob of doubles, which is selected last.
    packed = [name for name in names if database.is_sqlite and schema[name]().is_numeric()]
    plain = {name: dtype for name, dtype in schema.items() if name not in packed}
    selected = [get_column(name) for name in plain]
    if packed:
        numbers = (sa.func.ifnull(get_column(name), _PACKED_NULL) for name in packed)
        selected.append(sa.func.doubles(*numbers))
    select = select_ordered(query, job_id, database.is_sqlite, *selected)
    with database.read() as connection:
        if packed:
            driver: Any = connection.connection.driver_connection
            driver.create_function("doubles", len(packed), Struct(f"{len(packed)}d").pack)
        streaming = {} if database.is_sqlite else {"yield_per": _BATCH_ROWS}
        result = connection.execute(select, execution_options=streaming)
        fetch = result.cursor.fetchmany if database.is_sqlite else result.fetchmany
        with result:
            rows = fetch(_BATCH_ROWS)
            if not rows:
                _check_job_exists(connection, job_id)
                yield pl.DataFrame(schema=schema)
            while rows:
                cells = list(zip(*rows, strict=True))
                columns = [
                    *map(_build_column, plain, cells, plain.values()),
                    *_unpack_numbers(packed, cells[-1]),
                ]
                yield pl.DataFrame(columns).select(names).cast(pl.Schema(schema))
                rows = fetch(_BATCH_ROWS)


def count_fits(database: Database, job_id: str, query: Query) -> int:
    """Count the fits that match the query's filters, ignoring its limit.

    Raise NotFoundError if the job has been deleted.
    """
    select = select_filtered(query, job_id, database.is_sqlite, sa.func.count())
    with database.read() as connection:
        total = int(connection.scalar(select) or 0)
        if not total:
            _check_job_exists(connection, job_id)
    return total


def _check_job_exists(connection: sa.Connection, job_id: str) -> None:
    """Raise NotFoundError if there is no such job."""
    if connection.scalar(sa.select(jobs.c.id).where(jobs.c.id == job_id)) is None:
        raise NotFoundError(
            f"job {job_id} has been deleted: `bulkfit jobs` lists those that remain"
        )


def _build_column(name: str, cells: tuple[Any, ...], dtype: type[pl.DataType]) -> pl.Series:
    """Convert cells to a column. A text that fills the whole column is converted only once."""
    if cells[0] == cells[-1] and cells.count(cells[0]) == len(cells) and dtype is pl.String:
        return pl.Series(name, cells[:1], dtype).new_from_index(0, len(cells))
    return pl.Series(name, cells, dtype)


def _unpack_numbers(names: Sequence[str], blobs: Sequence[bytes]) -> Iterator[pl.Series]:
    """Yield a column for each name, from blobs that each hold one row's doubles."""
    if not names:
        return
    numbers = np.frombuffer(b"".join(blobs)).reshape(len(blobs), -1).T.copy()
    numbers[numbers == -np.inf] = np.nan
    for name, values in zip(names, numbers, strict=True):
        yield pl.Series(name, values, nan_to_null=True)
