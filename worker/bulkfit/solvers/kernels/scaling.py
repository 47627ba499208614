"""Map a lane group's points to about [-1, 1], and hand them to a solver one tile at a time.

A lane group is eight short series, one in each SIMD lane, or one long series that is "striped"
across all the lanes. A tile is up to TILE_ROWS consecutive rows of a group. See `lane_groups`.

A solver finds the polynomial q, with p coefficients c, that best satisfies √w·g·q(t) ≈ √w·v, where

    t = (x − centre) / 2^x_exponent
    v = (y − y_offset) / 2^y_exponent
    g = 1, or (x − anchor_x) / 2^g_exponent for a fit through a fixed point

t, v and g are exact: each difference is kept as a double-double, and each divisor is a power of
two. √w is scaled too: it is √weight / 2^w_exponent, or (1/sigma) / 2^w_exponent.

The solvers write u = √w·g and z = √w·v. Column k of their design matrix C is u·tᵏ, and z is the
right-hand side.
"""

from __future__ import annotations

from math import isnan
from typing import NamedTuple

from bulkfit.solvers.kernels.double_double import (
    DD,
    dd_sqrt,
    dd_type,
    dd_where,
    dds_at,
    mul,
    mul_power_of_two,
    reciprocal,
    to_dd,
    two_sum,
)
from bulkfit.solvers.kernels.extent import Extent
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lane_groups import TILE_ROWS, LaneGroup, limit_memory, read_row
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    absolute,
    broadcast,
    exp2,
    get_exponent,
    maximum,
    minimum,
    negate,
    where,
)
from bulkfit.solvers.kernels.memory import Pointer, scratch
from bulkfit.solvers.layout import MAX_SHORT_LENGTH, SIGMA, UNWEIGHTED, BatchView

# The nine spare rows keep the columns from lying a power of two apart, where they would compete for
# the same cache lines.
COLUMN_ROWS = MAX_SHORT_LENGTH + 9

new_tile = scratch(dd_type, TILE_ROWS)
new_columns = scratch(dd_type, 4 * COLUMN_ROWS)


class Scaling(NamedTuple):
    """How the series in each lane is scaled, and the ranges from which that was chosen."""

    n: Lanes  # usable points
    invalid_weight: Lanes  # 1 if a weight is negative or a sigma is not positive, else 0
    x_min: Lanes
    x_max: Lanes
    y_size: Lanes  # max|y|
    centre: Lanes  # subtracted from x
    y_offset: Lanes  # subtracted from y
    t_max: Lanes  # max|t|
    # t is divided by 2^x_exponent, v by 2^y_exponent, g by 2^g_exponent and √w by 2^w_exponent.
    x_exponent: Lanes
    y_exponent: Lanes
    g_exponent: Lanes
    w_exponent: Lanes


class Problem(NamedTuple):
    """The least-squares problems of one lane group. A solver reads them with `load_tile`."""

    batch: BatchView
    group: LaneGroup
    scaling: Scaling
    columns: Pointer  # t, g, v and √w: all rows of short series, or one tile of a striped series
    # Whether only y differs from the previous group. If so, all that was computed from x is still
    # in place, and is bit for bit what this group would compute.
    reuses_x: bool


class Tile(NamedTuple):
    """Consecutive rows of the scaled problem. For an unusable point, t, g, v and √w are zero."""

    rows: int
    t: Pointer
    g: Pointer
    v: Pointer
    root_w: Pointer  # at most about 2; not written where there are no weights


@inline
def _find_exponent(size: Lanes) -> Lanes:
    """Return the least e with size < 2ᵉ, limited to ±1022. For a size of zero, return 0."""
    return where(size > 0.0, maximum(minimum(get_exponent(size), 1022.0), -1022.0), 0.0)


@routine
def choose_scaling(batch: BatchView, extent: Extent) -> Scaling:
    """Choose the offsets and powers of two that map points of this extent to about [-1, 1]."""
    n, x_min, x_max, y_min, y_max, w_min, w_max = extent
    centre = 0.5 * x_min + 0.5 * x_max
    radius = maximum(x_max - centre, centre - x_min)
    x_exponent = _find_exponent(radius)
    if isnan(batch.anchor_x):
        # Take the value in y's range that is nearest to zero. A constant series then becomes
        # exactly zero, and no |y| grows.
        y_offset = maximum(minimum(y_max, 0.0), y_min)
        g_exponent = broadcast(0.0)
    else:
        y_offset = broadcast(batch.anchor_y)
        g_exponent = _find_exponent(maximum(x_max - batch.anchor_x, batch.anchor_x - x_min))
    invalid_weight = w_exponent = broadcast(0.0)
    if batch.weighting == SIGMA:  # w holds sigmas, so w_min gives the greatest weight
        invalid_weight = where(w_min <= 0.0, 1.0, 0.0)
        w_exponent = negate(_find_exponent(w_min))
    elif batch.weighting != UNWEIGHTED:
        invalid_weight = where(w_min < 0.0, 1.0, 0.0)
        w_exponent = _find_exponent(dd_sqrt(to_dd(maximum(w_max, 0.0))).hi)
    return Scaling(
        n,
        invalid_weight,
        x_min,
        x_max,
        maximum(absolute(y_min), absolute(y_max)),
        centre,
        y_offset,
        radius * exp2(negate(x_exponent)),
        x_exponent,
        _find_exponent(maximum(y_max - y_offset, y_offset - y_min)),
        g_exponent,
        w_exponent,
    )


@inline
def _shift_and_scale(value: Lanes, origin: Lanes, power: Lanes) -> DD:
    """Return (value − origin) / 2^power, exactly."""
    return mul_power_of_two(two_sum(value, negate(origin)), exp2(negate(power)))


@inline
def _compute_root_weight(batch: BatchView, scaling: Scaling, w: Lanes) -> DD:
    """Return the scaled √w for a weight or a sigma. It is zero for a NaN or an invalid value."""
    if batch.weighting == SIGMA:
        sigma = minimum(w * exp2(scaling.w_exponent), 2.0**1000)
        return dd_where(w > 0.0, reciprocal(to_dd(sigma)), to_dd(0.0))
    scale = exp2(negate(scaling.w_exponent))
    return dd_sqrt(to_dd(maximum(w * scale * scale, 0.0)))


@inline
def _view_tile(columns: Pointer, rows: int) -> Tile:
    """Return the tile whose first t is at `columns`. Nothing is copied."""
    g, v = dds_at(columns, COLUMN_ROWS), dds_at(columns, 2 * COLUMN_ROWS)
    return Tile(rows, columns, g, v, dds_at(columns, 3 * COLUMN_ROWS))


@routine
def scale_rows(problem: Problem, first: int, rows: int) -> None:
    """Scale `rows` rows of the group, from `first` on, and write them to the top of its columns."""
    batch, group, scaling = problem.batch, problem.group, problem.scaling
    out = _view_tile(problem.columns, rows)
    if problem.reuses_x and not group.is_striped:  # t and g are still in place
        # Short series are scaled in one call, so `first` is 0 here.
        for row in range(rows):
            out.v[row] = _shift_and_scale(
                read_row(batch, group, row)[1], scaling.y_offset, scaling.y_exponent
            )
        return
    for row in range(rows):
        # `gap` is 0 for a usable point and NaN for any other, so `gap <= 0.0` means usable.
        x, y, _, gap = read_row(batch, group, first + row)
        out.t[row] = _shift_and_scale(
            where(gap <= 0.0, x, scaling.centre), scaling.centre, scaling.x_exponent
        )
        out.v[row] = _shift_and_scale(
            where(gap <= 0.0, y, scaling.y_offset), scaling.y_offset, scaling.y_exponent
        )
        out.g[row] = to_dd(where(gap <= 0.0, 1.0, 0.0))
    if not isnan(batch.anchor_x):
        anchor = broadcast(batch.anchor_x)
        for row in range(rows):
            x, _, _, gap = read_row(batch, group, first + row)
            out.g[row] = _shift_and_scale(where(gap <= 0.0, x, anchor), anchor, scaling.g_exponent)
    if batch.weighting != UNWEIGHTED:
        for row in range(rows):
            _, _, w, gap = read_row(batch, group, first + row)
            out.root_w[row] = _compute_root_weight(batch, scaling, w + gap)


@inline
def load_tile(problem: Problem, first: int) -> Tile:
    """Return up to TILE_ROWS scaled rows, from `first` on.

    Short series were scaled once, for all passes. A striped series is scaled here, so its tile
    lasts only until the next call.
    """
    rows = min(TILE_ROWS, problem.group.rows - first)
    if not problem.group.is_striped:
        return _view_tile(dds_at(problem.columns, first), rows)
    limit_memory(problem.batch, first)  # now and then, releases the pages of a mapped file
    scale_rows(problem, first, rows)
    return _view_tile(problem.columns, rows)


@inline
def apply_weights(problem: Problem, tile: Tile, values: Pointer, spare: Pointer) -> Pointer:
    """Return √w·values for a tile, written to `spare`. Without weights, return `values` itself."""
    if problem.batch.weighting == UNWEIGHTED:
        return values
    for row in range(tile.rows):
        spare[row] = mul(tile.root_w[row], values[row])
    return spare
