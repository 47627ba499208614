"""The columns of the table `fits` and of the view `results`, built from the result fields.

Their order is released, and a migration can only append a column. So the fields of the first
release keep the places that they had then, and every later field follows them.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa

from bulkfit.fields import (
    FIELDS_BY_NAME,
    FIRST_RELEASE_FIELDS,
    RESULT_FIELDS,
    FieldType,
    ResultField,
)
from bulkfit.spec.model import MAX_DEGREE

_SQL_TYPES: dict[FieldType, type[sa.types.TypeEngine[Any]]] = {
    FieldType.TEXT: sa.Text,
    FieldType.TIME: sa.Text,
    FieldType.COUNT: sa.BigInteger,
    FieldType.SMALL_INTEGER: sa.Integer,
    FieldType.FLOAT: sa.Double,
}

# The stored fields that follow `series`, in three groups. `source` is in the table `sources`.
_FIRST_SCALARS = [
    field
    for field in FIRST_RELEASE_FIELDS
    if not field.is_list and field.name not in ("source", "series")
]
_FIRST_LISTS = [field for field in FIRST_RELEASE_FIELDS if field.is_list]
_LATER_FIELDS = [field for field in RESULT_FIELDS[len(FIRST_RELEASE_FIELDS) :] if field.is_stored]


def build_table_columns() -> list[sa.Column[Any]]:
    """Return all the columns of the table `fits`, including its primary key."""
    # In the table, unlike the output, n_downweighted comes with the other counts.
    scalars = [field for field in _FIRST_SCALARS if field.name != "n_downweighted"]
    scalars.insert(scalars.index(FIELDS_BY_NAME["n_dropped"]) + 1, FIELDS_BY_NAME["n_downweighted"])
    return [
        sa.Column("job_id", sa.Text, primary_key=True),
        sa.Column("source_id", sa.Integer, primary_key=True, autoincrement=False),
        # The place of the series within its source, in order of first appearance.
        sa.Column("position", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("task_id", sa.BigInteger, nullable=False),  # the task that fitted the series
        *_build_columns([FIELDS_BY_NAME["series"]]),
        # A JSON array of the --by values. It is null if `series` is the only one.
        sa.Column("keys", sa.Text),
        *_build_columns(scalars),
        sa.Column("curve", sa.LargeBinary),  # the scaled form; see `solvers.layout`
        *_build_columns([*_FIRST_LISTS, *_LATER_FIELDS]),
    ]


def build_view_columns(
    fits: sa.Table, jobs: sa.Table, sources: sa.Table
) -> list[sa.ColumnElement[Any]]:
    """Return all the columns of the view `results`, to be selected from a join of the tables."""
    fields = [*_FIRST_SCALARS, *_FIRST_LISTS, *_LATER_FIELDS]
    return [
        fits.c.job_id,
        jobs.c.name.label("job_name"),
        sources.c.name.label("source"),
        fits.c.source_id,
        fits.c.position,
        fits.c.series,
        # A column called `keys` would make pandas take each row for a mapping.
        fits.c["keys"].label("key_values"),
        *(fits.c[name] for field in fields for name in field.column_names(MAX_DEGREE)),
    ]


def _build_columns(fields: Iterable[ResultField]) -> list[sa.Column[Any]]:
    """Return a column for each field, and for each entry of a list up to the highest degree."""
    return [
        sa.Column(name, _SQL_TYPES[field.type], nullable=field.is_nullable)
        for field in fields
        for name in field.column_names(MAX_DEGREE)
    ]
