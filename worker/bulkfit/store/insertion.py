"""Fits into rows, the fastest way that each database offers. Storing costs more than solving."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from bulkfit.solvers.fits import MESSAGES, Fits
from bulkfit.solvers.solutions import METHODS, Status
from bulkfit.store.schema import COUNTS, MEASURES

_ROWS_A_STATEMENT = 200


def to_rows(job_id: str, task_id: int, series: pl.DataFrame, fits: Fits) -> pl.DataFrame:
    """The rows of `schema.fits`, less the coefficients that no series has."""
    fitted = fits._curves.terms > 0
    numbers = {name: getattr(fits, name) for name in (*COUNTS, *MEASURES)}
    numbers |= {
        name: np.where(fitted, getattr(fits, name), np.nan) for name in ("degree", "digits")
    }
    for prefix, values in (("c", fits.coefficients), ("se", fits.stderr)):
        for k in range(fits.degree.max() + 1):
            numbers[f"{prefix}{k}"] = np.where(k <= fits.degree, values[:, k], np.nan)
    return pl.concat(
        [series.drop("length"), pl.DataFrame(numbers, nan_to_null=True)], how="horizontal"
    ).with_columns(
        pl.col("degree", "digits").cast(pl.Int64),
        job_id=pl.lit(job_id),
        task_id=pl.lit(task_id, pl.Int64),
        status=pl.Series([status.name for status in Status])[fits._status],
        message=pl.Series([MESSAGES[status] for status in Status])[fits._status],
        solver=pl.Series([*METHODS, None])[np.where(fitted, fits._method, len(METHODS))],
        curve=pl.Series(fits._curves.pack(fits.condition), dtype=pl.Binary),
    )


def inserter(rows: pl.DataFrame, is_sqlite: bool) -> Callable[[sa.Connection], None]:
    """Do all that can be done before the transaction, and return the rest."""
    rows = rows.select(column.name for column in rows if column.null_count() < len(rows))
    return _sqlite_inserter(rows) if is_sqlite else _postgres_inserter(rows)


def _quoted(names: list[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _postgres_inserter(rows: pl.DataFrame) -> Callable[[sa.Connection], None]:
    if "curve" in rows.columns:
        rows = rows.with_columns(curve="\\x" + pl.col("curve").bin.encode("hex"))
    text = io.BytesIO()
    rows.write_csv(text, include_header=False)  # shortest round-trip floats; "" is not NULL

    def insert(connection: sa.Connection) -> None:
        statement = f"COPY fits ({_quoted(rows.columns)}) FROM STDIN (FORMAT csv)"
        cursor: Any = connection.connection.cursor()
        with cursor, cursor.copy(statement) as copy:
            copy.write(text.getbuffer())

    return insert


def _sqlite_inserter(rows: pl.DataFrame) -> Callable[[sa.Connection], None]:
    """The cost is in binding values. So bind many rows a statement, and once what they share."""
    shared = [c.name for c in rows if c.name != "position" and c.eq_missing(c[:1]).all()]
    varying = [name for name in rows.columns if name not in shared]
    cells = np.empty((len(rows), len(varying)), object)
    for index, name in enumerate(varying):
        cells[:, index] = rows[name].to_list()
    first = [rows[name][0] for name in shared]

    def statement(count: int) -> str:
        values = ", ".join([f"({', '.join('?' * len(varying))})"] * count)
        columns = _quoted(shared + varying)
        return f"INSERT INTO fits ({columns}) SELECT {'?, ' * len(shared)}* FROM (VALUES {values})"

    def insert(connection: sa.Connection) -> None:
        cursor = connection.connection.cursor()
        whole = len(rows) - len(rows) % _ROWS_A_STATEMENT
        if whole:
            blocks = cells[:whole].reshape(-1, _ROWS_A_STATEMENT * len(varying))
            cursor.executemany(statement(_ROWS_A_STATEMENT), (first + b.tolist() for b in blocks))
        cursor.executemany(statement(1), [first + row for row in cells[whole:].tolist()])

    return insert
