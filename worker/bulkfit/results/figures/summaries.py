"""Fits as a person reads them."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from bulkfit.render import previews, terminal_tables
from bulkfit.results.evaluate.single_fit import fit_of
from bulkfit.results.query.result_set import ResultSet, Texts
from bulkfit.spec.query import Query


def text(fitted: ResultSet, query: Query, columns: Texts | None, most: int | None) -> str:
    """A table of up to `most` fits, unless the query has a limit. One alone gets its equation."""
    status, title = fitted.provider.status(), fitted.provider.title
    total = fitted.count(query) if query.is_filtered else status.series_done
    shown = replace(query, limit=most) if query.limit is None else query
    rows = fitted.rows(shown, [*fitted.kept, "curve"])
    if columns is not None:
        picked = fitted.present(rows, names=fitted.parse_columns(columns))
        return terminal_tables.table(picked, len(rows) == total, total)
    if total == len(rows) == 1:
        summary = fit_of(fitted, rows).summary()
        return f"{title.capitalize()}: s{summary[1:]}" if status.id else summary
    asked = fitted.list_queried_fields(query)
    usual = fitted.present(rows)
    more = fitted.present(rows, names=[name for name in asked if name not in usual])
    return terminal_tables.fits(
        usual.with_columns(more), total, title if status.id else "fits", status, asked
    )


def preview(fitted: ResultSet) -> tuple[str, pl.DataFrame, int]:
    """A title, the first fits, and the number of all: what `render.previews` shows."""
    status = fitted.provider.status()
    rows = fitted.present(fitted.rows(Query(limit=previews.ROWS), fitted.kept))
    title = " ".join(
        [f"{terminal_tables.heading('fits', status)}.", *terminal_tables.conventions(rows, status)]
    )
    return title, rows.select(terminal_tables.usual_fields(rows, status)), status.series_done
