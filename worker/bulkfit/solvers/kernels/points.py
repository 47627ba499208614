"""The points of eight series, side by side, and their exact map to about [-1, 1].

A short series is copied into one lane of a buffer. A long one is read where it lies, eight points
to a row, which cuts it into eight strands. From there on the two look alike.
"""

from __future__ import annotations

from math import inf, isnan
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
    Mask,
    Pointer,
    at,
    evict,
    exponent,
    fill,
    highest,
    inline,
    least,
    load,
    magnitude,
    most,
    negate,
    routine,
    scratch,
    total,
    two_to,
    where,
    with_lane,
)
from bulkfit.solvers.layout import LANES, LONGEST_IN_ONE_LANE, SIGMA, UNWEIGHTED, WEIGHT

TILE = 16  # rows
ROWS_BETWEEN_EVICTIONS = 1 << 17

new_tile = scratch(dd, TILE)
new_buffer = scratch(types.float64, 3 * LONGEST_IN_ONE_LANE * LANES)


class Batch(NamedTuple):
    """See `solvers.batch.Batch`."""

    x: Pointer
    y: Pointer
    w: Pointer
    offsets: Pointer
    shared_x: bool
    weighting: int
    anchor_x: float
    anchor_y: float
    madvise: int
    mapping: int
    mapping_length: int


class Team(NamedTuple):
    x: Pointer
    y: Pointer
    w: Pointer
    lengths: Lanes
    rows: int
    stranded: bool


class Frame(NamedTuple):
    """What the first pass learns. Each scale is 2 to the minus its exponent, so scaling is exact."""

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
    """One row of the scaled problem v ≈ g·q(t). Where no point is live, all of it is zero."""

    t: DD
    g: DD
    v: DD
    w: Lanes  # as given
    live: Mask


@routine
def assemble(batch: Batch, members: Pointer, buffer: Pointer) -> Team:
    start = batch.offsets[members[0]]
    length = batch.offsets[members[0] + 1] - start
    lengths = fill(0.0)
    if length > LONGEST_IN_ONE_LANE:
        for index in range(LANES):
            lengths = with_lane(lengths, (length + LANES - 1 - index) // LANES, index)
        x = at(batch.x, 0 if batch.shared_x else start)
        rows = (length + LANES - 1) // LANES
        return Team(x, at(batch.y, start), at(batch.w, start), lengths, rows, True)

    x = buffer
    y = at(x, LONGEST_IN_ONE_LANE * LANES)
    w = at(y, LONGEST_IN_ONE_LANE * LANES)
    rows = 0
    for index in range(LANES):
        start = batch.offsets[members[index]]
        length = batch.offsets[members[index] + 1] - start
        x_start = 0 if batch.shared_x else start
        for row in range(length):
            x[row * LANES + index] = batch.x[x_start + row]
            y[row * LANES + index] = batch.y[start + row]
        if batch.weighting != UNWEIGHTED:
            for row in range(length):
                w[row * LANES + index] = batch.w[start + row]
        lengths = with_lane(lengths, length, index)
        rows = max(rows, length)
    return Team(x, y, w, lengths, rows, False)


@inline
def bound_memory(batch: Batch, row: int) -> None:
    """Keep only the last stretch of a long series in memory, if it is mapped from a file."""
    if (row + TILE) % ROWS_BETWEEN_EVICTIONS == 0 and batch.mapping_length:
        evict(batch.madvise, batch.mapping, batch.mapping_length)


@inline
def _read(batch: Batch, team: Team, row: int) -> tuple[Lanes, Lanes, Lanes, Mask]:
    present = team.lengths > row
    x = load(at(team.x, row * LANES), present)
    y = load(at(team.y, row * LANES), present)
    live = present & (magnitude(x) < inf) & (magnitude(y) < inf)
    w = fill(1.0)
    if batch.weighting != UNWEIGHTED:
        w = load(at(team.w, row * LANES), present)
        live = live & (magnitude(w) < inf)
        if batch.weighting == WEIGHT:
            live = live & (magnitude(w) > 0.0)
    return x, y, w, live


@inline
def _exponent_above(size: Lanes) -> Lanes:
    return where(size > 0.0, most(least(exponent(size), 1022.0), -1022.0), 0.0)


@routine
def survey(batch: Batch, team: Team) -> Frame:
    n = fill(0.0)
    x_min = y_min = w_min = fill(inf)
    x_max = y_max = w_max = fill(-inf)
    for row in range(team.rows):
        bound_memory(batch, row)
        x, y, w, live = _read(batch, team, row)
        n += where(live, 1.0, 0.0)
        x_min, x_max = least(where(live, x, inf), x_min), most(where(live, x, -inf), x_max)
        y_min, y_max = least(where(live, y, inf), y_min), most(where(live, y, -inf), y_max)
        if batch.weighting != UNWEIGHTED:
            w_min, w_max = least(where(live, w, inf), w_min), most(where(live, w, -inf), w_max)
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
def _offset(live: Mask, value: Lanes, origin: Lanes, power: Lanes) -> DD:
    return scaled(two_sum(where(live, value, origin), negate(origin)), two_to(negate(power)))


@inline
def point(batch: Batch, team: Team, frame: Frame, row: int) -> Point:
    x, y, w, live = _read(batch, team, row)
    if isnan(batch.anchor_x):
        g = exact(where(live, 1.0, 0.0))
    else:
        g = _offset(live, x, fill(batch.anchor_x), frame.g_exponent)
    t = _offset(live, x, frame.centre, frame.x_exponent)
    return Point(t, g, _offset(live, y, frame.y_offset, frame.y_exponent), w, live)


@inline
def root_weight(batch: Batch, frame: Frame, it: Point) -> DD:
    """The scaled √w, at most about 2."""
    if batch.weighting == SIGMA:
        sigma = least(it.w * two_to(frame.w_exponent), 2.0**1000)
        return choose(it.live, reciprocal(exact(sigma)), exact(0.0))
    scale = two_to(negate(frame.w_exponent))
    return root(exact(where(it.live, it.w * scale * scale, 0.0)))


@routine
def load_tile(
    batch: Batch, team: Team, frame: Frame, first: int, t: Pointer, u: Pointer, z: Pointer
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
