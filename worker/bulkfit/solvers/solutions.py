"""The arrays that the solvers fill, and the call that lets a kernel fill them."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from bulkfit.solvers import layout, native
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.layout import LANES, LONGEST_IN_ONE_LANE
from bulkfit.spec import Model

# Every method that can produce a fit. One with a kernel is the module of that name in `kernels`.
METHODS = ("normal", "givens", "extended")

# Series are sorted by length within blocks this large: lanes end together, and reads stay near.
SORTED_TOGETHER = 512


class Status(IntEnum):
    ok = 0
    too_few_points = 1
    rank_deficient = 2
    invalid_weight = 3
    ill_conditioned = 4
    out_of_range = 5
    not_converged = 6


@dataclass(frozen=True)
class Solutions:
    """One entry a series; see `layout`. Solving a series again overwrites its entry."""

    model: Model
    status: NDArray[np.int8]
    method: NDArray[np.int8]
    degree: Indices
    summary: Floats
    coefficients: Floats
    stderr: Floats
    curves: Floats
    # For choosing the degree: the mean squared residual with 1, 2, … terms, over max|y|².
    misfits: Floats

    @classmethod
    def blank(cls, series: int, model: Model) -> Solutions:
        width = model.top_degree + 1
        return cls(
            model,
            status=np.zeros(series, np.int8),
            method=np.zeros(series, np.int8),
            degree=np.zeros(series, np.int64),
            summary=np.empty((layout.SUMMARY_ROWS, series)),
            coefficients=np.empty((series, width)),
            stderr=np.empty((series, width)),
            curves=np.empty((series, layout.curve_length(width - model.lowest_degree))),
            misfits=np.empty((series if model.degree == "auto" else 0, width)),
        )

    @property
    def terms(self) -> Indices:
        """How many coefficients of each series are free."""
        return self.degree + (1 - self.model.lowest_degree)

    def run(self, method: str, batch: Batch, chosen: Indices, terms: int, threads: int) -> None:
        """Fit the chosen series with one kernel."""
        points = batch.for_kernel(self.model.through)
        tables = layout.Tables(
            series=len(batch),
            width=self.coefficients.shape[1],
            curve_width=self.curves.shape[1],
            summary=self.summary,
            coefficients=self.coefficients,
            stderr=self.stderr,
            curves=self.curves,
            misfits=self.misfits,
            wants_misfits=len(self.misfits) > 0,
        )

        def solve(teams: Indices) -> None:
            native.call(method, points, terms, teams, len(teams), tables)

        teams = _teams(chosen, batch.offsets[chosen + 1] - batch.offsets[chosen])
        if threads == 1:
            solve(teams)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(solve, np.array_split(teams, 4 * threads)))


def _teams(chosen: Indices, lengths: Indices) -> Indices:
    """Deal series into rows of eight. A long series has a row to itself."""
    is_long = lengths > LONGEST_IN_ONE_LANE
    short, lengths = chosen[~is_long], lengths[~is_long].astype(np.uint16)
    whole = len(short) - len(short) % SORTED_TOGETHER
    order = lengths[:whole].reshape(-1, SORTED_TOGETHER).argsort(axis=1, kind="stable")
    order += np.arange(0, whole, SORTED_TOGETHER)[:, None]
    rest = whole + lengths[whole:].argsort(kind="stable")
    # The last team is filled up with copies of one member, which all write the same fit.
    order = np.concatenate([order.ravel(), rest, np.repeat(rest[-1:], -len(short) % LANES)])
    return np.concatenate([short[order], np.repeat(chosen[is_long], LANES)]).reshape(-1, LANES)
