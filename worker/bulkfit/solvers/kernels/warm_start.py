"""The kernel that runs the early rounds of a robust fit cheaply, in plain doubles.

Each round computes weights as `reweight` does, fits the residuals with those weights, and subtracts
that fit from the residuals. It works on eight short series at once, and costs a tenth of a round in
double-double. Long series are skipped.

This only finds good starting weights. The exact rounds that follow still decide when to stop, and
produce every number of the fit. If doubles are not precise enough for a series, it stops early with
the weights of its last reliable round.
"""

from __future__ import annotations

from math import inf, isnan
from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.error_analysis import new_lanes_vector
from bulkfit.solvers.kernels.extent import find_extent
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lane_groups import (
    SORT_BLOCK,
    LaneGroup,
    assign_groups,
    load_group,
    new_buffer,
    new_groups,
    read_row,
    series_length,
)
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    absolute,
    all_lanes,
    broadcast,
    fma,
    get_lane,
    lanes_type,
    maximum,
    minimum,
    negate,
    sqrt,
    where,
    with_lane,
)
from bulkfit.solvers.kernels.memory import Pointer, integers_at, scratch
from bulkfit.solvers.kernels.reweight import NORMAL_QUARTILE
from bulkfit.solvers.layout import (
    LANES,
    MAX_SHORT_LENGTH,
    MAX_TERMS,
    BatchView,
    Doubles,
    Integers,
    RobustLoss,
)

# Once the residuals are below this fraction of what was subtracted from them, too much of them is
# rounding error.
MIN_RESIDUAL_RATIO = 1e-4
# A pivot below this fraction of its column's squared norm leaves a fit under about six digits.
MIN_PIVOT_RATIO = 1e-9

new_column = scratch(lanes_type, MAX_SHORT_LENGTH + 5)
new_pairs = scratch(types.uint16, MAX_SHORT_LENGTH * MAX_SHORT_LENGTH.bit_length() ** 2 // 2)
new_sums = scratch(lanes_type, 2 * MAX_TERMS)
new_matrix = scratch(lanes_type, MAX_TERMS * (MAX_TERMS + 1))


class WarmStartRows(NamedTuple):
    """The scaled points of a lane group, in plain doubles. `scaling` explains t and g.

    For an unusable point, t, g, root_w and r are zero.
    """

    length: int  # the number of rows
    t: Pointer
    g: Pointer
    root_w: Pointer  # the square root of the user's weight
    r: Pointer  # the current residual
    weight: Pointer  # the robust weight alone
    pairs: Pointer  # a sorting network for this many rows; see `_plan_sort`
    comparisons: int  # the number of pairs


@routine
def _plan_sort(count: int, pairs: Pointer) -> int:
    """Write the comparisons that sort `count` values to `pairs`, and return their number.

    This is Batcher's merge exchange (Knuth, section 5.2.2, algorithm M). Its comparisons do not
    depend on the values, so they sort all lanes at once. Listing them takes longer than making
    them, so the list is kept.
    """
    # Knuth's p, q, r and d are `block`, `merge`, `side` and `distance`.
    top, written = 1, 0
    while 2 * top < count:
        top *= 2
    block = top
    while block:
        merge, side, distance = top, 0, block
        while distance:
            run = side
            while run < count - distance:  # a range with a variable step could raise
                for index in range(run, min(run + block, count - distance)):
                    pairs[written], pairs[written + 1] = index, index + distance
                    written += 2
                run += 2 * block
            merge, side, distance = merge // 2, block, merge - block
        block //= 2
    return written // 2


@routine
def _compute_scale(rows: WarmStartRows, n: Lanes) -> Lanes:
    """Return the robust scale of each lane, from the median of its n weighted residuals."""
    sizes, median = new_column(), broadcast(0.0)
    for row in range(rows.length):
        root_w = rows.root_w[row]
        sizes[row] = where(root_w > 0.0, root_w * absolute(rows.r[row]), inf)
    for index in range(rows.comparisons):
        low, high = rows.pairs[2 * index], rows.pairs[2 * index + 1]
        a, b = sizes[low], sizes[high]
        sizes[low], sizes[high] = minimum(a, b), maximum(a, b)
    for member in range(LANES):
        count = max(int(get_lane(n, member)), 1)
        middle = 0.5 * sizes[(count - 1) // 2] + 0.5 * sizes[count // 2]
        median = with_lane(median, get_lane(middle, member), member)
    return median / NORMAL_QUARTILE


@routine
def _update_weights(
    rows: WarmStartRows, loss: RobustLoss, scale: Lanes, is_stopped: Lanes
) -> Lanes:
    """Compute new robust weights, and return the greatest change. Stopped lanes keep theirs."""
    max_change, inverse_limit = broadcast(0.0), 1.0 / (loss.k * scale)
    for row in range(rows.length):
        z, old_weight = rows.root_w[row] * absolute(rows.r[row]) * inverse_limit, rows.weight[row]
        if loss.is_tukey:
            root_weight = maximum(fma(negate(z), z, 1.0), 0.0)
            weight = root_weight * root_weight
            change = weight - old_weight
        else:
            weight = 1.0 / maximum(z, 1.0)
            change = fma(negate(old_weight), maximum(z, 1.0), 1.0)
        max_change = maximum(absolute(change), max_change)
        rows.weight[row] = where(is_stopped > 0.0, old_weight, weight)
    return max_change


@routine
def _subtract_fit(rows: WarmStartRows, p: int) -> tuple[Lanes, Lanes]:
    """Fit the residuals with the current weights, and subtract that fit from them.

    Return Σ|c| for the fit's coefficients, and the least ratio of a pivot to its column's squared
    norm.
    """
    column, sums, matrix, c = new_column(), new_sums(), new_matrix(), new_lanes_vector()
    # Form the power sums and the moments, as `normal` does. The moments go to c.
    square = moment = broadcast(0.0)
    for row in range(rows.length):
        entry = column[row] = rows.root_w[row] * rows.root_w[row] * rows.weight[row] * rows.g[row]
        square, moment = fma(entry, rows.g[row], square), fma(entry, rows.r[row], moment)
    sums[0], c[0] = square, moment
    for k in range(1, 2 * p - 1):
        square = moment = broadcast(0.0)
        for row in range(rows.length):
            entry = column[row] = column[row] * rows.t[row]
            square, moment = fma(entry, rows.g[row], square), fma(entry, rows.r[row], moment)
        sums[k] = square
        if k < p:
            c[k] = moment

    # Solve by Gaussian elimination and back substitution.
    pivot_ratio = broadcast(1.0)
    for row in range(p):
        for k in range(row, p):
            matrix[row * p + k] = sums[row + k]
    for pivot in range(p):
        pivot_ratio = minimum(pivot_ratio, matrix[pivot * p + pivot] / sums[2 * pivot])
        for row in range(pivot + 1, p):
            multiplier = negate(matrix[pivot * p + row] / matrix[pivot * p + pivot])
            for k in range(row, p):
                matrix[row * p + k] = fma(multiplier, matrix[pivot * p + k], matrix[row * p + k])
            c[row] = fma(multiplier, c[pivot], c[row])
    size = broadcast(0.0)
    for row in range(p - 1, -1, -1):
        for k in range(row + 1, p):
            c[row] = fma(negate(matrix[row * p + k]), c[k], c[row])
        c[row] = c[row] / matrix[row * p + row]
        size += absolute(c[row])

    for row in range(rows.length):
        q = c[p - 1]
        for k in range(p - 2, -1, -1):
            q = fma(q, rows.t[row], c[k])
        rows.r[row] = fma(negate(rows.g[row]), q, rows.r[row])
    return size, pivot_ratio


@inline
def _load_rows(batch: BatchView, group: LaneGroup, rows: WarmStartRows) -> Lanes:
    """Fill `rows` with a group's scaled points, and return the number of usable ones."""
    extent = find_extent(batch, group)
    centre = 0.5 * extent.x_min + 0.5 * extent.x_max
    radius = maximum(extent.x_max - centre, 2.0**-1022)
    g_max = maximum(extent.x_max - batch.anchor_x, batch.anchor_x - extent.x_min)
    w_max = extent.w_max if batch.weighting else broadcast(1.0)
    for row in range(rows.length):
        x, r, w, gap = read_row(batch, group, row)  # `gap <= 0.0` means that the point is usable
        g = broadcast(1.0) if isnan(batch.anchor_x) else (x - batch.anchor_x) / g_max
        rows.t[row] = where(gap <= 0.0, (x - centre) / radius, 0.0)
        rows.g[row], rows.r[row] = where(gap <= 0.0, g, 0.0), where(gap <= 0.0, r, 0.0)
        rows.root_w[row] = where(gap <= 0.0, sqrt(w / w_max), 0.0)
        rows.weight[row] = broadcast(1.0)
    return extent.n


@routine
def _iterate(rows: WarmStartRows, p: int, n: Lanes, loss: RobustLoss) -> Lanes:
    """Run rounds until every lane has stopped, and return how many each lane has had."""
    is_stopped = subtracted = rounds = broadcast(0.0)  # is_stopped is 0 or 1 in each lane
    for _ in range(loss.max_rounds):
        scale = _compute_scale(rows, n)
        is_stopped = where(scale > MIN_RESIDUAL_RATIO * subtracted, is_stopped, 1.0)
        max_change = _update_weights(rows, loss, scale, is_stopped)
        rounds += 1.0 - is_stopped
        # Converge a little further than the exact rounds require, so that one of them is enough.
        is_stopped = where(max_change > 0.5 * loss.tolerance, is_stopped, 1.0)
        if all_lanes(is_stopped > 0.0):
            break
        size, pivot_ratio = _subtract_fit(rows, p)
        is_stopped = where(pivot_ratio > MIN_PIVOT_RATIO, is_stopped, 1.0)
        subtracted += size
    return rounds


def kernel(
    batch: BatchView,
    p: int,
    selected: Integers,
    count: int,
    loss: RobustLoss,
    weights: Doubles,
    fit_counts: Doubles,
) -> None:
    """Write starting weights for `count` selected series, whose y must be least-squares residuals.

    `weights` must be NaN for each unusable row, and stays so. `fit_counts` gets the number of
    weighted fits that led to each series' new weights.
    """
    groups, buffer = new_groups(), new_buffer()
    t, g, root_w, r, weight = new_column(), new_column(), new_column(), new_column(), new_column()
    pairs, planned_rows, comparisons = new_pairs(), 0, 0
    for first in range(0, count, SORT_BLOCK):
        size = min(SORT_BLOCK, count - first)
        for index in range(assign_groups(batch, integers_at(selected, first), size, groups)):
            members = integers_at(groups, index * LANES)
            group = load_group(batch, members, buffer, False)
            if group.is_striped:
                continue
            if planned_rows != group.rows:
                planned_rows, comparisons = group.rows, _plan_sort(group.rows, pairs)
            rows = WarmStartRows(group.rows, t, g, root_w, r, weight, pairs, comparisons)
            rounds = _iterate(rows, p, _load_rows(batch, group, rows), loss)
            for member in range(LANES):
                start = batch.offsets[members[member]]
                fit_counts[members[member]] = max(get_lane(rounds, member) - 1.0, 0.0)
                for row in range(series_length(batch, members[member])):
                    prior = batch.w[start + row] if batch.weighting else 1.0
                    if get_lane(rounds, member) > 1.0 and not isnan(weights[start + row]):
                        weights[start + row] = prior * get_lane(weight[row], member)
