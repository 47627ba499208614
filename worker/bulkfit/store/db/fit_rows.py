"""Stored fits, read back a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from struct import Struct
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from bulkfit.spec.query import Query
from bulkfit.store.db.database import Database
from bulkfit.store.db.sql_query import column, filtered, ordered

_BATCH = 16_384
_NULL = sa.literal_column("-9e999", sa.Double)  # minus infinity, which no field can be
_TYPES = {int: pl.Int64, float: pl.Float64, str: pl.String, bytes: pl.Binary}


def batches(
    database: Database, job_id: str, query: Query, names: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """Columns of `schema.fits`, or `source`. There is always a batch, if only an empty one."""
    schema = {name: _TYPES[column(name).type.python_type] for name in names}
    # SQLite's driver hands a row's numbers to a function in about half the time that it takes to
    # return them. So they come as one blob of doubles.
    packed = [name for name in names if database.is_sqlite and schema[name]().is_numeric()]
    plain = {name: kind for name, kind in schema.items() if name not in packed}
    blob = sa.func.doubles(*(sa.func.ifnull(column(name), _NULL) for name in packed))
    select = ordered(query, job_id, database.is_sqlite, *map(column, plain), *[blob] * bool(packed))
    with database.read() as connection:
        if packed:
            driver: Any = connection.connection.driver_connection
            driver.create_function("doubles", len(packed), Struct(f"{len(packed)}d").pack)
        streaming = {} if database.is_sqlite else {"yield_per": _BATCH}
        result = connection.execute(select, execution_options=streaming)
        fetch = result.cursor.fetchmany if database.is_sqlite else result.fetchmany
        with result:
            if not (rows := fetch(_BATCH)):
                yield pl.DataFrame(schema=schema)
            while rows:
                cells = list(zip(*rows, strict=True))
                columns = [
                    *map(_series, plain, cells, plain.values()),
                    *_unpacked(packed, cells[-1]),
                ]
                yield pl.DataFrame(columns).select(names).cast(pl.Schema(schema))
                rows = fetch(_BATCH)


def _series(name: str, cells: tuple[Any, ...], kind: type[pl.DataType]) -> pl.Series:
    if cells[0] == cells[-1] and cells.count(cells[0]) == len(cells) and kind is pl.String:
        return pl.Series(name, cells[:1], kind).new_from_index(0, len(cells))
    return pl.Series(name, cells, kind)


def _unpacked(names: Sequence[str], blobs: Sequence[bytes]) -> Iterator[pl.Series]:
    if names:
        numbers = np.frombuffer(b"".join(blobs)).reshape(len(blobs), -1).T.copy()
        numbers[numbers == -np.inf] = np.nan
        for name, values in zip(names, numbers, strict=True):
            yield pl.Series(name, values, nan_to_null=True)


def count(database: Database, job_id: str, query: Query) -> int:
    """Whatever the query's limit."""
    select = filtered(query, job_id, database.is_sqlite, sa.func.count())
    with database.read() as connection:
        return int(connection.scalar(select) or 0)
