"""Choose what a plot or a report shows."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from bulkfit.errors import NotFoundError
from bulkfit.render import plots
from bulkfit.results.figures.panel_data import panels
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec.query import Operand, Query, SortKey

log = logging.getLogger(__name__)

_WORST, _MOST_NAMED = 12, 48  # panels
_LISTED = 20
_STUCK = "status = ok and r2 is null and n > 1"


def _worst(query: Query) -> Query:
    return replace(query, sort=(SortKey(Operand("r2")),), limit=_WORST)


def figure(fitted: ResultSet, query: Query) -> plots.Picture:
    """The series that the query names, or else its worst fits."""
    is_named, title, total = query.series is not None, fitted.provider.title, fitted.count(query)
    found = panels(fitted, replace(query, limit=_MOST_NAMED) if is_named else _worst(query))
    if not found:
        advice = "choose others" if query.is_filtered else "see its status"
        raise NotFoundError(f"{title} has no series to draw: {advice}")
    if is_named and total == len(found):
        return plots.figure(found, None)
    if is_named:
        log.warning("one picture holds the first %d of these %d series", len(found), total)
    which = "first" if is_named else "lowest r²"
    return plots.figure(found, f"{title.capitalize()}: {len(found)} of {total:,} series, {which}")


def report(fitted: ResultSet, path: Path) -> None:
    from bulkfit.render import report as page

    r2, digits, degree = Counter[int](), Counter[int](), Counter[int]()
    for rows in fitted.batches(Query(), ["r2", "digits", "degree"]):
        r2.update(np.searchsorted(page.R2_EDGES, rows["r2"].drop_nulls(), "right").tolist())
        digits.update(rows["digits"].drop_nulls())
        degree.update(rows["degree"].drop_nulls())
    spread = page.Spread(*(dict(sorted(it.items())) for it in (r2, digits, degree)))

    def listed(where: str) -> page.Listed:
        query = fitted.query(where=where, limit=_LISTED)
        return page.Listed(fitted.rows(query, fitted.kept), fitted.count(query))

    worst = panels(fitted, _worst(fitted.query(where="degree is not null")))
    page.save(fitted.provider.status(), spread, worst, listed("status != ok"), listed(_STUCK), path)
