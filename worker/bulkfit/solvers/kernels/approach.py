"""The early rounds of a robust fit, in plain doubles and for eight short series at once.

These are the rounds of `kernels.reweigh`, each followed by a weighted fit to the residuals, which
is then taken off them. That costs a tenth of a round in double-double. It only finds weights from
which to go on: the exact rounds still decide when to stop, and make every number of the fit.

A series stops early, with the weights of its last sound round, where doubles are not enough.
"""

from __future__ import annotations

from math import inf, isnan
from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.entry import integers_at
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    everywhere,
    fill,
    fma,
    inline,
    lane,
    lanes,
    least,
    magnitude,
    most,
    negate,
    routine,
    scratch,
    sqrt,
    where,
    with_lane,
)
from bulkfit.solvers.kernels.points import survey
from bulkfit.solvers.kernels.reweigh import NORMAL_QUARTILE
from bulkfit.solvers.kernels.solution import new_sizes
from bulkfit.solvers.kernels.teams import (
    SORTED_TOGETHER,
    Team,
    assemble,
    deal,
    length_of,
    new_buffer,
    new_teams,
    read,
)
from bulkfit.solvers.layout import (
    LANES,
    LONGEST_IN_ONE_LANE,
    MAX_TERMS,
    Doubles,
    Integers,
    Loss,
    Points,
)

# Residuals that have shrunk by more than this are too much made of rounding.
DEEPEST_CANCELLATION = 1e-4
# A pivot that has kept less of its column's square leaves the step fewer than about six digits.
FAINTEST_PIVOT = 1e-9

new_column = scratch(lanes, LONGEST_IN_ONE_LANE + 5)
new_pairs = scratch(types.uint16, LONGEST_IN_ONE_LANE * LONGEST_IN_ONE_LANE.bit_length() ** 2 // 2)
new_sums = scratch(lanes, 2 * MAX_TERMS)
new_matrix = scratch(lanes, MAX_TERMS * (MAX_TERMS + 1))


class Rows(NamedTuple):
    """Where a row is not usable, all of these are zero."""

    total: int
    t: Pointer
    g: Pointer
    root_w: Pointer
    r: Pointer
    weight: Pointer  # the robust one alone
    pairs: Pointer  # of rows; putting each in order sorts a column
    comparisons: int


@routine
def _plan_sort(count: int, pairs: Pointer) -> int:
    """List and count the comparisons of Batcher's merge exchange (Knuth, 5.2.2 M).

    They do not depend on the values, and to find them takes longer than to make them.
    """
    top, listed = 1, 0
    while 2 * top < count:
        top *= 2
    block = top
    while block:
        merge, side, distance = top, 0, block
        while distance:
            run = side
            while run < count - distance:  # a range with a variable step could raise
                for index in range(run, min(run + block, count - distance)):
                    pairs[listed], pairs[listed + 1] = index, index + distance
                    listed += 2
                run += 2 * block
            merge, side, distance = merge // 2, block, merge - block
        block //= 2
    return listed // 2


@routine
def _scale(rows: Rows, n: Lanes) -> Lanes:
    sizes, median = new_column(), fill(0.0)
    for row in range(rows.total):
        root_w = rows.root_w[row]
        sizes[row] = where(root_w > 0.0, root_w * magnitude(rows.r[row]), inf)
    for index in range(rows.comparisons):
        low, high = rows.pairs[2 * index], rows.pairs[2 * index + 1]
        a, b = sizes[low], sizes[high]
        sizes[low], sizes[high] = least(a, b), most(a, b)
    for member in range(LANES):
        count = max(int(lane(n, member)), 1)
        middle = 0.5 * sizes[(count - 1) // 2] + 0.5 * sizes[count // 2]
        median = with_lane(median, lane(middle, member), member)
    return median / NORMAL_QUARTILE


@routine
def _reweigh(rows: Rows, loss: Loss, scale: Lanes, is_stopped: Lanes) -> Lanes:
    """Return by how much the weights have moved."""
    movement, per_limit = fill(0.0), 1.0 / (loss.k * scale)
    for row in range(rows.total):
        z, before = rows.root_w[row] * magnitude(rows.r[row]) * per_limit, rows.weight[row]
        if loss.redescends:
            room = most(fma(negate(z), z, 1.0), 0.0)
            weight = room * room
            change = weight - before
        else:
            weight = 1.0 / most(z, 1.0)
            change = fma(negate(before), most(z, 1.0), 1.0)
        movement = most(magnitude(change), movement)
        rows.weight[row] = where(is_stopped > 0.0, before, weight)
    return movement


@routine
def _step(rows: Rows, p: int) -> tuple[Lanes, Lanes]:
    """Take the weighted fit off the residuals. Return its size, and its faintest pivot."""
    column, sums, matrix, c = new_column(), new_sums(), new_matrix(), new_sizes()
    square = moment = fill(0.0)
    for row in range(rows.total):
        entry = column[row] = rows.root_w[row] * rows.root_w[row] * rows.weight[row] * rows.g[row]
        square, moment = fma(entry, rows.g[row], square), fma(entry, rows.r[row], moment)
    sums[0], c[0] = square, moment
    for k in range(1, 2 * p - 1):
        square = moment = fill(0.0)
        for row in range(rows.total):
            entry = column[row] = column[row] * rows.t[row]
            square, moment = fma(entry, rows.g[row], square), fma(entry, rows.r[row], moment)
        sums[k] = square
        if k < p:
            c[k] = moment

    faintest = fill(1.0)
    for row in range(p):
        for k in range(row, p):
            matrix[row * p + k] = sums[row + k]
    for pivot in range(p):
        faintest = least(faintest, matrix[pivot * p + pivot] / sums[2 * pivot])
        for row in range(pivot + 1, p):
            multiplier = negate(matrix[pivot * p + row] / matrix[pivot * p + pivot])
            for k in range(row, p):
                matrix[row * p + k] = fma(multiplier, matrix[pivot * p + k], matrix[row * p + k])
            c[row] = fma(multiplier, c[pivot], c[row])
    size = fill(0.0)
    for row in range(p - 1, -1, -1):
        for k in range(row + 1, p):
            c[row] = fma(negate(matrix[row * p + k]), c[k], c[row])
        c[row] = c[row] / matrix[row * p + row]
        size += magnitude(c[row])

    for row in range(rows.total):
        q = c[p - 1]
        for k in range(p - 2, -1, -1):
            q = fma(q, rows.t[row], c[k])
        rows.r[row] = fma(negate(rows.g[row]), q, rows.r[row])
    return size, faintest


@inline
def _load(batch: Points, team: Team, rows: Rows) -> Lanes:
    """Fill the rows, and count the usable ones."""
    extent = survey(batch, team)
    centre = 0.5 * extent.x_min + 0.5 * extent.x_max
    radius = most(extent.x_max - centre, 2.0**-1022)
    reach = most(extent.x_max - batch.anchor_x, batch.anchor_x - extent.x_min)
    heaviest = extent.w_max if batch.weighting else fill(1.0)
    for row in range(rows.total):
        x, r, w, gap = read(batch, team, row)
        g = fill(1.0) if isnan(batch.anchor_x) else (x - batch.anchor_x) / reach
        rows.t[row] = where(gap <= 0.0, (x - centre) / radius, 0.0)
        rows.g[row], rows.r[row] = where(gap <= 0.0, g, 0.0), where(gap <= 0.0, r, 0.0)
        rows.root_w[row] = where(gap <= 0.0, sqrt(w / heaviest), 0.0)
        rows.weight[row] = fill(1.0)
    return extent.n


@routine
def _iterate(rows: Rows, p: int, n: Lanes, loss: Loss) -> Lanes:
    """Return how many rounds each series has had."""
    is_stopped = shrunk = rounds = fill(0.0)
    for _ in range(loss.max_rounds):
        scale = _scale(rows, n)
        is_stopped = where(scale > DEEPEST_CANCELLATION * shrunk, is_stopped, 1.0)
        movement = _reweigh(rows, loss, scale, is_stopped)
        rounds += 1.0 - is_stopped
        # A little further than the exact rounds go, so that the first of them is the last.
        is_stopped = where(movement > 0.5 * loss.tolerance, is_stopped, 1.0)
        if everywhere(is_stopped > 0.0):
            break
        size, faintest = _step(rows, p)
        is_stopped, shrunk = where(faintest > FAINTEST_PIVOT, is_stopped, 1.0), shrunk + size
    return rounds


def kernel(
    batch: Points, p: int, chosen: Integers, count: int, loss: Loss, weights: Doubles, fits: Doubles
) -> None:
    """The batch has least-squares residuals for y. `weights` is NaN for each dropped row.

    `fits` gets the number of weighted fits behind each series' new weights.
    """
    teams, buffer = new_teams(), new_buffer()
    t, g, root_w, r, weight = new_column(), new_column(), new_column(), new_column(), new_column()
    pairs, planned, comparisons = new_pairs(), 0, 0
    for first in range(0, count, SORTED_TOGETHER):
        size = min(SORTED_TOGETHER, count - first)
        for index in range(deal(batch, integers_at(chosen, first), size, teams)):
            members = integers_at(teams, index * LANES)
            team = assemble(batch, members, buffer, False)
            if team.stranded:
                continue
            if planned != team.rows:
                planned, comparisons = team.rows, _plan_sort(team.rows, pairs)
            rows = Rows(team.rows, t, g, root_w, r, weight, pairs, comparisons)
            rounds = _iterate(rows, p, _load(batch, team, rows), loss)
            for member in range(LANES):
                start = batch.offsets[members[member]]
                fits[members[member]] = max(lane(rounds, member) - 1.0, 0.0)
                for row in range(length_of(batch, members[member])):
                    prior = batch.w[start + row] if batch.weighting else 1.0
                    if lane(rounds, member) > 1.0 and not isnan(weights[start + row]):
                        weights[start + row] = prior * lane(weight[row], member)
