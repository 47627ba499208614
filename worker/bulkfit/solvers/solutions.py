"""The arrays that the solvers fill, and the call that lets a kernel fill them."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bulkfit.solvers import layout, native
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.layout import Status
from bulkfit.spec import Model

__all__ = ["METHODS", "Solutions", "Status"]

# Every method that can produce a fit. "extended" is `kernels.refined`, or else `extended`.
METHODS = ("normal", "givens", "extended")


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
        width = model.highest_degree + 1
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

    @cached_property
    def for_kernel(self) -> bytes:
        series, width = self.coefficients.shape
        tables = layout.Tables(
            series,
            width,
            self.curves.shape[1],
            self.summary,
            self.coefficients,
            self.stderr,
            self.curves,
            self.misfits,
            len(self.misfits) > 0,
        )
        return native.packed(tables)

    def run(self, kernel: str, batch: Batch, chosen: Indices, terms: int, threads: int) -> None:
        """Fit the chosen series with one kernel."""
        if not len(chosen):
            return
        points = batch.for_kernel(self.model.through)

        def solve(some: Indices) -> None:
            native.call(kernel, points, terms, some, len(some), self.for_kernel)

        if threads == 1:
            solve(chosen)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(solve, np.array_split(chosen, 4 * threads)))
