"""A polynomial for the window around each point, with coefficients about that point's own x."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bulkfit.solvers import layout, native
from bulkfit.solvers.batch import BLOCK, Batch, Floats, Indices
from bulkfit.solvers.batch_fits import fit_batch
from bulkfit.spec import Model
from bulkfit.spec.window import Window

# A window whose bound is worse than this is fitted again, as a series of its own.
TOLERANCE = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Windowed:
    """One row a point. Where its window has no fit, all but `n` are NaN."""

    coefficients: Floats
    stderr: Floats
    n: Indices
    rss: Floats
    r2: Floats


def first_descent(batch: Batch) -> int | None:
    """The first row whose x lies below an earlier one of its series."""
    rows = np.flatnonzero(np.isfinite(batch.x))
    falls = np.flatnonzero(np.diff(batch.x[rows]) < 0)
    before, after = (np.searchsorted(batch.offsets, rows[falls + n], "right") for n in (0, 1))
    return next(iter(rows[falls[before == after] + 1].tolist()), None)


def first_invalid_weight(batch: Batch) -> int | None:
    if batch.w is None:
        return None
    invalid = batch.w <= 0 if batch.weighting == layout.SIGMA else batch.w < 0
    return next(iter(np.flatnonzero(invalid & np.isfinite(batch.x + batch.y)).tolist()), None)


def roll(batch: Batch, window: Window, span: float | None) -> Windowed:
    """x must ascend, and the weights be valid. `span` is the window's, in the unit of x."""
    assert not batch.shared_x
    terms, placed = window.degree + 1, np.isfinite(batch.x)
    usable = placed & np.isfinite(batch.y)
    if batch.w is not None:
        usable &= np.isfinite(batch.w) & (batch.w != 0)
    starts, ends = _rows(batch, window) if span is None else _spans(batch, span, window.center)
    # From here on, a window is a stretch of the usable points.
    x, y, w = batch.x, batch.y, batch.w
    if not usable.all():
        before = np.concatenate([[0], usable.cumsum()])
        starts, ends = before[starts], before[ends]
        x, y, w = x[usable], y[usable], None if w is None else w[usable]
    points = Batch(x, y, np.array([0, len(x)]), w, batch.weighting)
    n = np.where(placed, ends - starts, 0)
    rows = np.flatnonzero(n >= window.required_points)
    rows = rows[_changes(x, starts[rows], ends[rows]) >= window.degree]

    out = layout.Moving(*np.full((2, len(n), terms), np.nan), *np.full((3, len(n)), np.nan))
    if len(rows):
        windows = layout.Windows(len(rows), starts[rows], ends[rows], rows, batch.x)
        lefts = np.empty(6 * terms * (n.max() + layout.LANES))
        native.call("rolling", points.for_kernel(), terms, windows, lefts, out)
        doubtful = rows[~(out.error[rows] <= TOLERANCE)]
        if len(doubtful):
            is_constant = _changes(y, starts[doubtful], ends[doubtful]) == 0
            doubtful = doubtful[~(is_constant & np.isnan(out.error[doubtful]))]
        if len(doubtful):
            for some in np.array_split(
                doubtful, min(len(doubtful), 1 + n[doubtful].sum() // BLOCK)
            ):
                _refit(points, starts[some], ends[some], batch.x[some], some, out)
    return Windowed(out.coefficients, out.stderr, n, out.rss, out.r2)


def _changes(values: Floats, starts: Indices, ends: Indices) -> Indices:
    """How often a value differs from the one before it, within each stretch."""
    so_far = np.concatenate([[0], np.cumsum(values[1:] != values[:-1])])
    changes: Indices = so_far[ends - 1] - so_far[starts]
    return changes


def _rows(batch: Batch, window: Window) -> tuple[Indices, Indices]:
    assert window.rows is not None
    lengths = np.diff(batch.offsets)
    ends = np.arange(len(batch.x)) + (1 + (window.rows - 1) // 2 * window.center)
    return (
        np.maximum(ends - window.rows, np.repeat(batch.offsets[:-1], lengths)),
        np.minimum(ends, np.repeat(batch.offsets[1:], lengths)),
    )


def _spans(batch: Batch, span: float, center: bool) -> tuple[Indices, Indices]:
    rows = np.flatnonzero(np.isfinite(batch.x))
    x, series = batch.x[rows], np.searchsorted(batch.offsets, rows, "right")

    def keys(values: Floats) -> np.ndarray:
        """numpy orders complex numbers by their real part, then their imaginary one."""
        return values if len(batch) == 1 else np.column_stack([series, values]).view(complex)[:, 0]

    def rows_up_to(limits: Floats) -> Indices:
        return np.maximum.accumulate(np.searchsorted(keys(x), keys(limits), "right"))

    # A point that misses an edge by the rounding of x is on it: (0.4 − 0.3, 0.4] holds no 0.1.
    slack = 2.0**-52 * (abs(x) + span)
    last = rows_up_to(x + span / 2 + slack if center else x)
    first = rows_up_to(
        np.minimum(x - (span / 2 if center else span) + slack, np.nextafter(x, -np.inf))
    )
    starts, ends = np.zeros((2, len(batch.x)), np.int64)
    starts[rows], ends[rows] = rows[first], rows[last - 1] + 1
    return starts, ends


def _refit(
    points: Batch, starts: Indices, ends: Indices, about: Floats, rows: Indices, out: layout.Moving
) -> None:
    """Send windows up the ladder of solvers, each as a series."""
    terms = out.coefficients.shape[1]
    offsets = np.concatenate([[0], np.cumsum(ends - starts)])
    taken = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)
    w = None if points.w is None else points.w[taken]
    batch = Batch(points.x[taken], points.y[taken], offsets, w, points.weighting)
    fits = fit_batch(batch, Model(terms - 1))
    out.rss[rows], out.r2[rows] = fits.rss, fits.r2
    for k in range(terms):
        found = fits.curves.derivative(k).at(about, np.arange(len(rows) + 1))
        out.coefficients[rows, k], out.stderr[rows, k] = np.divide(found, float(math.factorial(k)))
