"""From the arguments of `fit` or `rolling` to series that lie end to end."""

from __future__ import annotations

import math
import operator
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from bulkfit.errors import UsageError
from bulkfit.solvers import wrappers
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.layout import SIGMA, UNWEIGHTED, WEIGHT

_IN_CACHE = 1 << 17  # points


@dataclass(frozen=True)
class FlatSeries:
    """A `Batch` whose x may still be times."""

    x: np.ndarray
    y: Floats
    offsets: Indices
    w: Floats | None
    weighting: int
    shared_x: bool
    shape: tuple[int, ...]  # of the series: y's without its axis. Empty for a 1-D y

    def batch(self, x: Floats) -> Batch:
        """With these numbers for x: one for each of its own, or for each y."""
        shared_x = self.shared_x and len(x) == len(self.x)
        return Batch(x, self.y, self.offsets, self.w, self.weighting, shared_x)

    def by_point(self, x: np.ndarray) -> np.ndarray:
        """Repeat for each series what there is one of for each shared x."""
        return np.tile(x, len(self.offsets) - 1) if self.shared_x else x


def arrange(x: Any, y: Any, axis: int, offsets: Any, weight: Any, sigma: Any) -> FlatSeries:
    xs, ys = wrappers.unwrapped("x", x), wrappers.numbers("y", y)
    axis = _axis(axis, ys)
    length, shape = ys.shape[axis], ys.shape[:axis] + ys.shape[axis + 1 :]
    shared_x = ys.ndim > 1 and xs.shape == (length,)
    if not shared_x and (xs.ndim != ys.ndim or xs.shape[axis] != length):
        raise _mismatch(xs, ys, axis)
    try:
        xs = _flat(xs, 0) if shared_x else _flat(_spread(xs, ys), axis)
    except ValueError:
        raise _mismatch(xs, ys, axis) from None

    name, third, weighting = (
        ("weight", weight, WEIGHT) if sigma is None else ("sigma", sigma, SIGMA)
    )
    w = None
    if third is not None:
        wrappers.check_unit("sigma", sigma, "y", wrappers.unit_of(y))
        w = _flat(_weights(name, third, ys, axis), axis)
    if type(y) is not np.ndarray:
        _compare_indexes(_index(y, axis), {"x": x, name: third}, axis)
    if xs.size > length == 1 and ys.ndim == 2 and axis == 1:
        warn(
            f"y has the shape {ys.shape}, so each of its rows is a series of one point. For one "
            'series, pass df["y"] rather than df[["y"]], or give axis=0'
        )
    edges = _offsets(offsets, shape, length)
    return FlatSeries(
        xs, _flat(ys, axis), edges, w, UNWEIGHTED if w is None else weighting, shared_x, shape
    )


def _axis(axis: Any, y: Floats) -> int:
    if not y.ndim:
        raise UsageError("y is one number: give an array of them")
    try:
        return range(y.ndim)[operator.index(axis)]
    except (TypeError, IndexError):
        raise UsageError(
            f"y has the shape {y.shape}: axis must be from {-y.ndim} to {y.ndim - 1}, not {axis!r}"
        ) from None


def _mismatch(x: np.ndarray, y: Floats, axis: int) -> UsageError:
    if y.ndim == 1:
        remedy = "give two 1-D arrays of one length"
    elif x.ndim == 1 and len(x) in y.shape:
        remedy = (
            f"if x runs along axis {y.shape.index(len(x))} of y, give axis={y.shape.index(len(x))}"
        )
        remedy += ". By default a 2-D y has one series a row" * (y.ndim == 2 and axis == 1)
    else:
        remedy = f"give x the shape of y, or one value for each place along axis {axis}"
    return UsageError(f"x has the shape {x.shape} and y {y.shape}: {remedy}")


def _spread(values: np.ndarray, y: Floats) -> np.ndarray:
    return values if values.shape == y.shape else np.broadcast_to(values, y.shape)


def _flat(values: np.ndarray, axis: int) -> np.ndarray:
    series = values if axis == values.ndim - 1 else np.moveaxis(values, axis, -1)
    if series.size > _IN_CACHE and series.strides[-1] > _IN_CACHE > 16 * series.shape[-1]:
        return _transposed(series.reshape(-1, series.shape[-1])).ravel()
    flat = series.ravel()
    return flat if flat.flags.aligned else flat.copy()


def _transposed(series: np.ndarray) -> np.ndarray:
    """Points that lie far apart are read in the order of memory, and turned within the cache."""
    if series.flags.c_contiguous:
        return series
    out, step = np.empty(series.shape, series.dtype), _IN_CACHE // series.shape[1] | 1
    for first in range(0, len(series), step):
        out[first : first + step] = series[first : first + step].copy("F")
    return out


def _weights(name: str, given: Any, y: Floats, axis: int) -> Floats:
    w = wrappers.numbers(name, given)
    try:
        # Like x, a single row of weights runs along the axis.
        return _spread(w.reshape(-1, *[1] * (y.ndim - axis - 1)) if w.ndim == 1 else w, y)
    except ValueError:
        raise UsageError(f"{name} has the shape {w.shape}: give it y's, {y.shape}") from None


def _index(values: Any, axis: int) -> Any:
    """The labels that pandas or xarray have for the points, or None."""
    if hasattr(type(values), "xindexes"):
        return values.indexes.get(values.dims[min(axis, values.ndim - 1)]) if values.ndim else None
    return values.index if axis == 0 and hasattr(type(values), "iat") else None


def _compare_indexes(index: Any, others: dict[str, Any], axis: int) -> None:
    for name, other in others.items():
        if index is not None and (own := _index(other, axis)) is not None and not index.equals(own):
            warn(
                f"{name} and y have different indexes, and are paired by position. To pair them by "
                f"label, reindex {name} to that of y; to accept this, pass {name}.to_numpy()"
            )


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals["__name__"].startswith("bulkfit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _offsets(offsets: Any, shape: tuple[int, ...], length: int) -> Indices:
    if offsets is None:
        count = math.prod(shape) + 1
        return np.arange(0, count * length, length) if length else np.zeros(count, np.int64)
    if shape:
        raise UsageError(f"a {len(shape) + 1}-D y is already cut into series: leave out offsets")
    given = np.asarray(offsets)
    if given.ndim != 1 or given.dtype.kind not in "iu" or not len(given):
        raise UsageError("offsets must be a 1-D array of integers, one more than there are series")
    edges = given.astype(np.int64)
    if edges[0] != 0 or edges[-1] != length or (np.diff(edges) < 0).any():
        raise UsageError(f"offsets must start at 0, never fall, and end at len(y) = {length}")
    return edges
