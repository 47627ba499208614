"""`Solutions`, the arrays that the solvers fill, and the call that has a kernel fill them."""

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

# Every method that can produce a fit. "extended" stands for both `kernels.refined` and the module
# `extended`. Users see the positions as `method_code`, so a new method goes last.
METHODS = ("normal", "givens", "extended")

_PARTS_PER_THREAD = 4  # so that a thread that finishes early finds more to do


@dataclass(frozen=True)
class Solutions:
    """The fits of a batch while they are being solved, with an entry for each series.

    Solving a series again overwrites its entry.
    """

    model: Model
    status: NDArray[np.int8]  # a `Status`
    method: NDArray[np.int8]  # an index into METHODS
    degree: Indices
    summary: Floats  # has a column for each series, unlike the others; `layout` names its rows
    coefficients: Floats  # in ascending powers of x
    stderr: Floats
    curves: Floats  # the scaled form; see `layout`
    # The mean squared residual with 1, 2, … terms, divided by max|y|². Empty unless the degree is
    # to be chosen.
    misfits: Floats

    @classmethod
    def allocate(cls, series_count: int, model: Model) -> Solutions:
        """Allocate arrays for this many series. Their numbers are undefined until solved."""
        width = model.highest_degree + 1
        return cls(
            model,
            status=np.zeros(series_count, np.int8),
            method=np.zeros(series_count, np.int8),
            degree=np.zeros(series_count, np.int64),
            summary=np.empty((layout.SUMMARY_ROWS, series_count)),
            coefficients=np.empty((series_count, width)),
            stderr=np.empty((series_count, width)),
            curves=np.empty((series_count, layout.curve_length(width - model.lowest_degree))),
            misfits=np.empty((series_count if model.degree == "auto" else 0, width)),
        )

    @property
    def terms(self) -> Indices:
        """The number of free coefficients of each series. A fixed point takes one away."""
        return self.degree + (1 - self.model.lowest_degree)

    @cached_property
    def packed_tables(self) -> bytes:
        """The arrays as packed `layout.SolutionTables`, ready to pass to `native.call`."""
        series_count, width = self.coefficients.shape
        tables = layout.SolutionTables(
            series_count,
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

    def run_kernel(
        self, kernel: str, batch: Batch, selected: Indices, terms: int, threads: int
    ) -> None:
        """Fit `terms` coefficients to each of the selected series, with the named kernel."""
        if not len(selected):
            return
        points = batch.to_view(self.model.through)

        def fit_part(part: Indices) -> None:
            native.call(kernel, points, terms, part, len(part), self.packed_tables)

        if threads == 1:
            fit_part(selected)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(fit_part, np.array_split(selected, _PARTS_PER_THREAD * threads)))
