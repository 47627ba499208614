"""Sigma clipping: drop the outliers and fit again, until there are none.

An outlier is a point more than k residual standard deviations from the curve.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bulkfit.solvers import fallback, layout
from bulkfit.solvers.batch import Batch, Indices
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.solutions import Solutions, Status
from bulkfit.spec import Model

# A residual within this fraction of max|y| is only rounding, and never makes an outlier.
ROUNDING = 2.0**-51


def solve(solutions: Solutions, batch: Batch, threads: int) -> tuple[Batch, Indices]:
    """Turn least-squares fits into clipped ones.

    Return a copy of the batch with NaN for each clipped y, and the number clipped from each series.
    """
    kept = replace(batch, y=batch.y.copy())
    residuals, clipped = np.empty(len(kept.y)), np.zeros(len(batch), np.int64)
    active = np.arange(len(batch))  # the series that may still have outliers
    rows = np.flatnonzero(batch.find_usable_rows())
    row_series = batch.series_of_rows()[rows]
    while len(active := active[solutions.status[active] == Status.ok]):
        is_active = np.isin(row_series, active, kind="table")
        rows, row_series = rows[is_active], row_series[is_active]
        Curves(solutions.curves, solutions.terms).excess(kept, active, residuals)
        distance, y_size = abs(residuals[rows]), np.zeros(len(batch))
        np.maximum.at(y_size, row_series, abs(kept.y[rows]))
        with np.errstate(all="ignore"):
            freedom = solutions.summary[layout.N] - solutions.terms
            sd = solutions.summary[layout.RESIDUAL_NORM] / np.sqrt(freedom)
        weighted = distance if batch.w is None else distance * np.sqrt(batch.w[rows])
        is_outlier = weighted > solutions.model.tuning_constant * sd[row_series]
        is_outlier &= distance > ROUNDING * y_size[row_series]

        kept.y[rows[is_outlier]] = np.nan
        newly_clipped = np.bincount(row_series[is_outlier], minlength=len(batch))
        clipped, active = clipped + newly_clipped, np.flatnonzero(newly_clipped)
        rows, row_series = rows[~is_outlier], row_series[~is_outlier]
        fallback.solve(solutions, kept, active, solutions.model.highest_degree, threads)
    return kept, clipped


def find_clipped_rows(batch: Batch, model: Model) -> np.ndarray:
    """Return a mask of the rows that a fit of this model clips. This repeats the whole fit."""
    solutions = Solutions.allocate(len(batch), model)
    fallback.solve(solutions, batch, np.arange(len(batch)), model.highest_degree, 1)
    kept, _ = solve(solutions, batch, 1)
    return np.isnan(kept.y) & ~np.isnan(batch.y)
