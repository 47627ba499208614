"""Fits into rows, the fastest way that each database offers. Storing costs more than solving."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any

import polars as pl
import sqlalchemy as sa

from bulkfit.store.db import schema

Insert = Callable[[sa.Connection], None]

_ROWS_A_STATEMENT = 50


def inserter(
    job_id: str, task_id: int, rows: pl.DataFrame, curves: list[bytearray | None], is_sqlite: bool
) -> Insert:
    """Do all that can be done before the transaction, and return the rest."""
    rows = rows.with_columns(job_id=pl.lit(job_id), task_id=task_id)
    rows = rows.select(column.name for column in rows if column.null_count() < len(rows))
    if not rows["series"].is_sorted():  # in order, they visit each page of the index but once
        order = rows["series"].arg_sort()
        rows, curves = rows[order], [curves[index] for index in order.to_list()]
    return _for_sqlite(rows, curves) if is_sqlite else _for_postgres(rows, curves)


def _into(names: list[str]) -> str:
    return "fits (" + ", ".join(f'"{name}"' for name in names) + ")"


def _for_postgres(rows: pl.DataFrame, curves: list[bytearray | None]) -> Insert:
    """COPY in binary: parsing text would be more than half of the server's work."""
    names = [*rows.columns, "curve"]
    columns = [*(column.to_list() for column in rows), curves]

    def insert(connection: sa.Connection) -> None:
        types = [schema.fits.c[name].type.compile(connection.dialect).lower() for name in names]
        cursor: Any = connection.connection.cursor()
        with cursor, cursor.copy(f"COPY {_into(names)} FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(types)
            for row in zip(*columns, strict=True):
                copy.write_row(row)

    return insert


def _for_sqlite(rows: pl.DataFrame, curves: list[bytearray | None]) -> Insert:
    """The cost is in binding values. So bind many rows a statement, and once what they all share.

    The driver is quick only with str, bytearray and numbers, so a null number goes as NaN, which
    SQLite stores as NULL. Whole numbers go as floats, which an integer column converts back.
    """
    shared = {
        it.name: it[0] for it in rows if it.name != "position" and it.eq_missing(it[:1]).all()
    }
    varying = rows.drop(shared)
    numeric = varying.select(pl.selectors.numeric().cast(pl.Float64))
    numbers = numeric.to_numpy(order="c")
    others = {it.name: it.to_list() for it in varying.drop(numeric.columns)} | {"curve": curves}

    def statement(size: int) -> str:
        place = count(1)
        common = [next(place) for _ in shared]
        lines = [[*common, *(next(place) for _ in numeric.columns)] for _ in range(size)]
        for _ in others:
            for line in lines:
                line.append(next(place))
        values = ", ".join(f"({', '.join(f'?{n}' for n in line)})" for line in lines)
        # OR FAIL spares SQLite a journal for each statement. An error rolls back all the same.
        return f"INSERT OR FAIL INTO {_into([*shared, *numeric.columns, *others])} VALUES {values}"

    def parameters(first: int, size: int) -> list[Any]:
        values = [*shared.values(), *numbers[first : first + size].ravel().tolist()]
        for column in others.values():
            values += column[first : first + size]
        return values

    whole = len(rows) - len(rows) % _ROWS_A_STATEMENT
    starts = {_ROWS_A_STATEMENT: range(0, whole, _ROWS_A_STATEMENT), 1: range(whole, len(rows))}

    def insert(connection: sa.Connection) -> None:
        cursor: Any = connection.connection.cursor()
        for size, firsts in starts.items():
            if firsts:
                cursor.executemany(statement(size), (parameters(first, size) for first in firsts))

    return insert
