"""Carry out a query on data frames, with the outcome that a database gives."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import polars as pl

from bulkfit.spec.query import Field, Query, expression


def _value(field: Field) -> pl.Expr:
    value = pl.col(field.name)
    if field.as_number:
        value = value.cast(pl.Float64, strict=False).fill_nan(None)
    return value.abs() if field.absolute else value


def passing(rows: pl.DataFrame, query: Query) -> pl.DataFrame:
    tests = [expression(test, _value, pl.lit) for test in query.where]
    for name, chosen in (("series", query.series), ("status", query.status)):
        if chosen is not None:
            tests.append(pl.col(name).is_in(pl.Series(chosen, dtype=pl.String).implode()))
    if query.source is not None:
        tests.append(pl.col("source") == query.source)
    return rows.filter(tests) if tests else rows


def leading(rows: pl.DataFrame, query: Query) -> pl.DataFrame:
    """Sorted, and cut to the limit."""
    if query.sort:
        rows = rows.sort(
            [_value(it.field) for it in query.sort],
            descending=[it.descending for it in query.sort],
            nulls_last=True,
            maintain_order=True,
        )
    return rows if query.limit is None else rows.head(min(query.limit, len(rows)))


def sifted(batches: Iterable[pl.DataFrame], query: Query) -> Iterator[pl.DataFrame]:
    """Only an order without a limit needs all its rows in memory at once."""
    kept = (passing(batch, query) for batch in batches)
    if query.sort and query.limit is None:
        yield leading(pl.concat(kept), query)
    elif query.limit is None:
        yield from kept
    else:
        best = leading(next(kept), query)
        while (query.sort or len(best) < query.limit) and (more := next(kept, None)) is not None:
            best = leading(pl.concat([best, more]), query)
        yield best
