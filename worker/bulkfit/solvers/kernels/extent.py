"""The first pass of a fit: count the usable points, and find the range of x, y and w.

`scaling` uses these ranges to map the points to about [-1, 1].
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lane_groups import TILE_ROWS, LaneGroup, limit_memory, read_row
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    all_lanes,
    broadcast,
    max_of_lanes,
    maximum,
    minimum,
    negate,
    sum_lanes,
    where,
)
from bulkfit.solvers.layout import UNWEIGHTED, BatchView


class Extent(NamedTuple):
    """The number of usable points of each lane's series, and their least and greatest values."""

    n: Lanes
    x_min: Lanes
    x_max: Lanes
    y_min: Lanes
    y_max: Lanes
    w_min: Lanes
    w_max: Lanes


@inline
def empty_extent() -> Extent:
    """Return the extent of no points."""
    return Extent(
        broadcast(0.0),
        broadcast(inf),
        broadcast(-inf),
        broadcast(inf),
        broadcast(-inf),
        broadcast(inf),
        broadcast(-inf),
    )


@inline
def _merge_range(group: LaneGroup, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes]:
    """Return the range of each lane's whole series, from the range of that lane's points."""
    return (
        (negate(max_of_lanes(negate(low))), max_of_lanes(high)) if group.is_striped else (low, high)
    )


@routine
def find_extent(batch: BatchView, group: LaneGroup) -> Extent:
    """Return the extent of each series in a group."""
    n, x_min, x_max, y_min, y_max, w_min, w_max = empty_extent()
    for first in range(0, group.rows, TILE_ROWS):
        limit_memory(batch, first)
        for row in range(first, min(first + TILE_ROWS, group.rows)):
            x, y, w, gap = read_row(batch, group, row)
            # `gap` is 0 for a usable point, and NaN for any other.
            # `minimum` and `maximum` ignore a NaN in their first argument.
            n += maximum(gap + 1.0, 0.0)
            x_min, x_max = minimum(x + gap, x_min), maximum(x + gap, x_max)
            y_min, y_max = minimum(y + gap, y_min), maximum(y + gap, y_max)
            if batch.weighting != UNWEIGHTED:
                w_min, w_max = minimum(w + gap, w_min), maximum(w + gap, w_max)
    x_min, x_max = _merge_range(group, x_min, x_max)
    y_min, y_max = _merge_range(group, y_min, y_max)
    w_min, w_max = _merge_range(group, w_min, w_max)
    return Extent(sum_lanes(n) if group.is_striped else n, x_min, x_max, y_min, y_max, w_min, w_max)


@routine
def find_y_extent(batch: BatchView, group: LaneGroup, previous: Extent) -> Extent:
    """Return a group's extent, taking all but the range of y from the previous group's.

    The previous group must satisfy `has_all_shared_x`. If this one has an unusable y, its n is NaN,
    and the caller must use `find_extent` instead.
    """
    gaps, y_min, y_max = broadcast(0.0), broadcast(inf), broadcast(-inf)
    for first in range(0, group.rows, TILE_ROWS):
        limit_memory(batch, first)
        for row in range(first, min(first + TILE_ROWS, group.rows)):
            x, y, _, _ = read_row(batch, group, row)
            # A long series' last row is padded with NaN, in x too. That padding is no gap.
            gaps += y * 0.0 if row < group.rows - 1 else where(x < inf, y * 0.0, 0.0)
            y_min, y_max = minimum(y, y_min), maximum(y, y_max)
    y_min, y_max = _merge_range(group, y_min, y_max)
    return Extent(
        previous.n + gaps,
        previous.x_min,
        previous.x_max,
        y_min,
        y_max,
        previous.w_min,
        previous.w_max,
    )


@inline
def has_all_shared_x(batch: BatchView, extent: Extent) -> bool:
    """Return whether every series of a group uses all of a shared x, without weights.

    Such series have the same design matrix.
    """
    if not batch.shared_x or batch.weighting != UNWEIGHTED:
        return False
    return bool(all_lanes(extent.n > max(batch.offsets[1] - 1, 0)))
