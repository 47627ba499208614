"""Choose each series' degree by the lowest BIC, or its correction for short series:

    BIC = n·ln(rss) + p·ln n        BICc = n·ln(rss) + p·ln n·n/(n − p − 1)

The divisor is kept from 1 up, so that three points can have a line.

The factorisation at the highest degree contains that of every lower one, so it gives all their sums
of squares at once. The winner is then fitted as if its degree had been asked for, bit for bit.
"""

from __future__ import annotations

import numpy as np

from bulkfit.solvers import fallback, layout
from bulkfit.solvers.batch import Batch, Indices
from bulkfit.solvers.solutions import Solutions, Status

# A misfit below this is the rounding of y, a few dozen ulps: such a fit counts as exact.
ROUNDING_MISFIT = (2.0**-47) ** 2

# With fewer spare points than this, BIC rewards chance. Only an exact fit or a line may have one,
# and only a line none.
SPARE_POINTS = 2


def solve(out: Solutions, batch: Batch, threads: int) -> None:
    _factorise(out, batch, threads)
    degrees = _best_terms(out) - 1 + out.model.lowest_degree
    for degree in np.unique(degrees).tolist():
        fallback.solve(out, batch, np.flatnonzero(degrees == degree), degree, threads)


def _factorise(out: Solutions, batch: Batch, threads: int) -> None:
    """Fit each series at the highest degree that it can bear."""
    lowest = out.model.lowest_degree
    ceiling = np.clip(np.diff(batch.offsets) - 2 + lowest, 1, None).clip(None, out.model.max_degree)
    for degree in range(out.model.max_degree, lowest - 1, -1):
        chosen = np.flatnonzero(ceiling == degree)
        fallback.solve(out, batch, chosen, degree, threads, fallback.ANY_BOUND)
        ceiling[chosen[out.status[chosen] != Status.ok]] -= 1


def _best_terms(out: Solutions) -> Indices:
    n = out.summary[layout.N][:, None]
    terms = np.arange(1, out.misfits.shape[1] + 1)
    factorised = (terms <= out.terms[:, None]) & (out.status == Status.ok)[:, None]
    misfits = np.where(factorised, out.misfits, np.inf)
    is_line = terms - 1 + out.model.lowest_degree <= 1
    needed = np.where(is_line, 0, np.where(misfits <= ROUNDING_MISFIT, 1, SPARE_POINTS))
    correction = n / np.maximum(n - terms - 1, 1) if out.model.criterion == "bicc" else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        bic = n * np.log(np.maximum(misfits, ROUNDING_MISFIT)) + terms * np.log(n) * correction
    best: Indices = terms[np.where(n - terms >= needed, bic, np.inf).argmin(axis=1)]
    return best
