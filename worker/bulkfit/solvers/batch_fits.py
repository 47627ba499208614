"""Fit a batch of series, and collect each one's coefficients and diagnostics.

`fit_batch` is the entry to the solvers. It prepares the points, solves them, runs any robust
rounds, and computes the diagnostics.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bulkfit.solvers import (
    baseline,
    clipping,
    degree,
    fallback,
    layout,
    native,
    preparation,
    robust,
)
from bulkfit.solvers.batch import BLOCK_ROWS, Batch, Floats, Indices
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.solutions import METHODS, Solutions, Status
from bulkfit.spec import Model

# The result field `message`, for each status.
STATUS_MESSAGES = {
    Status.ok: None,
    Status.too_few_points: "fewer usable rows than coefficients: lower the degree or add points",
    Status.rank_deficient: "too few distinct x for this degree: lower it or add points at other x",
    Status.invalid_weight: "a weight is negative or a sigma not positive: mend or empty that cell",
    Status.ill_conditioned: "too ill-conditioned for this solver: use auto, or a lower degree",
    Status.out_of_range: "a coefficient lies beyond float64: rescale x or y, or lower the degree",
    Status.not_converged: (
        "the robust fit was still moving in its last round, which this is: look at the plot, or "
        "try another loss or a lower degree"
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class BatchFits:
    """The fits of a batch, as arrays with one row for each series. What is undefined is NaN.

    It has an attribute for each entry of `fields.RESULT_FIELDS` that the solver produces.
    `coefficients` and `stderr` hold ascending powers of x. With ``degree="auto"`` they are as wide
    as the highest degree allowed, and zero past a series' own `degree`.
    """

    n: Indices
    n_dropped: Indices
    n_downweighted: Indices
    degree: Indices
    coefficients: Floats
    stderr: Floats
    rss: Floats
    residual_sd: Floats
    max_residual: Floats
    r2: Floats
    adj_r2: Floats
    aic: Floats
    bic: Floats
    x_min: Floats
    x_max: Floats
    condition: Floats
    digits: Indices
    # These three are no result fields, but `Fits` inherits them and they are released.
    status_code: NDArray[np.int8]  # a `Status`
    method_code: NDArray[np.int8]  # an index into `METHODS`
    curves: Curves  # the scaled form, from which the fits are evaluated

    def __len__(self) -> int:
        return len(self.n)

    @cached_property
    def status(self) -> NDArray[Any]:
        """Each series' status: ``"ok"``, or the reason why it has no fit."""
        return np.array([status.name for status in Status], object)[self.status_code]

    @cached_property
    def message(self) -> NDArray[Any]:
        """Advice on each series' status, or None where it is ``"ok"``."""
        return np.array([STATUS_MESSAGES[status] for status in Status], object)[self.status_code]

    @cached_property
    def solver(self) -> NDArray[Any]:
        """The method that produced each fit, or None."""
        methods = np.where(self.curves.terms > 0, self.method_code.ravel(), len(METHODS))
        return np.array([*METHODS, None], object)[methods].reshape(self.n.shape)


def fit_batch(
    raw_batch: Batch,
    model: Model,
    threads: int = 1,
    ranges: preparation.Ranges | None = None,
    notes: Counter[str] | None = None,
) -> BatchFits:
    """Fit the model to each series of a batch.

    Where x is a date, `ranges` replaces the model's `x_range` with its value in each series' own
    x. If `notes` is passed, the rows that are left out are counted in it, by reason.
    """
    batch = preparation.prepare_batch(
        raw_batch, model, ranges, Counter() if notes is None else notes
    )
    solutions = Solutions.allocate(len(batch), preparation.transform_model(model))
    if model.degree == "auto":
        degree.solve(solutions, batch, threads)
    else:
        fallback.solve(solutions, batch, np.arange(len(batch)), model.degree, threads)
    scatter = clipped = None
    if model.robust == "clip":
        batch, clipped = clipping.solve(solutions, batch, threads)
    elif model.robust:
        reweighting = baseline if model.robust == "baseline" else robust
        scatter = reweighting.solve(solutions, batch, threads)
    if model.x_transform:  # x_min and x_max are reported in the user's x
        solutions.summary[[layout.X_MIN, layout.X_MAX]] = preparation.find_x_extent(
            raw_batch, batch
        )
    fits = _diagnose(solutions, batch, scatter)
    if clipped is not None:
        fits.n_downweighted[:] = clipped
        fits.n_dropped[:] -= clipped
    return fits


def _diagnose(solutions: Solutions, batch: Batch, scatter: Floats | None) -> BatchFits:
    """Compute the diagnostics of solved series. `scatter` is what a robust fit reported, if any."""
    summary = solutions.summary
    measures = np.empty((layout.MEASURE_ROWS, len(batch)))
    counts = np.empty((layout.COUNT_ROWS, len(batch)), np.int64)
    has_weights, has_scatter = batch.w is not None, scatter is not None
    outcome = layout.DiagnosisInput(
        batch.offsets,
        solutions.status,
        solutions.degree,
        1 - solutions.model.lowest_degree,
        has_weights,
        _sum_log_weights(batch) if has_weights else 0,  # the kernel takes 0 for an absent array
        has_scatter,
        scatter if has_scatter else 0,
    )
    native.call(
        "diagnose", solutions.packed_tables, outcome, layout.DiagnosisTables(measures, counts)
    )
    return BatchFits(
        n=counts[layout.USED],
        n_dropped=counts[layout.DROPPED],
        n_downweighted=counts[layout.DOWNWEIGHTED],
        degree=solutions.degree,
        coefficients=solutions.coefficients,
        stderr=solutions.stderr,
        rss=summary[layout.RSS],
        residual_sd=measures[layout.RESIDUAL_SD],
        max_residual=summary[layout.MAX_RESIDUAL],
        r2=summary[layout.R2],
        adj_r2=measures[layout.ADJUSTED_R2],
        aic=measures[layout.AIC],
        bic=measures[layout.BIC],
        x_min=summary[layout.X_MIN],
        x_max=summary[layout.X_MAX],
        condition=summary[layout.CONDITION],
        digits=counts[layout.DIGITS],
        status_code=solutions.status,
        method_code=solutions.method,
        curves=Curves(solutions.curves, counts[layout.TERMS]),
    )


def _sum_log_weights(batch: Batch) -> Floats:
    """Return Σ log w over each series' usable rows, which a weighted likelihood needs."""
    assert batch.w is not None
    sums = np.zeros(len(batch))
    for first in range(0, batch.offsets[-1], BLOCK_ROWS):
        rows = np.arange(first, min(first + BLOCK_ROWS, batch.offsets[-1]))
        block = slice(first, first + len(rows))
        with np.errstate(all="ignore"):
            logs = np.log(batch.w[block])
        x = batch.x[rows % len(batch.x)] if batch.shared_x else batch.x[block]
        logs[~(np.isfinite(logs) & np.isfinite(x) & np.isfinite(batch.y[block]))] = 0
        counts = np.diff(batch.offsets.clip(first, first + len(rows)))
        # Adding one row at a time makes the sum independent of where the blocks happen to fall.
        np.add.at(sums, np.repeat(np.arange(len(batch)), counts), logs)
        batch.release_pages()
    # A sigma stands for the weight 1/σ².
    return -2 * sums if batch.weighting == layout.SIGMA else sums
