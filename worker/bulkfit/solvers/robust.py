"""M-estimates by iteratively reweighted least squares, as statsmodels' RLM finds them.

Each round is an ordinary weighted fit. Standard errors use Huber's first covariance (H1): that of
the least-squares fit, with the variance of the noise replaced by

    κ²·scale²·[Σψ² / (n − p)] / mean(ψ')²        κ = 1 + (p/n)·var(ψ') / mean(ψ')²
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bulkfit.solvers import fallback, layout, native
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.solutions import Solutions, Status

MAX_ROUNDS = 500
TOLERANCE = 1e-10  # on the change of any point's weight


def solve(out: Solutions, batch: Batch, threads: int) -> Floats:
    """Turn least-squares fits into robust ones, and return their scatter; see `layout`."""
    model = out.model
    assert model.robust is not None
    degree, p = model.highest_degree, model.highest_degree + 1 - model.lowest_degree
    plain = replace(
        out, summary=out.summary.copy(), stderr=out.stderr.copy(), curves=out.curves.copy()
    )
    scatter = np.zeros((layout.SCATTER_ROWS, len(batch)))
    residuals = np.empty(len(batch.y))
    weights = np.ones(len(batch.y)) if batch.w is None else batch.w.copy()
    reweighted = replace(batch, w=weights, weighting=layout.REWEIGHT)
    work = np.empty(np.diff(batch.offsets).max(initial=0))

    loss = layout.Loss(model.robust == "tukey", model.tuning_constant, TOLERANCE, MAX_ROUNDS)

    def reweigh(chosen: Indices) -> Indices:
        """Return those of the series whose weights have moved."""
        Curves(out.curves, out.terms).excess(batch, chosen, residuals)
        native.call(
            "reweigh",
            batch.for_kernel(),
            chosen,
            len(chosen),
            loss,
            layout.Round(len(batch), residuals, weights, work, scatter),
        )
        return chosen.compress(scatter[layout.MOVEMENT, chosen] > TOLERANCE)

    # An exact fit has no outlier, and no scale to find one by.
    noisy = np.flatnonzero((out.status == Status.ok) & (out.summary[layout.RESIDUAL_NORM] > 0))
    moving = reweigh(noisy)
    start = replace(batch, y=residuals).for_kernel(model.through)
    rounds, is_moving = np.zeros(len(batch)), np.zeros(len(batch), bool)
    native.call("approach", start, p, moving, len(moving), loss, weights, rounds)
    while len(moving):
        fallback.solve(out, reweighted, moving, degree, threads, fallback.ANY_BOUND)
        is_moving[moving] = False
        moving = reweigh(moving[out.status[moving] == Status.ok])
        is_moving[moving], rounds[moving] = True, rounds[moving] + 1
        moving = moving[rounds[moving] < MAX_ROUNDS]
    fallback.solve(out, reweighted, noisy, degree, threads)
    fitted = noisy[out.status[noisy] == Status.ok]
    reweigh(fitted)
    out.status[fitted[is_moving[fitted]]] = Status.not_converged
    for field in (layout.N, layout.X_MIN, layout.X_MAX):
        out.summary[field] = plain.summary[field]
    with np.errstate(all="ignore"):
        _restate(out, plain, fitted, scatter[:, fitted], p)
        measure(out, plain, fitted, batch, residuals)
    return scatter


def _restate(out: Solutions, plain: Solutions, fitted: Indices, scatter: Floats, p: int) -> None:
    """Give the robust curves the covariance of the least-squares ones, rescaled."""
    n = plain.summary[layout.N, fitted]
    slope = scatter[layout.SLOPE]
    kappa = 1 + p / n * (scatter[layout.SLOPE_SQUARED] - slope**2) / slope**2
    noise = kappa * scatter[layout.SCALE] * np.sqrt(scatter[layout.PSI_SQUARED]) / abs(slope)
    ratio = noise / plain.summary[layout.RESIDUAL_NORM, fitted]
    out.stderr[fitted] = plain.stderr[fitted] * ratio[:, None]
    out.curves[fitted, layout.SPREAD] = plain.curves[fitted, layout.SPREAD] * ratio
    factor = layout.CURVE_HEADER + 2 * p
    out.curves[fitted, factor:] = plain.curves[fitted, factor:]
    out.summary[layout.CONDITION] = plain.summary[layout.CONDITION]


def measure(
    out: Solutions, plain: Solutions, fitted: Indices, batch: Batch, residuals: Floats
) -> None:
    """Measure the fit on all points, outliers included. `residuals` is overwritten."""
    if not len(fitted):
        return
    np.abs(residuals, out=residuals)
    # Each stretch runs from a fitted series' start to its end; the ones between are thrown away.
    edges = np.column_stack([batch.offsets[fitted], batch.offsets[fitted + 1]]).ravel()
    edges = edges[edges < len(residuals)]
    out.summary[layout.MAX_RESIDUAL, fitted] = np.fmax.reduceat(residuals, edges)[::2]
    residuals *= residuals if batch.w is None else residuals * batch.w
    residuals[np.isnan(residuals)] = 0
    rss = np.add.reduceat(residuals, edges)[::2]
    unexplained = (1 - plain.summary[layout.R2, fitted]) * rss / plain.summary[layout.RSS, fitted]
    out.summary[layout.RSS, fitted] = rss
    out.summary[layout.R2, fitted] = 1 - unexplained
