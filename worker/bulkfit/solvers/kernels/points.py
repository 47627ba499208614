"""The points of eight series, side by side, and their exact map to about [-1, 1].

A short series is copied into one lane of a buffer. A long one is read where it lies, eight points
to a row, which cuts it into eight strands. From there on the two look alike.
"""

from __future__ import annotations

from math import inf, isnan, nan
from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.double_double import (
    DD,
    choose,
    dd,
    exact,
    mul,
    reciprocal,
    root,
    scaled,
    two_sum,
)
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    at,
    evict,
    exponent,
    fill,
    fma,
    highest,
    inline,
    least,
    load,
    magnitude,
    most,
    negate,
    routine,
    scratch,
    store,
    total,
    two_to,
    where,
    with_lane,
)
from bulkfit.solvers.layout import LANES, LONGEST_IN_ONE_LANE, SIGMA, UNWEIGHTED, WEIGHT, Points

TILE = 16  # rows
ROWS_BETWEEN_EVICTIONS = 1 << 17

# Where the buffer's columns start. The odd rows keep them from competing for the same cache lines.
Y_COLUMN = (LONGEST_IN_ONE_LANE + 21) * LANES
W_COLUMN = 2 * Y_COLUMN

new_indices = scratch(types.int64, LANES)
new_tile = scratch(dd, TILE)
new_buffer = scratch(types.float64, 3 * Y_COLUMN)


class Team(NamedTuple):
    """Rows of eight points. Those from `in_place` on lie in the buffer, padded with NaN."""

    x: Pointer
    y: Pointer
    w: Pointer
    buffer: Pointer
    in_place: int
    rows: int
    stranded: bool


class Frame(NamedTuple):
    """What the first pass learns. A scale is 2 to the minus its exponent, so scaling is exact."""

    n: Lanes
    invalid: Lanes
    x_min: Lanes
    x_max: Lanes
    y_size: Lanes
    centre: Lanes
    y_offset: Lanes
    reach: Lanes  # the greatest |t|
    x_exponent: Lanes
    y_exponent: Lanes
    g_exponent: Lanes
    w_exponent: Lanes  # of √w


class Point(NamedTuple):
    """One row of the scaled problem v ≈ g·q(t). If it is not usable, t, g and v are zero."""

    t: DD
    g: DD
    v: DD
    w: Lanes  # as given, or NaN


@routine
def _interleave(
    source: Pointer, starts: Pointer, lengths: Pointer, rows: int, target: Pointer
) -> None:
    """Copy eight stretches of a column into the lanes of `rows` rows."""
    shortest = rows
    for index in range(LANES):
        shortest = min(shortest, lengths[index])
    for row in range(shortest):
        values = fill(0.0)
        for index in range(LANES):
            values = with_lane(values, source[starts[index] + row], index)
        store(at(target, row * LANES), values)
    for row in range(shortest, rows):
        for index in range(LANES):
            target[row * LANES + index] = (
                source[starts[index] + row] if row < lengths[index] else nan
            )


@routine
def assemble(batch: Points, members: Pointer, buffer: Pointer) -> Team:
    x_starts, starts, lengths = new_indices(), new_indices(), new_indices()
    start = batch.offsets[members[0]]
    length = batch.offsets[members[0] + 1] - start
    stranded = length > LONGEST_IN_ONE_LANE
    in_place, rows = length // LANES if stranded else 0, 0
    for index in range(LANES):
        own = batch.offsets[members[index]]
        if stranded:
            x_starts[index] = in_place * LANES + index
            lengths[index] = x_starts[index] < length
        else:
            x_starts[index] = 0
            lengths[index] = batch.offsets[members[index] + 1] - own
        starts[index] = own + x_starts[index]
        rows = max(rows, lengths[index])
    _interleave(batch.x, x_starts if batch.shared_x else starts, lengths, rows, buffer)
    _interleave(batch.y, starts, lengths, rows, at(buffer, Y_COLUMN))
    if batch.weighting != UNWEIGHTED:
        _interleave(batch.w, starts, lengths, rows, at(buffer, W_COLUMN))
    x = at(batch.x, 0 if batch.shared_x else start)
    return Team(
        x, at(batch.y, start), at(batch.w, start), buffer, in_place, in_place + rows, stranded
    )


@inline
def bound_memory(batch: Points, first: int) -> None:
    """Before a tile: keep only the last stretch of a long series in memory, if a file holds it."""
    if (first + TILE) % ROWS_BETWEEN_EVICTIONS == 0 and batch.mapping_length:
        evict(batch.madvise, batch.mapping, batch.mapping_length)


@inline
def _read(batch: Points, team: Team, row: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """x, y, w, and a fourth value that is zero where the row is usable and NaN where it is not.

    That arithmetic stands in for a combination of masks, which is slow without AVX-512.
    """
    if row < team.in_place:
        x_at, y_at, w_at = at(team.x, row * LANES), at(team.y, row * LANES), at(team.w, row * LANES)
    else:
        x_at = at(team.buffer, (row - team.in_place) * LANES)
        y_at, w_at = at(x_at, Y_COLUMN), at(x_at, W_COLUMN)
    x, y, w = load(x_at), load(y_at), fill(1.0)
    gap = fma(x, 0.0, y * 0.0)
    if batch.weighting != UNWEIGHTED:
        w = load(w_at)
        gap = fma(w, 0.0, gap)
        if batch.weighting == WEIGHT:
            gap = where(magnitude(w) > 0.0, gap, nan)
    return x, y, w, gap


@inline
def _exponent_above(size: Lanes) -> Lanes:
    return where(size > 0.0, most(least(exponent(size), 1022.0), -1022.0), 0.0)


@routine
def survey(batch: Points, team: Team) -> Frame:
    n = fill(0.0)
    x_min = y_min = w_min = fill(inf)
    x_max = y_max = w_max = fill(-inf)
    for first in range(0, team.rows, TILE):
        bound_memory(batch, first)
        for row in range(first, min(first + TILE, team.rows)):
            x, y, w, gap = _read(batch, team, row)
            # `least` and `most` pass over a NaN in their first argument.
            n += most(gap + 1.0, 0.0)
            x_min, x_max = least(x + gap, x_min), most(x + gap, x_max)
            y_min, y_max = least(y + gap, y_min), most(y + gap, y_max)
            if batch.weighting != UNWEIGHTED:
                w_min, w_max = least(w + gap, w_min), most(w + gap, w_max)
    if team.stranded:
        n = total(n)
        x_min, x_max = negate(highest(negate(x_min))), highest(x_max)
        y_min, y_max = negate(highest(negate(y_min))), highest(y_max)
        w_min, w_max = negate(highest(negate(w_min))), highest(w_max)

    centre = 0.5 * x_min + 0.5 * x_max
    radius = most(x_max - centre, centre - x_min)
    x_exponent = _exponent_above(radius)
    if isnan(batch.anchor_x):
        # The y nearest to zero: a constant series becomes exactly zero, and no |y| grows.
        y_offset = most(least(y_max, 0.0), y_min)
        g_exponent = fill(0.0)
    else:
        y_offset = fill(batch.anchor_y)
        g_exponent = _exponent_above(most(x_max - batch.anchor_x, batch.anchor_x - x_min))
    if batch.weighting == SIGMA:
        invalid = w_min <= 0.0
        w_exponent = negate(_exponent_above(w_min))
    else:
        invalid = w_min < 0.0
        w_exponent = _exponent_above(root(exact(most(w_max, 0.0))).hi)
    return Frame(
        n,
        where(invalid, 1.0, 0.0),
        x_min,
        x_max,
        most(magnitude(y_min), magnitude(y_max)),
        centre,
        y_offset,
        radius * two_to(negate(x_exponent)),
        x_exponent,
        _exponent_above(most(y_max - y_offset, y_offset - y_min)),
        g_exponent,
        w_exponent,
    )


@inline
def _offset(value: Lanes, gap: Lanes, origin: Lanes, power: Lanes) -> DD:
    usable = where(gap <= 0.0, value, origin)
    return scaled(two_sum(usable, negate(origin)), two_to(negate(power)))


@inline
def point(batch: Points, team: Team, frame: Frame, row: int) -> Point:
    x, y, w, gap = _read(batch, team, row)
    if isnan(batch.anchor_x):
        g = exact(most(gap + 1.0, 0.0))
    else:
        g = _offset(x, gap, fill(batch.anchor_x), frame.g_exponent)
    t = _offset(x, gap, frame.centre, frame.x_exponent)
    return Point(t, g, _offset(y, gap, frame.y_offset, frame.y_exponent), w + gap)


@inline
def root_weight(batch: Points, frame: Frame, it: Point) -> DD:
    """The scaled √w: at most about 2, and zero for a row that is not usable."""
    if batch.weighting == SIGMA:
        sigma = least(it.w * two_to(frame.w_exponent), 2.0**1000)
        return choose(it.w > 0.0, reciprocal(exact(sigma)), exact(0.0))
    scale = two_to(negate(frame.w_exponent))
    return root(exact(most(it.w * scale * scale, 0.0)))


@routine
def load_tile(
    batch: Points, team: Team, frame: Frame, first: int, t: Pointer, u: Pointer, z: Pointer
) -> int:
    """Write the equations u·q(t) ≈ z of the next rows, weights folded in, and count them."""
    bound_memory(batch, first)
    count = min(TILE, team.rows - first)
    for row in range(count):
        it = point(batch, team, frame, first + row)
        t[row] = it.t
        if batch.weighting == UNWEIGHTED:
            u[row], z[row] = it.g, it.v
        else:
            weight = root_weight(batch, frame, it)
            u[row], z[row] = mul(weight, it.g), mul(weight, it.v)
    return count
