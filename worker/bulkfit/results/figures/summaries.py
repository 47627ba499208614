"""Summarize a job's fits for a person, in a terminal or a notebook."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from bulkfit.render import previews, terminal_tables
from bulkfit.results.evaluate.single_fit import build_fit_from_row
from bulkfit.results.query.result_set import ResultSet, Texts
from bulkfit.spec.query import Query


def format_fits(
    result_set: ResultSet, query: Query, columns: Texts | None, max_rows: int | None
) -> str:
    """Format the fits that a query chooses as a table. A single fit gets its full summary instead.

    `max_rows` applies unless the query has a limit of its own. Without `columns`, the table has
    the usual fields and any that the query tests or sorts by.
    """
    status, title = result_set.provider.status(), result_set.provider.title
    is_stored_job = bool(status.id)
    total = result_set.count(query) if query.is_filtered else status.series_done
    limited_query = replace(query, limit=max_rows) if query.limit is None else query
    rows = result_set.fetch_rows(limited_query, [*result_set.stored_columns, "curve"])
    if columns is not None:
        table = result_set.present(rows, names=result_set.parse_columns(columns))
        return terminal_tables.format_table(table, len(rows) == total, total)
    if total == len(rows) == 1:
        summary = build_fit_from_row(result_set, rows).summary()  # it starts with "Series"
        return f"{title.capitalize()}: s{summary[1:]}" if is_stored_job else summary
    queried = result_set.list_queried_fields(query)
    table = result_set.present(rows)
    list_entries = result_set.present(rows, names=[name for name in queried if name not in table])
    heading = title if is_stored_job else "fits"
    return terminal_tables.format_fits_table(
        table.with_columns(list_entries), total, heading, status, queried
    )


def build_preview(result_set: ResultSet) -> tuple[str, pl.DataFrame, int]:
    """Return the arguments of a preview: a title, the first fits, and the number of all."""
    status = result_set.provider.status()
    rows = result_set.present(
        result_set.fetch_rows(Query(limit=previews.MAX_ROWS), result_set.stored_columns)
    )
    title = " ".join(
        [
            f"{terminal_tables.format_heading('fits', status)}.",
            *terminal_tables.describe_conventions(rows, status),
        ]
    )
    return (
        title,
        rows.select(terminal_tables.choose_default_fields(rows, status)),
        status.series_done,
    )
