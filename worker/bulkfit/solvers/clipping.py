"""Sigma clipping: refit without the points beyond k residual standard deviations, until none is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bulkfit.solvers import fallback, layout
from bulkfit.solvers.batch import Batch, Indices
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.solutions import Solutions, Status
from bulkfit.spec import Model

# A residual within this share of the largest |y| is that y's rounding, and makes no outlier.
ROUNDING = 2.0**-51


def solve(out: Solutions, batch: Batch, threads: int) -> tuple[Batch, Indices]:
    """Return the points with NaN for each clipped y, and how many each series has lost."""
    kept = replace(batch, y=batch.y.copy())
    residuals, clipped = np.empty(len(kept.y)), np.zeros(len(batch), np.int64)
    moving = np.arange(len(batch))
    rows = np.flatnonzero(batch.usable())
    owners = batch.owners()[rows]
    while len(moving := moving[out.status[moving] == Status.ok]):
        is_moving = np.isin(owners, moving, kind="table")
        rows, owners = rows[is_moving], owners[is_moving]
        Curves(out.curves, out.terms).excess(kept, moving, residuals)
        distance, largest = abs(residuals[rows]), np.zeros(len(batch))
        np.maximum.at(largest, owners, abs(kept.y[rows]))
        with np.errstate(all="ignore"):
            sd = out.summary[layout.RESIDUAL_NORM] / np.sqrt(out.summary[layout.N] - out.terms)
        weighted = distance if batch.w is None else distance * np.sqrt(batch.w[rows])
        beyond = (weighted > out.model.tuning_constant * sd[owners]) & (
            distance > ROUNDING * largest[owners]
        )

        kept.y[rows[beyond]] = np.nan
        lost = np.bincount(owners[beyond], minlength=len(batch))
        clipped, moving = clipped + lost, np.flatnonzero(lost)
        rows, owners = rows[~beyond], owners[~beyond]
        fallback.solve(out, kept, moving, out.model.highest_degree, threads)
    return kept, clipped


def outliers(batch: Batch, model: Model) -> np.ndarray:
    """Which rows a fit of this model clips."""
    out = Solutions.blank(len(batch), model)
    fallback.solve(out, batch, np.arange(len(batch)), model.highest_degree, 1)
    kept, _ = solve(out, batch, 1)
    return np.isnan(kept.y) & ~np.isnan(batch.y)
