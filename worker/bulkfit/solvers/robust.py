"""Robust fits with Huber's or Tukey's loss, by iteratively reweighted least squares.

These are M-estimates, computed as statsmodels' RLM does. Each round is an ordinary weighted fit,
from whose residuals `kernels.reweight` computes the next weights. `kernels.warm_start` runs the
early rounds cheaply.

Standard errors use Huber's first covariance (H1). It is that of the least-squares fit, with the
variance of the noise replaced by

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
TOLERANCE = 1e-10  # the rounds end when no point's weight changes by more than this


def solve(solutions: Solutions, batch: Batch, threads: int) -> Floats:
    """Turn least-squares fits into robust ones, and return the scatter table of `layout`."""
    model = solutions.model
    assert model.robust is not None
    degree, p = model.highest_degree, model.highest_degree + 1 - model.lowest_degree
    least_squares = replace(
        solutions,
        summary=solutions.summary.copy(),
        stderr=solutions.stderr.copy(),
        curves=solutions.curves.copy(),
    )
    scatter = np.zeros((layout.SCATTER_ROWS, len(batch)))
    residuals = np.empty(len(batch.y))
    weights = np.ones(len(batch.y)) if batch.w is None else batch.w.copy()
    reweighted = replace(batch, w=weights, weighting=layout.REWEIGHT)
    workspace = np.empty(np.diff(batch.offsets).max(initial=0))

    loss = layout.RobustLoss(model.robust == "tukey", model.tuning_constant, TOLERANCE, MAX_ROUNDS)

    def update_weights(selected: Indices) -> Indices:
        """Recompute the weights of some series, and return those whose weights have changed."""
        Curves(solutions.curves, solutions.terms).excess(batch, selected, residuals)
        native.call(
            "reweight",
            batch.to_view(),
            selected,
            len(selected),
            loss,
            layout.ReweightArrays(len(batch), residuals, weights, workspace, scatter),
        )
        return selected.compress(scatter[layout.WEIGHT_CHANGE, selected] > TOLERANCE)

    # An exact fit has no outliers, and no scale by which to find any.
    has_residuals = solutions.summary[layout.RESIDUAL_NORM] > 0
    noisy = np.flatnonzero((solutions.status == Status.ok) & has_residuals)
    active = update_weights(noisy)
    residual_batch = replace(batch, y=residuals).to_view(model.through)
    rounds, is_changing = np.zeros(len(batch)), np.zeros(len(batch), bool)
    native.call("warm_start", residual_batch, p, active, len(active), loss, weights, rounds)
    while len(active):
        fallback.solve(solutions, reweighted, active, degree, threads, fallback.ANY_BOUND)
        is_changing[active] = False
        active = update_weights(active[solutions.status[active] == Status.ok])
        is_changing[active], rounds[active] = True, rounds[active] + 1
        active = active[rounds[active] < MAX_ROUNDS]

    # The rounds needed only the curve. Solve once more, for accurate coefficients.
    fallback.solve(solutions, reweighted, noisy, degree, threads)
    fitted = noisy[solutions.status[noisy] == Status.ok]
    update_weights(fitted)
    solutions.status[fitted[is_changing[fitted]]] = Status.not_converged
    for row in (layout.N, layout.X_MIN, layout.X_MAX):
        solutions.summary[row] = least_squares.summary[row]
    with np.errstate(all="ignore"):
        _set_standard_errors(solutions, least_squares, fitted, scatter[:, fitted], p)
        measure_all_points(solutions, least_squares, fitted, batch, residuals)
    return scatter


def _set_standard_errors(
    solutions: Solutions, least_squares: Solutions, fitted: Indices, scatter: Floats, p: int
) -> None:
    """Give the robust fits Huber's covariance, by rescaling that of the least-squares fits."""
    n = least_squares.summary[layout.N, fitted]
    mean_psi_prime = scatter[layout.MEAN_PSI_PRIME]
    var_psi_prime = scatter[layout.MEAN_PSI_PRIME_SQUARED] - mean_psi_prime**2
    kappa = 1 + p / n * var_psi_prime / mean_psi_prime**2
    psi_norm = np.sqrt(scatter[layout.SUM_PSI_SQUARED])
    robust_norm = kappa * scatter[layout.ROBUST_SCALE] * psi_norm / abs(mean_psi_prime)
    ratio = robust_norm / least_squares.summary[layout.RESIDUAL_NORM, fitted]
    solutions.stderr[fitted] = least_squares.stderr[fitted] * ratio[:, None]
    stderr_scale = least_squares.curves[fitted, layout.STDERR_SCALE]
    solutions.curves[fitted, layout.STDERR_SCALE] = stderr_scale * ratio
    factor_start = layout.CURVE_HEADER + 2 * p
    solutions.curves[fitted, factor_start:] = least_squares.curves[fitted, factor_start:]
    solutions.summary[layout.CONDITION] = least_squares.summary[layout.CONDITION]


def measure_all_points(
    solutions: Solutions, least_squares: Solutions, fitted: Indices, batch: Batch, residuals: Floats
) -> None:
    """Set rss, r2 and max_residual of the fitted series from all their points, outliers included.

    This overwrites `residuals`.
    """
    if not len(fitted):
        return
    np.abs(residuals, out=residuals)
    # reduceat reduces from each edge to the next. Every other result is that of a fitted series,
    # and those in between are discarded.
    edges = np.column_stack([batch.offsets[fitted], batch.offsets[fitted + 1]]).ravel()
    edges = edges[edges < len(residuals)]
    solutions.summary[layout.MAX_RESIDUAL, fitted] = np.fmax.reduceat(residuals, edges)[::2]
    residuals *= residuals if batch.w is None else residuals * batch.w
    residuals[np.isnan(residuals)] = 0
    rss = np.add.reduceat(residuals, edges)[::2]
    # The total sum of squares is that of the least-squares fit, so 1 − r2 grows as rss does.
    summary = least_squares.summary
    unexplained = (1 - summary[layout.R2, fitted]) * rss / summary[layout.RSS, fitted]
    solutions.summary[layout.RSS, fitted] = rss
    solutions.summary[layout.R2, fitted] = 1 - unexplained
