"""`plot` and `report`: choose the fits and the figures to show, and pass them to `render`."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from bulkfit.errors import NotFoundError
from bulkfit.render import plots
from bulkfit.results.figures.panel_data import build_panels
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec.query import Operand, Query, SortKey

log = logging.getLogger(__name__)

_WORST_PANELS = 12
_MAX_NAMED_PANELS = 48
_MAX_LISTED_ROWS = 20  # the most rows in each table of a report
_CONSTANT_Y = "status = ok and r2 is null and n > 1"  # what a stuck sensor gives


def draw_figure(result_set: ResultSet, query: Query) -> plots.NotebookFigure:
    """Draw the series that the query names or, if it names none, its fits with the lowest r²."""
    is_named, title = query.series is not None, result_set.provider.title
    total = result_set.count(query)
    drawn_query = replace(query, limit=_MAX_NAMED_PANELS) if is_named else _limit_to_worst(query)
    drawn = build_panels(result_set, drawn_query)
    if not drawn:
        advice = "choose others" if query.is_filtered else "see its status"
        raise NotFoundError(f"{title} has no series to draw: {advice}")
    if is_named and total == len(drawn):
        return plots.build_figure(drawn, None)
    if is_named:
        log.warning("one picture holds the first %d of these %d series", len(drawn), total)
    choice = "first" if is_named else "lowest r²"
    return plots.build_figure(
        drawn, f"{title.capitalize()}: {len(drawn)} of {total:,} series, {choice}"
    )


def write_report(result_set: ResultSet, path: Path) -> None:
    """Write a job's HTML report: histograms, the worst fits, and the series that need a look."""
    from bulkfit.render import html_report as page

    r2_bins, digits, degrees = Counter[int](), Counter[int](), Counter[int]()
    for rows in result_set.fetch_batches(Query(), ["r2", "digits", "degree"]):
        r2_bins.update(np.searchsorted(page.R2_EDGES, rows["r2"].drop_nulls(), "right").tolist())
        digits.update(rows["digits"].drop_nulls())
        degrees.update(rows["degree"].drop_nulls())
    spread = page.FitHistograms(
        *(dict(sorted(counts.items())) for counts in (r2_bins, digits, degrees))
    )

    def list_fits(where: str) -> page.FitListing:
        """Return the first fits that pass a condition, and the number of all that do."""
        query = result_set.build_query(where=where, limit=_MAX_LISTED_ROWS)
        return page.FitListing(
            result_set.fetch_rows(query, result_set.stored_columns), result_set.count(query)
        )

    worst = build_panels(
        result_set, _limit_to_worst(result_set.build_query(where="degree is not null"))
    )
    status = result_set.provider.status()
    page.save_report(status, spread, worst, list_fits("status != ok"), list_fits(_CONSTANT_Y), path)


def _limit_to_worst(query: Query) -> Query:
    """Narrow a query to its few fits with the lowest r²."""
    return replace(query, sort=(SortKey(Operand("r2")),), limit=_WORST_PANELS)
