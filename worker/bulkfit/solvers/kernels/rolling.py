"""A fit for each window of a sliding sequence, at a cost that does not depend on their length.

Sums from which old points are subtracted keep the rounding error of all that has passed. Here a
window is cut at a pivot instead. Its left part is a sum that runs leftwards from the pivot, and its
right part one that runs rightwards. Once a window starts past the pivot, its end is the next pivot.
So each point is added at most twice, and a window's sums hold no point but its own.

With t and v the distances in x and y from the point before the pivot, the 3p sums are Σ w·tᵏ for
k < 2p − 1, Σ w·tᵏ·v for k < p, and Σ w·v². A tile holds them after each of eight points, one point
a lane. The normal equations are then solved for eight windows at once.

The bound is that of `kernels.normal`, with the norm of column k in the place of √W·τᵏ. The sum of
squared residuals is a difference, which errs by ε·Z²: one smaller than that is reported as zero.
"""

from __future__ import annotations

from math import inf, nan
from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.double_double import (
    DD,
    U2,
    add,
    exact,
    loose_add,
    loose_mul,
    minus,
    mul,
    mul_add,
    reciprocal,
    scaled,
    two_sum,
)
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    at,
    delay_1,
    delay_2,
    delay_4,
    exponent,
    fill,
    fma,
    inline,
    lane,
    least,
    load,
    magnitude,
    most,
    negate,
    routine,
    scratch,
    sqrt,
    store,
    two_to,
    where,
    with_lane,
)
from bulkfit.solvers.kernels.solution import FIRST_ORDER_LIMIT, SMALL_TERM, new_sizes
from bulkfit.solvers.kernels.triangle import (
    back_substitute,
    cell,
    decompose,
    explained,
    forward_substitute,
    inverse_column,
    new_triangle,
    new_vector,
    translate,
)
from bulkfit.solvers.layout import (
    LANES,
    MAX_TERMS,
    SIGMA,
    UNWEIGHTED,
    Doubles,
    Moving,
    Points,
    Windows,
)

FAINTEST = 2.0**-800  # a smaller sum may have lost low words to underflow

# What a team knows of each of its windows besides the sums, one window a lane.
FACTS = 6
ORIGIN_X, ORIGIN_Y, SCALE, ABOUT, REACH, COUNT = range(FACTS)

new_tile = scratch(types.float64, 6 * MAX_TERMS * LANES)
new_facts = scratch(types.float64, FACTS * LANES)
new_rows = scratch(types.int64, LANES)


class Origin(NamedTuple):
    x: float
    y: float
    scale: float  # of t, a power of two


class Team(NamedTuple):
    """Eight windows that wait to be solved."""

    left: Pointer
    right: Pointer
    facts: Pointer
    rows: Pointer


@inline
def _sum(tile: Pointer, index: int) -> DD:
    return DD(load(at(tile, 2 * index * LANES)), load(at(tile, (2 * index + 1) * LANES)))


@inline
def _run_on(before: Pointer, tile: Pointer, index: int, terms: DD) -> None:
    """Write the running sums of eight terms, which continue those of the tile before."""
    terms = loose_add(terms, DD(delay_1(terms.hi), delay_1(terms.lo)))
    terms = loose_add(terms, DD(delay_2(terms.hi), delay_2(terms.lo)))
    terms = loose_add(terms, DD(delay_4(terms.hi), delay_4(terms.lo)))
    high, low = 2 * index * LANES, (2 * index + 1) * LANES
    sums = add(terms, DD(fill(before[high + LANES - 1]), fill(before[low + LANES - 1])))
    store(at(tile, high), sums.hi)
    store(at(tile, low), sums.lo)


@inline
def _eight(column: Pointer, first: int, last: int) -> Lanes:
    """From `first` towards `last`, in either direction. `last` fills the lanes beyond it."""
    values = fill(0.0)
    for index in range(LANES):
        values = with_lane(values, column[first + max(-index, min(index, last - first))], index)
    return values


@routine
def _take_in(
    points: Points, origin: Origin, first: int, last: int, p: int, before: Pointer, tile: Pointer
) -> None:
    t = scaled(two_sum(_eight(points.x, first, last), fill(-origin.x)), fill(origin.scale))
    v = two_sum(_eight(points.y, first, last), fill(-origin.y))
    term = exact(1.0)
    if points.weighting != UNWEIGHTED:
        term = exact(_eight(points.w, first, last))
    if points.weighting == SIGMA:
        term = reciprocal(mul(term, term))
    _run_on(before, tile, 3 * p - 1, loose_mul(mul(term, v), v))
    for k in range(2 * p - 1):
        _run_on(before, tile, k, term)
        if k < p:
            _run_on(before, tile, 2 * p - 1 + k, loose_mul(term, v))
        term = mul(term, t)


@inline
def _both(team: Team, index: int) -> DD:
    return add(_sum(team.left, index), _sum(team.right, index))


@inline
def _fact(team: Team, which: int) -> Lanes:
    return load(at(team.facts, which * LANES))


@routine
def _write(team: Team, target: Pointer, stride: int, index: int, value: Lanes) -> None:
    for member in range(LANES):
        target[team.rows[member] * stride + index] = lane(value, member)


@routine
def _solve(team: Team, p: int, is_absolute: bool, out: Moving) -> None:
    triangle, c, column = new_triangle(), new_vector(), new_vector()
    norms, row_squares, variances = new_sizes(), new_sizes(), new_sizes()
    for row in range(p):
        for k in range(row, p):
            triangle[cell(p, row, k)] = _both(team, row + k)
        triangle[cell(p, row, p)] = _both(team, 2 * p - 1 + row)
        norms[row] = sqrt(triangle[cell(p, row, row)].hi)
        row_squares[row] = variances[row] = fill(0.0)
    decompose(triangle, p)
    forward_substitute(triangle, p)

    scale, n, y_origin = _fact(team, SCALE), _fact(team, COUNT), _fact(team, ORIGIN_Y)
    shift = scaled(two_sum(_fact(team, ABOUT), negate(_fact(team, ORIGIN_X))), scale)
    squares = left_over = _both(team, 3 * p - 1)
    gained = fill(0.0)
    for j in range(p):
        pivot, theta = triangle[cell(p, j, j)], triangle[cell(p, j, p)]
        c[j], left_over = theta, mul_add(minus(mul(pivot, theta)), theta, left_over)
        if j:
            gained += explained(triangle, p, j)
        inverse = 1.0 / pivot.hi
        inverse_column(triangle, p, j, column)
        for k in range(j + 1):
            row_squares[k] = fma(column[k].hi * inverse, column[k].hi, row_squares[k])
        translate(column, j + 1, shift)
        for k in range(j + 1):
            variances[k] = fma(column[k].hi * inverse, column[k].hi, variances[k])
    back_substitute(triangle, p, p, c)

    sensitivity, size, faintest = fill(0.0), sqrt(squares.hi), fill(inf)
    for k in range(p):
        sensitivity = fma(sqrt(row_squares[k]), norms[k], sensitivity)
        size = fma(magnitude(c[k].hi), norms[k], size)
        faintest = least(norms[k] * norms[k], faintest)
    roundoff = U2 * (64.0 + 8.0 * p + n / 4.0)
    is_sound = (roundoff * sensitivity * sensitivity < FIRST_ORDER_LIMIT) & (faintest > FAINTEST)
    moved = roundoff * sensitivity * size
    worst = where(is_sound & (squares.hi > FAINTEST), 0.0, inf)

    rss = where((left_over.hi <= roundoff * size * size) | (n <= p), 0.0, left_over.hi)
    noise = fill(1.0) if is_absolute else where(n > p, sqrt(rss / (n - p)), nan)
    translate(c, p, shift)
    c[0] = add(c[0], exact(y_origin))
    # Both of these are at most max|y|.
    floor = SMALL_TERM * most(magnitude(y_origin), 0.5 * sqrt(squares.hi) / norms[0])
    unit, shrink = fill(1.0), 1.0 / (_fact(team, REACH) * scale)
    for k in range(p):
        spread = sqrt(variances[k])
        error = spread * moved
        vanishes = (magnitude(c[k].hi) <= error) & (error < 1e-16 * floor)
        relative = 2.0 * error / most(magnitude(c[k].hi) - error, floor)
        is_held = (relative < inf) & (unit > FAINTEST) & (magnitude(c[k].hi * unit) < inf)
        worst = where(is_held, most(relative, worst), inf)
        _write(team, out.coefficients, p, k, where(vanishes, 0.0, c[k].hi) * unit)
        _write(team, out.stderr, p, k, spread * noise * unit)
        unit, floor = unit * scale, floor * shrink
    _write(team, out.rss, 1, 0, rss)
    _write(team, out.r2, 1, 0, gained / (gained + rss))
    # A constant y is fitted exactly, however faint its sums. The caller knows where y is constant.
    _write(team, out.error, 1, 0, where(is_sound & (squares.hi <= 0.0), nan, worst))


@inline
def _copy_lane(source: Pointer, target: Pointer, p: int) -> None:
    for word in range(6 * p):
        target[word * LANES] = source[word * LANES]


def kernel(points: Points, p: int, windows: Windows, lefts: Doubles, out: Moving) -> None:
    """Every point must be usable. `lefts` has room for the tiles of the longest window."""
    team = Team(new_tile(), new_tile(), new_facts(), new_rows())
    zeros, right = new_tile(), new_tile()
    tile_size = 6 * p * LANES
    for word in range(tile_size):
        zeros[word] = 0.0
    origin = Origin(0.0, 0.0, 1.0)
    pivot = reached = 0
    final = windows.total - 1
    # The last team is filled up with copies of the last window.
    for place in range((final // LANES + 1) * LANES):
        index, member = min(place, final), place % LANES
        start, end = windows.starts[index], windows.ends[index]
        if start >= pivot:
            pivot = reached = end
            width = fill(points.x[end - 1] - points.x[start])
            power = where(width > 0.0, most(least(exponent(width), 1022.0), -1022.0), 0.0)
            origin = Origin(points.x[end - 1], points.y[end - 1], lane(two_to(negate(power)), 0))
            before, tile = zeros, lefts
            for first in range(end - 1, start - 1, -LANES):
                _take_in(points, origin, first, start, p, before, tile)
                before, tile = tile, at(tile, tile_size)
        while reached < end:
            before = right if reached > pivot else zeros
            _take_in(points, origin, reached, windows.ends[final] - 1, p, before, right)
            reached += LANES

        back = pivot - 1 - start
        _copy_lane(at(lefts, back // LANES * tile_size + back % LANES), at(team.left, member), p)
        ahead = at(right, (end - 1 - pivot) % LANES) if end > pivot else zeros
        _copy_lane(ahead, at(team.right, member), p)
        row = team.rows[member] = windows.rows[index]
        about, facts = windows.about[row], at(team.facts, member)
        facts[ORIGIN_X * LANES], facts[ORIGIN_Y * LANES] = origin.x, origin.y
        facts[SCALE * LANES], facts[ABOUT * LANES] = origin.scale, about
        facts[REACH * LANES] = max(about - points.x[start], points.x[end - 1] - about)
        facts[COUNT * LANES] = end - start
        if member == LANES - 1:
            _solve(team, p, points.weighting == SIGMA, out)
