"""Choose each series' degree by the lowest Bayesian information criterion (BIC).

`model.criterion` picks plain BIC or the default, BICc, which corrects it for short series.

For n points and p free coefficients:

    BIC = n·ln(rss) + p·ln n        BICc = n·ln(rss) + p·ln(n)·n/(n − p − 1)

The divisor is never taken below 1, so that three points can have a line.

The factorisation at the highest degree contains that of every lower one, so it gives all their sums
of squares at once. The best degree is then fitted exactly as if it had been asked for.
"""

from __future__ import annotations

import numpy as np

from bulkfit.solvers import fallback, layout
from bulkfit.solvers.batch import Batch, Indices
from bulkfit.solvers.solutions import Solutions, Status

# A misfit is the mean squared residual divided by max|y|². One below this is only the rounding of
# y, a few dozen units in the last place, so such a fit counts as exact.
ROUNDING_MISFIT = (2.0**-47) ** 2

# A degree must leave this many more points than coefficients, or BIC would reward chance. An exact
# fit needs only one spare point, and a line or a constant needs none.
SPARE_POINTS = 2


def solve(solutions: Solutions, batch: Batch, threads: int) -> None:
    """Choose a degree for each series of the batch, and fit it."""
    _fit_highest_degree(solutions, batch, threads)
    degrees = _choose_terms(solutions) - 1 + solutions.model.lowest_degree
    for degree in np.unique(degrees).tolist():
        fallback.solve(solutions, batch, np.flatnonzero(degrees == degree), degree, threads)


def _fit_highest_degree(solutions: Solutions, batch: Batch, threads: int) -> None:
    """Fit each series at the highest degree at which that succeeds, to fill in its misfits."""
    lowest = solutions.model.lowest_degree
    # The degree that has one coefficient fewer than the series has points.
    one_point_spare = np.diff(batch.offsets) - 2 + lowest
    highest = one_point_spare.clip(1, None).clip(None, solutions.model.max_degree)
    for degree in range(solutions.model.max_degree, lowest - 1, -1):
        selected = np.flatnonzero(highest == degree)
        fallback.solve(solutions, batch, selected, degree, threads, fallback.ANY_BOUND)
        highest[selected[solutions.status[selected] != Status.ok]] -= 1


def _choose_terms(solutions: Solutions) -> Indices:
    """Return the number of free coefficients that gives each series its lowest criterion."""
    n = solutions.summary[layout.N][:, None]
    terms = np.arange(1, solutions.misfits.shape[1] + 1)
    is_available = (terms <= solutions.terms[:, None]) & (solutions.status == Status.ok)[:, None]
    misfits = np.where(is_available, solutions.misfits, np.inf)
    is_line = terms - 1 + solutions.model.lowest_degree <= 1
    spare_needed = np.where(is_line, 0, np.where(misfits <= ROUNDING_MISFIT, 1, SPARE_POINTS))
    correction = n / np.maximum(n - terms - 1, 1) if solutions.model.criterion == "bicc" else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        bic = n * np.log(np.maximum(misfits, ROUNDING_MISFIT)) + terms * np.log(n) * correction
    best: Indices = terms[np.where(n - terms >= spare_needed, bic, np.inf).argmin(axis=1)]
    return best
