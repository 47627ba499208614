"""Fit series at one degree, falling back to stronger methods until the error bound is met.

Every solve gives a bound on its own error. With the solver "auto", all series go to
`kernels.normal`, the fastest. Those that are short of 15 digits go on to `kernels.givens`, then
`kernels.refined`, and last to the decimal arithmetic of `extended`. A solver that the user has
named gets no fallback.
"""

from __future__ import annotations

import numpy as np

from bulkfit.solvers import extended, layout
from bulkfit.solvers.batch import Batch, Indices
from bulkfit.solvers.solutions import METHODS, Solutions, Status

# Tolerances on the error bound of the coefficients.
FIFTEEN_DIGITS = 1e-15 - layout.FINAL_ROUNDING
# Any finite bound will do. This is for callers that need only the curve, which is accurate even
# where the coefficients of the powers of x are not.
ANY_BOUND = np.finfo(np.float64).max

# Refinement helps only where the points lie almost on their curve, and the condition is moderate.
NEARLY_EXACT_R2 = 1 - 1e-6
REFINABLE_CONDITION = 1e8

_OK = Status.ok.value


def solve(
    solutions: Solutions,
    batch: Batch,
    selected: Indices,
    degree: int,
    threads: int,
    tolerance: float = FIFTEEN_DIGITS,
) -> None:
    """Fit the selected series at one degree, and give each its status."""
    model = solutions.model
    terms = degree + 1 - model.lowest_degree
    method = "normal" if model.solver == "auto" else model.solver
    index = slice(None) if len(selected) == len(batch) else selected  # a slice is faster
    solutions.degree[index] = degree
    solutions.status[index] = _OK
    solutions.method[index] = METHODS.index(method)
    solutions.run_kernel(method, batch, selected, terms, threads)

    # These rows are two flags, each 0 or 1, and the error bound. One comparison checks all three.
    checks = solutions.summary[layout.INVALID_WEIGHT : layout.ERROR_BOUND + 1, index]
    limit = min(tolerance, 0.5)
    if checks.max(initial=0) > limit:
        failed = selected[checks.max(axis=0) > limit]
        _mark_unfittable(solutions, batch, failed, terms)
        if model.solver == "auto":
            _try_stronger_methods(solutions, batch, failed, terms, threads, tolerance)
        _mark_unsolved(solutions, failed, tolerance)


def _try_stronger_methods(
    solutions: Solutions,
    batch: Batch,
    selected: Indices,
    terms: int,
    threads: int,
    tolerance: float,
) -> None:
    """Solve series again with one method after another, while their bound is above tolerance."""
    summary = solutions.summary

    def find_pending() -> Indices:
        is_inaccurate = summary[layout.ERROR_BOUND, selected] > tolerance
        return selected.compress(is_inaccurate & (solutions.status[selected] == Status.ok))

    pending = find_pending()
    solutions.method[pending] = METHODS.index("givens")
    solutions.run_kernel("givens", batch, pending, terms, threads)

    pending = find_pending()
    is_nearly_exact = summary[layout.R2, pending] > NEARLY_EXACT_R2
    is_well_conditioned = summary[layout.CONDITION, pending] < REFINABLE_CONDITION
    pending = pending.compress(is_nearly_exact & is_well_conditioned)
    solutions.method[pending] = METHODS.index("extended")
    solutions.run_kernel("refined", batch, pending, terms, threads)

    pending = find_pending()
    pending = pending.compress(summary[layout.N, pending] <= extended.MAX_POINTS)
    solutions.method[pending] = METHODS.index("extended")
    for series in pending:
        extended.solve(solutions, batch, series, terms)


def _mark_unsolved(solutions: Solutions, selected: Indices, tolerance: float) -> None:
    """Set the status of the series whose last solve broke down or left the range of float64."""
    summary, status = solutions.summary, solutions.status
    solved = selected[status[selected] == Status.ok]
    if tolerance < ANY_BOUND:
        status[solved[summary[layout.OUT_OF_RANGE, solved] > 0]] = Status.out_of_range
    status[solved[np.isinf(summary[layout.ERROR_BOUND, solved])]] = Status.ill_conditioned


def _mark_unfittable(solutions: Solutions, batch: Batch, selected: Indices, terms: int) -> None:
    """Set the status of the series that no method can fit."""
    summary, status = solutions.summary, solutions.status
    status[selected[summary[layout.N, selected] < terms]] = Status.too_few_points
    status[selected[summary[layout.INVALID_WEIGHT, selected] > 0]] = Status.invalid_weight
    # Rank is decided by counting distinct x, never by a threshold. A rank-deficient series always
    # makes the solve break down, so only those that broke down need counting.
    broke_down = np.isinf(summary[layout.ERROR_BOUND, selected]) & (status[selected] == Status.ok)
    for series in selected[broke_down]:
        if not _has_full_rank(batch, series, terms, solutions.model.through):
            status[series] = Status.rank_deficient


def _has_full_rank(
    batch: Batch, series: int, terms: int, through: tuple[float, float] | None
) -> bool:
    """Return whether a series has at least `terms` distinct x, besides that of a fixed point."""
    distinct = np.empty(0)
    for x, _, _ in batch.iter_blocks(series):
        distinct = np.union1d(distinct, x if through is None else x[x != through[0]])
        if len(distinct) >= terms:
            return True
    return False
