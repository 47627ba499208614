"""Run a query on data frames of fits, with the same outcome as `store.db.sql_query`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import polars as pl

from bulkfit.spec.query import Operand, Query, build_expression


def filter_rows(rows: pl.DataFrame, query: Query) -> pl.DataFrame:
    """Return the rows that pass the query's filters."""
    tests = [build_expression(condition, _build_operand, pl.lit) for condition in query.where]
    for name, allowed in (("series", query.series), ("status", query.status)):
        if allowed is not None:
            tests.append(pl.col(name).is_in(pl.Series(allowed, dtype=pl.String).implode()))
    if query.source is not None:
        tests.append(pl.col("source") == query.source)
    return rows.filter(tests) if tests else rows


def sort_and_limit(rows: pl.DataFrame, query: Query) -> pl.DataFrame:
    """Sort the rows by the query's keys, and cut them to its limit. Ties keep their order."""
    if query.sort:
        rows = rows.sort(
            [_build_operand(key.operand) for key in query.sort],
            descending=[key.descending for key in query.sort],
            nulls_last=True,
            maintain_order=True,
        )
    return rows if query.limit is None else rows.head(min(query.limit, len(rows)))


def query_batches(batches: Iterable[pl.DataFrame], query: Query) -> Iterator[pl.DataFrame]:
    """Run the whole query on one or more batches, and yield its outcome in batches.

    Only a sort without a limit holds all the matching rows in memory at once.
    """
    filtered = (filter_rows(batch, query) for batch in batches)
    if query.limit is not None:
        leading = sort_and_limit(next(filtered), query)
        # Without a sort, no further batch is read once the limit is reached.
        while query.sort or len(leading) < query.limit:
            batch = next(filtered, None)
            if batch is None:
                break
            leading = sort_and_limit(pl.concat([leading, batch]), query)
        yield leading
    elif query.sort:
        yield sort_and_limit(pl.concat(filtered), query)
    else:
        yield from filtered


def _build_operand(operand: Operand) -> pl.Expr:
    """Return the polars expression for an operand."""
    value = pl.col(operand.column)
    if operand.as_number:
        value = value.cast(pl.Float64, strict=False).fill_nan(None)
    return value.abs() if operand.absolute else value
