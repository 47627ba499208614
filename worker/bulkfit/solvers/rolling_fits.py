"""Rolling fits: a polynomial for the window at each point, expanded about that point's own x.

This module finds the windows, and `kernels.moving_window` fits them from running sums. A window for
which that is not accurate enough is fitted again as an ordinary series.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bulkfit.solvers import layout, native
from bulkfit.solvers.batch import BLOCK_ROWS, Batch, Floats, Indices
from bulkfit.solvers.batch_fits import fit_batch
from bulkfit.spec import Model
from bulkfit.spec.window import Window

# A window whose error bound is above this is fitted again, as a series of its own.
TOLERANCE = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class RollingFits:
    """The fit of each point's window, a row for each point. Without a fit, all but `n` are NaN."""

    coefficients: Floats
    stderr: Floats
    n: Indices
    rss: Floats
    r2: Floats


def find_first_descent(batch: Batch) -> int | None:
    """Return the first row whose x is below an earlier x of its series, or None."""
    rows = np.flatnonzero(np.isfinite(batch.x))
    descents = np.flatnonzero(np.diff(batch.x[rows]) < 0)
    series_before = np.searchsorted(batch.offsets, rows[descents], "right")
    series_after = np.searchsorted(batch.offsets, rows[descents + 1], "right")
    return _get_first(rows[descents[series_before == series_after] + 1])


def find_first_invalid_weight(batch: Batch) -> int | None:
    """Return the first row with x and y whose weight is negative or sigma not positive, or None."""
    if batch.w is None:
        return None
    invalid = batch.w <= 0 if batch.weighting == layout.SIGMA else batch.w < 0
    return _get_first(np.flatnonzero(invalid & np.isfinite(batch.x + batch.y)))


def _get_first(rows: Indices) -> int | None:
    """Return the first of some rows, or None if there are none."""
    return int(rows[0]) if len(rows) else None


def fit_windows(batch: Batch, window: Window, span: float | None) -> RollingFits:
    """Fit the window at each row of a batch.

    x must ascend within each series, and the weights must be valid. `span` is the window's width in
    the unit of x, or None for a window of `window.rows` rows.
    """
    assert not batch.shared_x
    terms, has_x = window.degree + 1, np.isfinite(batch.x)
    usable = has_x & np.isfinite(batch.y)
    if batch.w is not None:
        usable &= np.isfinite(batch.w) & (batch.w != 0)
    if span is None:
        starts, ends = _find_windows_by_rows(batch, window)
    else:
        starts, ends = _find_windows_by_span(batch, span, window.center)

    # The kernel takes only usable points. From here on, `starts` and `ends` count only those.
    x, y, w = batch.x, batch.y, batch.w
    if not usable.all():
        before = np.concatenate([[0], usable.cumsum()])
        starts, ends = before[starts], before[ends]
        x, y, w = x[usable], y[usable], None if w is None else w[usable]
    points = Batch(x, y, np.array([0, len(x)]), w, batch.weighting)
    n = np.where(has_x, ends - starts, 0)
    # A window gets a fit if it has enough points, and enough distinct x.
    rows = np.flatnonzero(n >= window.required_points)
    rows = rows[_count_changes(x, starts[rows], ends[rows]) >= window.degree]

    out = layout.WindowTables(*np.full((2, len(n), terms), np.nan), *np.full((3, len(n)), np.nan))
    if len(rows):
        windows = layout.WindowRanges(len(rows), starts[rows], ends[rows], rows, batch.x)
        left_tiles = np.empty(6 * terms * (n.max() + layout.LANES))  # 3p sums of two words
        native.call("moving_window", points.to_view(), terms, windows, left_tiles, out)
        inaccurate = rows[~(out.error_bound[rows] <= TOLERANCE)]
        if len(inaccurate):
            # A bound of NaN means that the fit is exact, provided that y is constant.
            is_constant = _count_changes(y, starts[inaccurate], ends[inaccurate]) == 0
            inaccurate = inaccurate[~(is_constant & np.isnan(out.error_bound[inaccurate]))]
        if len(inaccurate):
            # Refitting copies each window's points, so take about one block of rows at a time.
            part_count = min(len(inaccurate), 1 + n[inaccurate].sum() // BLOCK_ROWS)
            for part in np.array_split(inaccurate, part_count):
                _refit(points, starts[part], ends[part], batch.x[part], part, out)
    return RollingFits(out.coefficients, out.stderr, n, out.rss, out.r2)


def _count_changes(values: Floats, starts: Indices, ends: Indices) -> Indices:
    """Count how often a value differs from the one before it, in each ``values[start:end]``."""
    cumulative = np.concatenate([[0], np.cumsum(values[1:] != values[:-1])])
    changes: Indices = cumulative[ends - 1] - cumulative[starts]
    return changes


def _find_windows_by_rows(batch: Batch, window: Window) -> tuple[Indices, Indices]:
    """Return the start and end row of each row's window, for windows of a number of rows."""
    assert window.rows is not None
    lengths = np.diff(batch.offsets)
    rows_ahead = (window.rows - 1) // 2 if window.center else 0
    ends = np.arange(len(batch.x)) + (1 + rows_ahead)
    return (
        np.maximum(ends - window.rows, np.repeat(batch.offsets[:-1], lengths)),
        np.minimum(ends, np.repeat(batch.offsets[1:], lengths)),
    )


def _find_windows_by_span(batch: Batch, span: float, center: bool) -> tuple[Indices, Indices]:
    """Return the start and end row of each row's window, for windows of a width in x.

    A window includes its upper edge but not its lower one. A row with no x gets an empty window.
    """
    rows = np.flatnonzero(np.isfinite(batch.x))
    x, series = batch.x[rows], np.searchsorted(batch.offsets, rows, "right")

    def make_keys(values: Floats) -> np.ndarray:
        """Return keys that sort by series and then by value.

        NumPy orders complex numbers by their real part and then by their imaginary part.
        """
        return values if len(batch) == 1 else np.column_stack([series, values]).view(complex)[:, 0]

    def count_rows_up_to(limits: Floats) -> Indices:
        """Return, for each row, the position after the last x of its series within its limit."""
        return np.maximum.accumulate(np.searchsorted(make_keys(x), make_keys(limits), "right"))

    # A point within the rounding of x from an edge counts as on the edge. So the window
    # (0.4 − 0.3, 0.4] does not hold 0.1, however the subtraction is rounded.
    slack = 2.0**-52 * (abs(x) + span)
    last = count_rows_up_to(x + span / 2 + slack if center else x)
    first = count_rows_up_to(
        np.minimum(x - (span / 2 if center else span) + slack, np.nextafter(x, -np.inf))
    )
    starts, ends = np.zeros((2, len(batch.x)), np.int64)
    starts[rows], ends[rows] = rows[first], rows[last - 1] + 1
    return starts, ends


def _refit(
    points: Batch,
    starts: Indices,
    ends: Indices,
    about: Floats,
    rows: Indices,
    out: layout.WindowTables,
) -> None:
    """Fit each window as an ordinary series, and overwrite its row of `out`."""
    terms = out.coefficients.shape[1]
    offsets = np.concatenate([[0], np.cumsum(ends - starts)])
    point_rows = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)
    w = None if points.w is None else points.w[point_rows]
    batch = Batch(points.x[point_rows], points.y[point_rows], offsets, w, points.weighting)
    fits = fit_batch(batch, Model(terms - 1))
    out.rss[rows], out.r2[rows] = fits.rss, fits.r2
    for k in range(terms):
        # By Taylor's theorem, coefficient k about a point is derivative k there, divided by k!.
        values, errors = fits.curves.derivative(k).at(about, np.arange(len(rows) + 1))
        factorial = float(math.factorial(k))
        out.coefficients[rows, k], out.stderr[rows, k] = values / factorial, errors / factorial
