"""A team's points, mapped exactly to about [-1, 1]: the weighted equations √w·g·q(t) ≈ √w·v."""

from __future__ import annotations

from math import inf, isnan
from typing import NamedTuple

from bulkfit.solvers.kernels.double_double import (
    DD,
    choose,
    dd,
    dds_at,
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
    everywhere,
    exponent,
    fill,
    highest,
    inline,
    least,
    magnitude,
    most,
    negate,
    routine,
    scratch,
    total,
    two_to,
    where,
)
from bulkfit.solvers.kernels.teams import TILE, Team, bound_memory, read
from bulkfit.solvers.layout import LONGEST_IN_ONE_LANE, SIGMA, UNWEIGHTED, Points

COLUMN = LONGEST_IN_ONE_LANE + 9  # with odd rows, as in a team's buffer

new_tile = scratch(dd, TILE)
new_columns = scratch(dd, 4 * COLUMN)


class Extent(NamedTuple):
    """Of the usable points."""

    n: Lanes
    x_min: Lanes
    x_max: Lanes
    y_min: Lanes
    y_max: Lanes
    w_min: Lanes
    w_max: Lanes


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


class Problem(NamedTuple):
    """All that a solver needs of a team."""

    batch: Points
    team: Team
    frame: Frame
    columns: Pointer  # the scaled points of short series, or one tile of those of a long one
    # Only y differs from the team before. What follows from x is still in place, bit for bit.
    repeats: bool


class Tile(NamedTuple):
    """Some rows of the scaled problem. Where one is not usable, t, g, v and √w are zero."""

    rows: int
    t: Pointer
    g: Pointer
    v: Pointer
    root_w: Pointer  # at most about 2; not written where there are no weights


@inline
def no_extent() -> Extent:
    return Extent(fill(0.0), fill(inf), fill(-inf), fill(inf), fill(-inf), fill(inf), fill(-inf))


@inline
def _across(team: Team, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes]:
    return (negate(highest(negate(low))), highest(high)) if team.stranded else (low, high)


@routine
def survey(batch: Points, team: Team) -> Extent:
    n, x_min, x_max, y_min, y_max, w_min, w_max = no_extent()
    for first in range(0, team.rows, TILE):
        bound_memory(batch, first)
        for row in range(first, min(first + TILE, team.rows)):
            x, y, w, gap = read(batch, team, row)
            # `least` and `most` pass over a NaN in their first argument.
            n += most(gap + 1.0, 0.0)
            x_min, x_max = least(x + gap, x_min), most(x + gap, x_max)
            y_min, y_max = least(y + gap, y_min), most(y + gap, y_max)
            if batch.weighting != UNWEIGHTED:
                w_min, w_max = least(w + gap, w_min), most(w + gap, w_max)
    x_min, x_max = _across(team, x_min, x_max)
    y_min, y_max = _across(team, y_min, y_max)
    w_min, w_max = _across(team, w_min, w_max)
    return Extent(total(n) if team.stranded else n, x_min, x_max, y_min, y_max, w_min, w_max)


@routine
def survey_y(batch: Points, team: Team, before: Extent) -> Extent:
    """The extent of a team that follows a complete one, unless it has a gap: then n is NaN."""
    gaps, y_min, y_max = fill(0.0), fill(inf), fill(-inf)
    for first in range(0, team.rows, TILE):
        bound_memory(batch, first)
        for row in range(first, min(first + TILE, team.rows)):
            x, y, _, _ = read(batch, team, row)
            # The x of a long series' last row is NaN beyond its end.
            gaps += y * 0.0 if row < team.rows - 1 else where(x < inf, y * 0.0, 0.0)
            y_min, y_max = least(y, y_min), most(y, y_max)
    y_min, y_max = _across(team, y_min, y_max)
    return Extent(
        before.n + gaps, before.x_min, before.x_max, y_min, y_max, before.w_min, before.w_max
    )


@inline
def is_complete(batch: Points, extent: Extent) -> bool:
    """Has every member all of a shared x, unweighted? Then they have one design matrix."""
    if not batch.shared_x or batch.weighting != UNWEIGHTED:
        return False
    return bool(everywhere(extent.n > max(batch.offsets[1] - 1, 0)))


@inline
def _exponent_above(size: Lanes) -> Lanes:
    return where(size > 0.0, most(least(exponent(size), 1022.0), -1022.0), 0.0)


@routine
def frame_of(batch: Points, extent: Extent) -> Frame:
    n, x_min, x_max, y_min, y_max, w_min, w_max = extent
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
    invalid = w_exponent = fill(0.0)
    if batch.weighting == SIGMA:
        invalid = where(w_min <= 0.0, 1.0, 0.0)
        w_exponent = negate(_exponent_above(w_min))
    elif batch.weighting != UNWEIGHTED:
        invalid = where(w_min < 0.0, 1.0, 0.0)
        w_exponent = _exponent_above(root(exact(most(w_max, 0.0))).hi)
    return Frame(
        n,
        invalid,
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
def _offset(value: Lanes, origin: Lanes, power: Lanes) -> DD:
    return scaled(two_sum(value, negate(origin)), two_to(negate(power)))


@inline
def _root_weight(batch: Points, frame: Frame, w: Lanes) -> DD:
    if batch.weighting == SIGMA:
        sigma = least(w * two_to(frame.w_exponent), 2.0**1000)
        return choose(w > 0.0, reciprocal(exact(sigma)), exact(0.0))
    scale = two_to(negate(frame.w_exponent))
    return root(exact(most(w * scale * scale, 0.0)))


@inline
def _rows_at(columns: Pointer, rows: int) -> Tile:
    g, v = dds_at(columns, COLUMN), dds_at(columns, 2 * COLUMN)
    return Tile(rows, columns, g, v, dds_at(columns, 3 * COLUMN))


@routine
def scale(problem: Problem, first: int, rows: int) -> None:
    """Write some rows to the top of the problem's columns."""
    batch, team, frame = problem.batch, problem.team, problem.frame
    out = _rows_at(problem.columns, rows)
    if problem.repeats and not team.stranded:
        for row in range(rows):
            out.v[row] = _offset(read(batch, team, row)[1], frame.y_offset, frame.y_exponent)
        return
    for row in range(rows):
        x, y, _, gap = read(batch, team, first + row)
        out.t[row] = _offset(where(gap <= 0.0, x, frame.centre), frame.centre, frame.x_exponent)
        out.v[row] = _offset(where(gap <= 0.0, y, frame.y_offset), frame.y_offset, frame.y_exponent)
        out.g[row] = exact(where(gap <= 0.0, 1.0, 0.0))
    if not isnan(batch.anchor_x):
        anchor = fill(batch.anchor_x)
        for row in range(rows):
            x, _, _, gap = read(batch, team, first + row)
            out.g[row] = _offset(where(gap <= 0.0, x, anchor), anchor, frame.g_exponent)
    if batch.weighting != UNWEIGHTED:
        for row in range(rows):
            _, _, w, gap = read(batch, team, first + row)
            out.root_w[row] = _root_weight(batch, frame, w + gap)


@inline
def tile_at(problem: Problem, first: int) -> Tile:
    """Short series have been scaled once for all passes. A long one is scaled as it is read."""
    rows = min(TILE, problem.team.rows - first)
    if not problem.team.stranded:
        return _rows_at(dds_at(problem.columns, first), rows)
    bound_memory(problem.batch, first)
    scale(problem, first, rows)
    return _rows_at(problem.columns, rows)


@inline
def weighted(problem: Problem, tile: Tile, values: Pointer, spare: Pointer) -> Pointer:
    """√w·values: the values themselves, or else written to `spare`."""
    if problem.batch.weighting == UNWEIGHTED:
        return values
    for row in range(tile.rows):
        spare[row] = mul(tile.root_w[row], values[row])
    return spare
