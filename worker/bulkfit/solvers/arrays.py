"""`bulkfit.fit`: the solvers on arrays in memory."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bulkfit.errors import UsageError
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.fits import Fits, fit_batch
from bulkfit.solvers.layout import SIGMA, UNWEIGHTED, WEIGHT
from bulkfit.spec import Model


def fit(
    x: ArrayLike,
    y: ArrayLike,
    degree: int | Literal["auto"] = 1,
    *,
    offsets: ArrayLike | None = None,
    solver: str = "auto",
    weight: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    no_intercept: bool = False,
    through: tuple[float, float] | None = None,
    robust: str | None = None,
    max_degree: int | None = None,
    threads: int = 1,
) -> Fits:
    """Fit a polynomial to each series.

    Series i is ``x[offsets[i]:offsets[i + 1]]``; without `offsets` there is one series. A 2-D `y`
    holds one series a row, and `x` is then one row for all, or has the shape of `y`.

    `weight` multiplies the squared residual, and `sigma` is the absolute uncertainty of y; either
    must broadcast to the shape of `y`. A row with a NaN, an infinity, a masked cell or a zero
    weight is dropped. A series that cannot be fitted gets a status, and stops no other.
    """
    model = Model.of(
        degree=degree,
        max_degree=max_degree,
        solver=solver,
        no_intercept=no_intercept,
        through=through,
        robust=robust,
    )
    model.check_weighting(weight=weight is not None, sigma=sigma is not None)
    if not isinstance(threads, int) or threads < 1:
        raise UsageError(f"threads must be a whole number from 1 up, not {threads!r}")
    xs, ys = _floats("x", x), _floats("y", y)
    shared_x = ys.ndim == 2 and xs.shape == ys.shape[1:]
    if ys.ndim not in (1, 2) or (xs.shape != ys.shape and not shared_x):
        raise UsageError(
            f"x has the shape {xs.shape} and y {ys.shape}: give two 1-D arrays of one length, or a "
            "2-D y with one series a row (the transpose of what numpy.polyfit takes)"
        )
    name, third, weighting = (
        ("weight", weight, WEIGHT) if sigma is None else ("sigma", sigma, SIGMA)
    )
    w = None
    if third is not None:
        w = _floats(name, third)
        try:
            w = np.ascontiguousarray(np.broadcast_to(w, ys.shape)).ravel()
        except ValueError:
            raise UsageError(f"{name} has the shape {w.shape}: give it y's, {ys.shape}") from None
    batch = Batch(
        xs.ravel(),
        ys.ravel(),
        _offsets(offsets, ys),
        w,
        UNWEIGHTED if w is None else weighting,
        shared_x,
    )
    return fit_batch(batch, model, threads)


def _floats(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "mM":
            raise UsageError(
                f"{name} holds times, whose unit would be hidden: pass numbers such as "
                "(t - t[0]) / numpy.timedelta64(1, 'D'), or submit the table through bulkfit.Client"
            )
        if array.dtype.kind == "c":
            raise UsageError(f"{name} is complex: fit its real and imaginary parts one by one")
        array = array.astype(np.float64, copy=False)
    except UsageError:
        raise
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} must be an array of numbers: {error}") from None
    if isinstance(array, np.ma.MaskedArray):
        array = array.filled(np.nan)
    return np.require(array, requirements=["C", "A", "E"])


def _offsets(offsets: ArrayLike | None, y: Floats) -> Indices:
    if offsets is None:
        rows, length = np.atleast_2d(y).shape
        return np.arange(rows + 1) * int(length)
    if y.ndim == 2:
        raise UsageError("a 2-D y already has one series a row: leave out offsets")
    given = np.asarray(offsets)
    if given.ndim != 1 or given.dtype.kind not in "iu" or not len(given):
        raise UsageError("offsets must be a 1-D array of integers, one more than there are series")
    edges = given.astype(np.int64)
    if edges[0] != 0 or edges[-1] != len(y) or (np.diff(edges) < 0).any():
        raise UsageError(f"offsets must start at 0, never fall, and end at len(y) = {len(y)}")
    return edges
