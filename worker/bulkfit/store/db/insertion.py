"""Insert a chunk's fits into the table `fits`, in the fastest way that each database offers.

Storing the fits takes longer than solving them, so this bypasses SQLAlchemy and uses the drivers.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any

import polars as pl
import sqlalchemy as sa

from bulkfit.store.db import schema

# Inserts prepared rows, within the caller's transaction.
Insert = Callable[[sa.Connection], None]

_ROWS_PER_STATEMENT = 50  # on SQLite


def prepare_insert(
    job_id: str, task_id: int, rows: pl.DataFrame, curves: list[bytearray | None], is_sqlite: bool
) -> Insert:
    """Prepare a chunk's rows and their curves, and return the function that inserts them.

    All that needs no connection is done here, to keep the transaction short.
    """
    rows = rows.with_columns(job_id=pl.lit(job_id), task_id=task_id)
    rows = rows.select(column.name for column in rows if column.null_count() < len(rows))
    if not rows["series"].is_sorted():  # sorted rows visit each page of the index only once
        order = rows["series"].arg_sort()
        rows, curves = rows[order], [curves[index] for index in order.to_list()]
    return _prepare_for_sqlite(rows, curves) if is_sqlite else _prepare_for_postgres(rows, curves)


def _format_target(names: list[str]) -> str:
    """Return the table and its columns as INSERT and COPY name them."""
    return "fits (" + ", ".join(f'"{name}"' for name in names) + ")"


def _prepare_for_postgres(rows: pl.DataFrame, curves: list[bytearray | None]) -> Insert:
    """Prepare a binary COPY. Parsing text would be more than half of the server's work."""
    names = [*rows.columns, "curve"]
    columns = [*(column.to_list() for column in rows), curves]

    def insert(connection: sa.Connection) -> None:
        types = [schema.fits.c[name].type.compile(connection.dialect).lower() for name in names]
        cursor: Any = connection.connection.cursor()
        statement = f"COPY {_format_target(names)} FROM STDIN (FORMAT binary)"
        with cursor, cursor.copy(statement) as copy:
            copy.set_types(types)
            for row in zip(*columns, strict=True):
                copy.write_row(row)

    return insert


def _prepare_for_sqlite(rows: pl.DataFrame, curves: list[bytearray | None]) -> Insert:
    """Prepare INSERT statements of many rows each.

    The cost is in binding values, so a value that all the rows share is bound once a statement.
    The driver is quick only with str, bytearray and numbers. So a null number is bound as NaN,
    which SQLite stores as NULL, and whole numbers as floats, which an integer column converts back.
    """
    # `position` never counts as shared, so that there is always a numeric column.
    shared = {
        column.name: column[0]
        for column in rows
        if column.name != "position" and column.eq_missing(column[:1]).all()
    }
    varying = rows.drop(shared)
    numeric = varying.select(pl.selectors.numeric().cast(pl.Float64))
    numbers = numeric.to_numpy(order="c")
    others = {column.name: column.to_list() for column in varying.drop(numeric.columns)}
    others["curve"] = curves
    target = _format_target([*shared, *numeric.columns, *others])

    def list_parameters(first_row: int, row_count: int) -> list[Any]:
        """Return one statement's values, in the order that `_format_values` numbers them."""
        end = first_row + row_count
        values = [*shared.values(), *numbers[first_row:end].ravel().tolist()]
        for column in others.values():
            values += column[first_row:end]
        return values

    # The rows that do not fill a statement are inserted one by one.
    remainder_start = len(rows) - len(rows) % _ROWS_PER_STATEMENT
    first_rows_by_size = {
        _ROWS_PER_STATEMENT: range(0, remainder_start, _ROWS_PER_STATEMENT),
        1: range(remainder_start, len(rows)),
    }

    def insert(connection: sa.Connection) -> None:
        cursor: Any = connection.connection.cursor()
        for row_count, first_rows in first_rows_by_size.items():
            if not first_rows:
                continue
            values = _format_values(row_count, len(shared), numeric.width, len(others))
            # OR FAIL spares SQLite a journal for each statement. An error rolls back all the same.
            cursor.executemany(
                f"INSERT OR FAIL INTO {target} VALUES {values}",
                (list_parameters(first_row, row_count) for first_row in first_rows),
            )

    return insert


def _format_values(row_count: int, shared_count: int, numeric_count: int, other_count: int) -> str:
    """Return the rows of a VALUES clause, with numbered parameters.

    The shared values are numbered first, then the numbers row by row, and then the other values
    column by column. With two rows and one column of each kind: ``(?1, ?2, ?4), (?1, ?3, ?5)``.
    """
    numbering = count(1)
    shared = [next(numbering) for _ in range(shared_count)]
    rows = [[*shared, *(next(numbering) for _ in range(numeric_count))] for _ in range(row_count)]
    for _ in range(other_count):
        for row in rows:
            row.append(next(numbering))
    return ", ".join("(" + ", ".join(f"?{number}" for number in row) + ")" for row in rows)
