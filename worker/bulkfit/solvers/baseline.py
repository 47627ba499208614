"""A curve under the peaks: IModPoly, with the choices of pybaselines' `imodpoly`.

Zhao, Lui, McLean and Zeng (2007). With σ the standard deviation of all residuals, the points more
than σ above the least-squares curve are peaks, and get no weight. Each round then lowers every y to
at most curve + k·σ and fits again, until σ settles.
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
TOLERANCE = 1e-3  # on the relative change of σ


def solve(out: Solutions, batch: Batch, threads: int) -> Floats:
    """Turn least-squares fits into baselines, and return their scatter; see `layout`."""
    plain, degree = replace(out, summary=out.summary.copy()), out.model.highest_degree
    usable, owners = batch.usable(), batch.owners()
    weights = np.where(usable, 1.0 if batch.w is None else batch.w, np.nan)
    y = np.where(usable, batch.y, np.nan)
    lowered = replace(batch, y=y.copy(), w=weights, weighting=layout.REWEIGHT)
    room = np.zeros(len(y))  # curve − y
    sigma, largest = np.zeros((2, len(batch)))
    np.fmax.at(largest, owners, abs(y))

    def remeasure(chosen: Indices) -> Indices:
        """Renew the room and σ of some series, and return their rows."""
        Curves(out.curves, out.terms).excess(lowered, chosen, room)
        rows = np.flatnonzero(usable & np.isin(owners, chosen, kind="table"))
        own, n = owners[rows], plain.summary[layout.N].clip(1)
        share = room[rows] / largest[own]  # whose square stays in range
        share -= (np.bincount(own, share, len(batch)) / n)[own]
        sigma[chosen] = (largest * np.sqrt(np.bincount(own, share**2, len(batch)) / n))[chosen]
        return rows

    largest[largest == 0] = 1
    moving = np.flatnonzero(out.status == Status.ok)
    rows = remeasure(moving)
    # An exact fit has no peak.
    moving = noisy = moving[sigma[moving] > ROUNDING * largest[moving]]
    rows = rows[np.isin(owners[rows], noisy, kind="table")]
    weights[rows[-room[rows] > sigma[owners[rows]]]] = 0
    for _ in range(MAX_ROUNDS):
        lowered.y[rows] += np.minimum(
            0, room[rows] + out.model.tuning_constant * sigma[owners[rows]]
        )
        fallback.solve(out, lowered, moving, degree, threads, fallback.ANY_BOUND)
        moving, before = moving[out.status[moving] == Status.ok], sigma.copy()
        rows = remeasure(moving)
        is_moving = (abs(sigma - before) >= TOLERANCE * sigma) & (sigma > ROUNDING * largest)
        moving, rows = moving[is_moving[moving]], rows[is_moving[owners[rows]]]
        if not len(moving):
            break
    fallback.solve(out, lowered, noisy, degree, threads)

    fitted = np.flatnonzero(out.status == Status.ok)
    out.status[np.intersect1d(moving, fitted)] = Status.not_converged
    out.stderr[:] = out.curves[:, layout.SPREAD] = np.nan
    scatter = np.zeros((layout.SCATTER_ROWS, len(batch)))
    scatter[layout.SCALE] = sigma
    scatter[layout.BEYOND] = np.bincount(owners, (weights == 0) | (lowered.y < y), len(batch))
    Curves(out.curves, out.terms).excess(replace(batch, y=y), fitted, room)
    with np.errstate(all="ignore"):
        robust.measure(out, plain, np.intersect1d(fitted, noisy), batch, room)
    return scatter
