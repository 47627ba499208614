"""Fit the baseline under the peaks of a signal, by IModPoly (Zhao, Lui, McLean and Zeng, 2007).

Let σ be the standard deviation of all residuals. The points more than σ above the least-squares
curve are peaks, and get no weight. Each round then lowers every y to at most curve + k·σ and fits
again, until σ stops changing. The details follow pybaselines' `imodpoly`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bulkfit.solvers import fallback, layout, robust
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.clipping import ROUNDING
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.solutions import Solutions, Status

MAX_ROUNDS = 250
TOLERANCE = 1e-3  # the rounds end when σ changes by less than this fraction


def solve(solutions: Solutions, batch: Batch, threads: int) -> Floats:
    """Turn least-squares fits into baselines, and return the scatter table of `layout`."""
    least_squares = replace(solutions, summary=solutions.summary.copy())
    degree = solutions.model.highest_degree
    usable, row_series = batch.find_usable_rows(), batch.series_of_rows()
    weights = np.where(usable, 1.0 if batch.w is None else batch.w, np.nan)
    y = np.where(usable, batch.y, np.nan)
    lowered = replace(batch, y=y.copy(), w=weights, weighting=layout.REWEIGHT)
    excess = np.zeros(len(y))  # curve − y
    sigma, y_size = np.zeros((2, len(batch)))
    np.fmax.at(y_size, row_series, abs(y))
    y_size[y_size == 0] = 1

    def update_residuals(selected: Indices) -> Indices:
        """Recompute `excess` and `sigma` for some series, and return their usable rows."""
        Curves(solutions.curves, solutions.terms).excess(lowered, selected, excess)
        rows = np.flatnonzero(usable & np.isin(row_series, selected, kind="table"))
        series, n = row_series[rows], least_squares.summary[layout.N].clip(1)
        relative = excess[rows] / y_size[series]  # so that its square cannot overflow
        relative -= (np.bincount(series, relative, len(batch)) / n)[series]
        variance = np.bincount(series, relative**2, len(batch)) / n
        sigma[selected] = (y_size * np.sqrt(variance))[selected]
        return rows

    active = np.flatnonzero(solutions.status == Status.ok)
    rows = update_residuals(active)
    # An exact fit has no peak.
    active = noisy = active[sigma[active] > ROUNDING * y_size[active]]
    rows = rows[np.isin(row_series[rows], noisy, kind="table")]
    is_peak = -excess[rows] > sigma[row_series[rows]]
    weights[rows[is_peak]] = 0
    for _ in range(MAX_ROUNDS):
        lowered.y[rows] += np.minimum(
            0, excess[rows] + solutions.model.tuning_constant * sigma[row_series[rows]]
        )
        fallback.solve(solutions, lowered, active, degree, threads, fallback.ANY_BOUND)
        active = active[solutions.status[active] == Status.ok]
        previous_sigma = sigma.copy()
        rows = update_residuals(active)
        is_changing = abs(sigma - previous_sigma) >= TOLERANCE * sigma
        is_changing &= sigma > ROUNDING * y_size
        active, rows = active[is_changing[active]], rows[is_changing[row_series[rows]]]
        if not len(active):
            break
    # The rounds needed only the curve. Solve once more, for accurate coefficients.
    fallback.solve(solutions, lowered, noisy, degree, threads)

    fitted = np.flatnonzero(solutions.status == Status.ok)
    solutions.status[np.intersect1d(active, fitted)] = Status.not_converged
    # A baseline has no standard errors.
    solutions.stderr[:] = solutions.curves[:, layout.STDERR_SCALE] = np.nan
    scatter = np.zeros((layout.SCATTER_ROWS, len(batch)))
    scatter[layout.ROBUST_SCALE] = sigma
    scatter[layout.OUTLIERS] = np.bincount(row_series, (weights == 0) | (lowered.y < y), len(batch))
    Curves(solutions.curves, solutions.terms).excess(replace(batch, y=y), fitted, excess)
    with np.errstate(all="ignore"):
        robust.measure_all_points(
            solutions, least_squares, np.intersect1d(fitted, noisy), batch, excess
        )
    return scatter
