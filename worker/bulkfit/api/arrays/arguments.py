"""Check the array arguments of `fit` and `rolling`, and lay their series end to end.

The solvers take flat arrays, with offsets that say where each series starts.
"""

from __future__ import annotations

import math
import operator
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from bulkfit.errors import UsageError
from bulkfit.solvers import array_conversion
from bulkfit.solvers.batch import Batch, Floats, Indices
from bulkfit.solvers.layout import SIGMA, UNWEIGHTED, WEIGHT

# About how many points fit in the processor's cache.
_CACHE_POINTS = 1 << 17
# Transposing in blocks is worth it only if a block holds more than this many series.
_MIN_SERIES_PER_BLOCK = 16


@dataclass(frozen=True)
class FlatSeries:
    """Series that lie end to end. Unlike in a solver's `Batch`, x may still be times."""

    x: np.ndarray
    y: Floats
    offsets: Indices  # series i is y[offsets[i]:offsets[i + 1]]
    w: Floats | None  # a weight or a sigma for each y
    weighting: int  # what `w` holds: UNWEIGHTED, WEIGHT or SIGMA
    shared_x: bool  # whether x is a single row that all series share
    shape: tuple[int, ...]  # the original shape of y without its axis; empty for a 1-D y

    def to_batch(self, x: Floats) -> Batch:
        """Return a `Batch` with these numbers as x: one for each `self.x`, or one for each y."""
        shared_x = self.shared_x and len(x) == len(self.x)
        return Batch(x, self.y, self.offsets, self.w, self.weighting, shared_x)

    def expand_shared(self, values: np.ndarray) -> np.ndarray:
        """Turn one value for each x into one for each y, by repeating them if x is shared."""
        return np.tile(values, len(self.offsets) - 1) if self.shared_x else values


def flatten_series(x: Any, y: Any, axis: int, offsets: Any, weight: Any, sigma: Any) -> FlatSeries:
    """Check the arguments that `fit` documents under these names, and flatten them."""
    xs, ys = array_conversion.to_array("x", x), array_conversion.to_floats("y", y)
    axis = _normalize_axis(axis, ys)
    length, shape = ys.shape[axis], ys.shape[:axis] + ys.shape[axis + 1 :]
    shared_x = ys.ndim > 1 and xs.shape == (length,)
    if not shared_x and (xs.ndim != ys.ndim or xs.shape[axis] != length):
        raise _shape_error(xs, ys, axis)
    try:
        xs = _flatten(xs, 0) if shared_x else _flatten(_broadcast_like(xs, ys), axis)
    except ValueError:
        raise _shape_error(xs, ys, axis) from None

    w_name, w_argument = ("weight", weight) if sigma is None else ("sigma", sigma)
    w, weighting = None, UNWEIGHTED
    if w_argument is not None:
        array_conversion.check_unit("sigma", sigma, "y", array_conversion.get_unit(y))
        w = _flatten(_broadcast_weights(w_name, w_argument, ys, axis), axis)
        weighting = WEIGHT if sigma is None else SIGMA

    if type(y) is not np.ndarray:
        _warn_if_indexes_differ(y, {"x": x, w_name: w_argument}, axis)
    if length == 1 and xs.size > 1 and ys.ndim == 2 and axis == 1:
        warn_caller(
            f"y has the shape {ys.shape}, so each of its rows is a series of one point. For one "
            'series, pass df["y"] rather than df[["y"]], or give axis=0'
        )
    offsets = _resolve_offsets(offsets, shape, length)
    return FlatSeries(xs, _flatten(ys, axis), offsets, w, weighting, shared_x, shape)


def warn_caller(message: str) -> None:
    """Issue a warning that points at the first caller outside bulkfit."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals["__name__"].startswith("bulkfit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _normalize_axis(axis: Any, y: Floats) -> int:
    """Return the axis as a non-negative index into the dimensions of y."""
    if not y.ndim:
        raise UsageError("y is one number: give an array of them")
    try:
        return range(y.ndim)[operator.index(axis)]
    except (TypeError, IndexError):
        raise UsageError(
            f"y has the shape {y.shape}: axis must be from {-y.ndim} to {y.ndim - 1}, not {axis!r}"
        ) from None


def _shape_error(x: np.ndarray, y: Floats, axis: int) -> UsageError:
    """Build the error for an x whose shape does not suit y, with the likeliest remedy."""
    if y.ndim == 1:
        remedy = "give two 1-D arrays of one length"
    elif x.ndim == 1 and len(x) in y.shape:
        likely_axis = y.shape.index(len(x))
        remedy = f"if x runs along axis {likely_axis} of y, give axis={likely_axis}"
        if y.ndim == 2 and axis == 1:
            remedy += ". By default a 2-D y has one series a row"
    else:
        remedy = f"give x the shape of y, or one value for each place along axis {axis}"
    return UsageError(f"x has the shape {x.shape} and y {y.shape}: {remedy}")


def _broadcast_like(values: np.ndarray, y: Floats) -> np.ndarray:
    """Broadcast values to the shape of y, skipping numpy's overhead if they already have it."""
    return values if values.shape == y.shape else np.broadcast_to(values, y.shape)


def _flatten(values: np.ndarray, axis: int) -> np.ndarray:
    """Return an aligned 1-D array in which the series along `axis` follow one another."""
    series = values if axis == values.ndim - 1 else np.moveaxis(values, axis, -1)
    if (
        series.size > _CACHE_POINTS
        and series.strides[-1] > _CACHE_POINTS
        and series.shape[-1] * _MIN_SERIES_PER_BLOCK < _CACHE_POINTS
    ):
        return _transpose_in_blocks(series.reshape(-1, series.shape[-1])).ravel()
    flat = series.ravel()
    return flat if flat.flags.aligned else flat.copy()


def _transpose_in_blocks(series: np.ndarray) -> np.ndarray:
    """Return a C-ordered copy of an array with one series a row, whose points lie far apart.

    A plain copy would miss the cache at every point. Here each block of series is first read in
    memory order, and then transposed while it is in the cache.
    """
    if series.flags.c_contiguous:
        return series
    result = np.empty(series.shape, series.dtype)
    # The count is made odd, since a stride that is a power of two makes cache lines collide.
    block_rows = _CACHE_POINTS // series.shape[1] | 1
    for first in range(0, len(series), block_rows):
        result[first : first + block_rows] = series[first : first + block_rows].copy("F")
    return result


def _broadcast_weights(name: str, argument: Any, y: Floats, axis: int) -> Floats:
    """Return the weights or sigmas in the shape of y. Like x, a 1-D array runs along the axis."""
    w = array_conversion.to_floats(name, argument)
    later_axes = (1,) * (y.ndim - axis - 1)
    try:
        return _broadcast_like(w.reshape(-1, *later_axes) if w.ndim == 1 else w, y)
    except ValueError:
        raise UsageError(f"{name} has the shape {w.shape}: give it y's, {y.shape}") from None


def _get_index(values: Any, axis: int) -> Any:
    """Return the index that an xarray or pandas object has along the axis, or else None."""
    if hasattr(type(values), "xindexes"):  # xarray
        return values.indexes.get(values.dims[min(axis, values.ndim - 1)]) if values.ndim else None
    is_pandas = hasattr(type(values), "iat")
    return values.index if is_pandas and axis == 0 else None


def _warn_if_indexes_differ(y: Any, arguments: dict[str, Any], axis: int) -> None:
    """Warn of each argument whose index differs from that of y, as they are paired by position."""
    y_index = _get_index(y, axis)
    if y_index is None:
        return
    for name, argument in arguments.items():
        index = _get_index(argument, axis)
        if index is not None and not y_index.equals(index):
            warn_caller(
                f"{name} and y have different indexes, and are paired by position. To pair them by "
                f"label, reindex {name} to that of y; to accept this, pass {name}.to_numpy()"
            )


def _resolve_offsets(offsets: Any, shape: tuple[int, ...], length: int) -> Indices:
    """Check the user's offsets, or make those of `shape` series with `length` points each."""
    if offsets is None:
        count = math.prod(shape) + 1
        return np.arange(0, count * length, length) if length else np.zeros(count, np.int64)
    if shape:
        raise UsageError(f"a {len(shape) + 1}-D y is already cut into series: leave out offsets")
    array = np.asarray(offsets)
    if array.ndim != 1 or array.dtype.kind not in "iu" or not len(array):
        raise UsageError("offsets must be a 1-D array of integers, one more than there are series")
    edges = array.astype(np.int64)
    if edges[0] != 0 or edges[-1] != length or (np.diff(edges) < 0).any():
        raise UsageError(f"offsets must start at 0, never fall, and end at len(y) = {length}")
    return edges
