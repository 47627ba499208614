"""Translate a query of fits into SQL.

No text of the user's enters the SQL: column names come from the schema, and values are bound.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import sqlalchemy as sa

from bulkfit.spec.query import Operand, Query, build_expression
from bulkfit.store.db.schema import fits, sources


def get_column(name: str) -> sa.ColumnElement[Any]:
    """Return a column of the table `fits`, or for "source" the name of the fit's source."""
    return sources.c.name if name == "source" else fits.c[name]


def select_filtered(query: Query, job_id: str, is_sqlite: bool, *columns: Any) -> sa.Select[Any]:
    """Select `columns` of the job's fits that pass the query's filters, in no order.

    The fits are always joined to their sources. Deleting a job removes its sources at once and its
    fits bit by bit, so the join is what hides a half-deleted job.
    """
    is_its_source = (sources.c.job_id == fits.c.job_id) & (sources.c.id == fits.c.source_id)
    select = sa.select(*columns).select_from(fits.join(sources, is_its_source))
    select = select.where(fits.c.job_id == job_id)
    if query.series is not None:
        # Without the subquery, SQLite would walk the whole job in order and not use the index.
        named = fits.alias()
        primary_keys = sa.select(named.c.source_id, named.c.position).where(
            named.c.job_id == job_id, _is_among(named.c.series, query.series, is_sqlite)
        )
        select = select.where(sa.tuple_(fits.c.source_id, fits.c.position).in_(primary_keys))
    if query.source is not None:
        select = select.where(sources.c.name == query.source)
    if query.status is not None:
        select = select.where(fits.c.status.in_(query.status))
    build_operand = partial(_build_operand, is_sqlite=is_sqlite)
    return select.where(
        *(build_expression(condition, build_operand, sa.literal) for condition in query.where)
    )


def select_ordered(query: Query, job_id: str, is_sqlite: bool, *columns: Any) -> sa.Select[Any]:
    """Select `columns` of the job's fits, with the query's filters, order and limit."""
    sort_keys = []
    for key in query.sort:
        value = _build_operand(key.operand, is_sqlite)
        sort_keys.append((value.desc() if key.descending else value.asc()).nulls_last())
    select = select_filtered(query, job_id, is_sqlite, *columns)
    return select.order_by(*sort_keys, fits.c.source_id, fits.c.position).limit(query.limit)


def _build_operand(operand: Operand, is_sqlite: bool) -> sa.ColumnElement[Any]:
    """Return the SQL value of an operand. Text compares by code point, on either database."""
    value = get_column(operand.column)
    if isinstance(value.type, sa.Text) and not is_sqlite:
        return value.collate("C")
    return sa.func.abs(value) if operand.absolute else value


def _is_among(value: sa.ColumnElement[Any], texts: Sequence[str], is_sqlite: bool) -> Any:
    """Build the test that `value` is one of the texts.

    They are bound as a single parameter, because the number of parameters is limited.
    """
    if is_sqlite:
        listed = sa.func.json_each(json.dumps(texts, ensure_ascii=False)).table_valued("value")
        return value.in_(sa.select(listed.c.value))
    return value == sa.any_(sa.literal(list(texts), sa.ARRAY(sa.Text)))
