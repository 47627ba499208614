"""Fit series at one degree, passing each up to a stronger method until its bound is good enough."""

from __future__ import annotations

import numpy as np

from bulkfit.solvers import extended, layout
from bulkfit.solvers.batch import Batch, Indices
from bulkfit.solvers.solutions import METHODS, Solutions, Status

# Rounding to a double, and a comparison with the rounded exact answer, add this relative error.
FINAL_ROUNDING = 2.3e-16
FIFTEEN_DIGITS = 1e-15 - FINAL_ROUNDING
ANY_BOUND = np.finfo(np.float64).max  # the curve is sound, whatever its power coefficients are


def solve(
    out: Solutions,
    batch: Batch,
    chosen: Indices,
    degree: int,
    threads: int,
    tolerance: float = FIFTEEN_DIGITS,
) -> None:
    """Fit the chosen series, and give each its status."""
    terms = degree + 1 - out.model.lowest_degree
    error = out.summary[layout.ERROR]
    out.degree[chosen] = degree
    out.status[chosen] = Status.ok
    pending = chosen
    for step, method in enumerate(METHODS if out.model.solver == "auto" else [out.model.solver]):
        if method == "extended":
            pending = pending[out.summary[layout.N, pending] <= extended.LONGEST]
            for series in pending:
                extended.solve(out, batch, series, terms)
        elif len(pending):
            out.run(method, batch, pending, terms, threads)
        out.method[pending] = METHODS.index(method)
        if step == 0:
            _rule_out(out, batch, chosen, terms)
        pending = pending[(error[pending] > tolerance) & (out.status[pending] == Status.ok)]

    solved = chosen[out.status[chosen] == Status.ok]
    if tolerance < ANY_BOUND:
        out.status[solved[out.summary[layout.OUT_OF_RANGE, solved] > 0]] = Status.out_of_range
    out.status[solved[np.isinf(error[solved])]] = Status.ill_conditioned


def _rule_out(out: Solutions, batch: Batch, chosen: Indices, terms: int) -> None:
    """Mark the series that no method can fit."""
    out.status[chosen[out.summary[layout.N, chosen] < terms]] = Status.too_few_points
    out.status[chosen[out.summary[layout.INVALID_WEIGHT, chosen] > 0]] = Status.invalid_weight
    # Rank is a matter of counting, not of a threshold. It needs counting only after a breakdown.
    broke_down = np.isinf(out.summary[layout.ERROR, chosen]) & (out.status[chosen] == Status.ok)
    for series in chosen[broke_down]:
        distinct = np.empty(0)
        for x, _, _ in batch.blocks(series):
            informative = x if out.model.through is None else x[x != out.model.through[0]]
            distinct = np.union1d(distinct, informative)
            if len(distinct) >= terms:
                break
        else:
            out.status[series] = Status.rank_deficient
