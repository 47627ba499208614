"""Fit series at one degree, passing each up to a stronger method until its bound is good enough."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bulkfit.solvers import extended, layout
from bulkfit.solvers.batch import Batch, Indices
from bulkfit.solvers.solutions import METHODS, Solutions, Status

FIFTEEN_DIGITS = 1e-15 - layout.FINAL_ROUNDING
ANY_BOUND = np.finfo(np.float64).max  # the curve is sound, whatever its power coefficients are

# Refinement helps points that lie this near their curve, beside its rise, in a design this sound.
NEARLY_EXACT_R2 = 1 - 1e-6
REFINABLE_CONDITION = 1e8

_OK = Status.ok.value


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
    first = "normal" if out.model.solver == "auto" else out.model.solver
    every = slice(None) if len(chosen) == len(batch) else chosen
    out.degree[every], out.status[every], out.method[every] = degree, _OK, METHODS.index(first)
    out.run(first, batch, chosen, terms, threads)
    # The flags are 0 or 1, and stand beside the bound.
    troubles = out.summary[layout.INVALID_WEIGHT : layout.ERROR + 1, every]
    if troubles.max(initial=0) > min(tolerance, 0.5):
        troubled = chosen[troubles.max(axis=0) > min(tolerance, 0.5)]
        _climb(out, batch, troubled, terms, threads, tolerance)


def _climb(
    out: Solutions, batch: Batch, chosen: Indices, terms: int, threads: int, tolerance: float
) -> None:
    summary, error = out.summary, out.summary[layout.ERROR]

    def pending(method: str, is_suitable: Callable[[Indices], Any] = lambda _: True) -> Indices:
        short = chosen.compress((error[chosen] > tolerance) & (out.status[chosen] == Status.ok))
        short = short.compress(np.broadcast_to(is_suitable(short), len(short)))
        out.method[short] = METHODS.index(method)
        return short

    def is_refinable(series: Indices) -> Any:
        is_near = summary[layout.R2, series] > NEARLY_EXACT_R2
        return is_near & (summary[layout.CONDITION, series] < REFINABLE_CONDITION)

    _rule_out(out, batch, chosen, terms)
    if out.model.solver == "auto":
        out.run("givens", batch, pending("givens"), terms, threads)
        out.run("refined", batch, pending("extended", is_refinable), terms, threads)
        for series in pending("extended", lambda it: summary[layout.N, it] <= extended.LONGEST):
            extended.solve(out, batch, series, terms)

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
