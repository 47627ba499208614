"""A query as SQL. Field names come from the schema, and values are always bound."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from bulkfit.spec.query import Field, Query, expression
from bulkfit.store.db.schema import fits, sources


def column(name: str) -> sa.ColumnElement[Any]:
    return sources.c.name if name == "source" else fits.c[name]


def filtered(query: Query, job_id: str, is_sqlite: bool, *columns: Any) -> sa.Select[Any]:
    own = (sources.c.job_id == fits.c.job_id) & (sources.c.id == fits.c.source_id)
    select = sa.select(*columns).select_from(fits.join(sources, own))
    select = select.where(fits.c.job_id == job_id)
    if query.series is not None:
        # Asked plainly, SQLite would rather walk the whole job in order than use the index.
        named = fits.alias()
        places = sa.select(named.c.source_id, named.c.position).where(
            named.c.job_id == job_id, _among(named.c.series, query.series, is_sqlite)
        )
        select = select.where(sa.tuple_(fits.c.source_id, fits.c.position).in_(places))
    if query.source is not None:
        select = select.where(sources.c.name == query.source)
    if query.status is not None:
        select = select.where(fits.c.status.in_(query.status))
    return select.where(
        *(expression(test, lambda it: _value(it, is_sqlite), sa.literal) for test in query.where)
    )


def ordered(query: Query, job_id: str, is_sqlite: bool, *columns: Any) -> sa.Select[Any]:
    order = [
        (sa.desc if it.descending else sa.asc)(_value(it.field, is_sqlite)).nulls_last()
        for it in query.sort
    ]
    select = filtered(query, job_id, is_sqlite, *columns)
    return select.order_by(*order, fits.c.source_id, fits.c.position).limit(query.limit)


def _value(field: Field, is_sqlite: bool) -> sa.ColumnElement[Any]:
    value = column(field.name)
    if isinstance(value.type, sa.Text) and not is_sqlite:
        return value.collate("C")  # by code point, as SQLite compares
    return sa.func.abs(value) if field.absolute else value


def _among(value: sa.ColumnElement[Any], texts: Sequence[str], is_sqlite: bool) -> Any:
    """The texts go as one parameter: a statement can have only so many."""
    if is_sqlite:
        listed = sa.func.json_each(json.dumps(texts, ensure_ascii=False)).table_valued("value")
        return value.in_(sa.select(listed.c.value))
    return value == sa.any_(sa.literal(list(texts), sa.ARRAY(sa.Text)))
