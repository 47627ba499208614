"""The fits of a batch, with every diagnostic."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bulkfit.solvers import baseline, clipping, degree, ladder, layout, preparation, robust
from bulkfit.solvers.batch import BLOCK, Batch, Floats, Indices
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.solutions import METHODS, Solutions, Status
from bulkfit.spec import Model

MESSAGES = {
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
class Fits:
    """Arrays with one row a series. What is undefined is NaN.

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
    _status: NDArray[np.int8]
    _method: NDArray[np.int8]
    _curves: Curves

    def __len__(self) -> int:
        return len(self.n)

    @cached_property
    def status(self) -> NDArray[Any]:
        """``"ok"``, or the reason why a series has no fit."""
        return np.array([status.name for status in Status], object)[self._status]

    @cached_property
    def message(self) -> NDArray[Any]:
        """None, or what to do about the status."""
        return np.array([MESSAGES[status] for status in Status], object)[self._status]

    @cached_property
    def solver(self) -> NDArray[Any]:
        """The method that produced each fit, or None."""
        methods = np.where(self._curves.terms > 0, self._method.ravel(), len(METHODS))
        return np.array([*METHODS, None], object)[methods].reshape(self.n.shape)


def fit_batch(
    given: Batch,
    model: Model,
    threads: int = 1,
    ranges: preparation.Ranges | None = None,
    notes: Counter[str] | None = None,
) -> Fits:
    """`ranges` stands for the model's own where x is a date. `notes` counts the rows left out."""
    batch = preparation.prepared(given, model, ranges, Counter() if notes is None else notes)
    out = Solutions.blank(len(batch), preparation.on_fitted_scale(model))
    if model.degree == "auto":
        degree.solve(out, batch, threads)
    else:
        ladder.solve(out, batch, np.arange(len(batch)), model.degree, threads)
    scatter = clipped = None
    if model.robust == "clip":
        batch, clipped = clipping.solve(out, batch, threads)
    elif model.robust:
        scatter = (baseline if model.robust == "baseline" else robust).solve(out, batch, threads)
    if model.x_transform:
        out.summary[[layout.X_MIN, layout.X_MAX]] = preparation.extent(given, batch)
    with np.errstate(all="ignore"):
        fits = _diagnose(out, batch, scatter)
    if clipped is not None:
        fits.n_downweighted[:] = clipped
        fits.n_dropped[:] -= clipped
    return fits


def _diagnose(out: Solutions, batch: Batch, scatter: Floats | None) -> Fits:
    summary, p = out.summary, out.terms
    n = summary[layout.N].copy()
    unfitted = (out.status != Status.ok) & (out.status != Status.not_converged)
    summary[layout.RSS :, unfitted] = np.nan
    if out.model.degree == "auto":
        beyond = np.arange(out.coefficients.shape[1]) > out.degree[:, None]
        out.coefficients[beyond] = 0
        out.stderr[beyond] = 0
    out.coefficients[unfitted] = np.nan
    out.stderr[unfitted | np.isnan(out.stderr[:, 0])] = np.nan

    freedom = np.where(n > p, n - p, np.nan)
    residual_sd = summary[layout.RESIDUAL_NORM] / np.sqrt(freedom)
    deviance = n * (2 * np.log(summary[layout.RESIDUAL_NORM]) + np.log(2 * math.pi * math.e / n))
    if batch.w is not None:
        deviance -= _log_weights(batch)
    if scatter is not None:
        deviance[:] = np.nan
        residual_sd = np.where(np.isnan(residual_sd), np.nan, scatter[layout.SCALE])
    intercepts = 1 - out.model.lowest_degree
    digits = np.floor(-np.log10(summary[layout.ERROR] + ladder.FINAL_ROUNDING)).clip(0, 15)
    return Fits(
        n=n.astype(np.int64),
        n_dropped=np.diff(batch.offsets) - n.astype(np.int64),
        n_downweighted=(0 * n if scatter is None else scatter[layout.BEYOND]).astype(np.int64),
        degree=out.degree,
        coefficients=out.coefficients,
        stderr=_finite(out.stderr),
        rss=_finite(summary[layout.RSS]),
        residual_sd=_finite(residual_sd),
        max_residual=_finite(summary[layout.MAX_RESIDUAL]),
        r2=_finite(summary[layout.R2]),
        adj_r2=_finite(1 - (n - intercepts) / freedom * (1 - summary[layout.R2])),
        aic=_finite(deviance + 2 * p),
        bic=_finite(deviance + np.log(n) * p),
        x_min=_finite(summary[layout.X_MIN] + 0.0),
        x_max=_finite(summary[layout.X_MAX] + 0.0),
        condition=_finite(summary[layout.CONDITION]),
        digits=np.where(out.status == Status.ok, digits, 0).astype(np.int64),
        _status=out.status,
        _method=out.method,
        _curves=Curves(out.curves, np.where(unfitted, 0, p)),
    )


def _finite(values: Floats) -> Floats:
    values[np.isinf(values)] = np.nan
    return values


def _log_weights(batch: Batch) -> Floats:
    """Σ log w over each series' usable rows, which a weighted likelihood needs."""
    assert batch.w is not None
    sums = np.zeros(len(batch))
    for first in range(0, batch.offsets[-1], BLOCK):
        rows = np.arange(first, min(first + BLOCK, batch.offsets[-1]))
        block = slice(first, first + len(rows))
        logs = np.log(batch.w[block])
        x = batch.x[rows % len(batch.x)] if batch.shared_x else batch.x[block]
        logs[~(np.isfinite(logs) & np.isfinite(x) & np.isfinite(batch.y[block]))] = 0
        counts = np.diff(batch.offsets.clip(first, first + len(rows)))
        # Adding one row at a time makes the sum independent of where the blocks happen to fall.
        np.add.at(sums, np.repeat(np.arange(len(batch)), counts), logs)
        batch.evict()
    return -2 * sums if batch.weighting == layout.SIGMA else sums
