"""The kernel that fits each of a sequence of moving windows, at a cost independent of their length.

The usual way is to add new points to running sums and subtract old ones. But such sums keep the
rounding error of every point that has passed. Here each window is cut at a pivot instead. Its left
part is a sum that runs leftwards from the pivot, and its right part is one that runs rightwards.
Once a window starts past the pivot, its end becomes the next pivot. So each point is added at most
twice, and a window's sums hold only its own points.

Let t and v be the distances in x and y from the point before the pivot. A window has 3p sums:

    Σ w·tᵏ for k < 2p − 1        Σ w·tᵏ·v for k < p        Σ w·v²

A tile holds the running values of all these sums after each of eight points, one point in each
lane. `window_solver` turns the sums into fits.
"""

from __future__ import annotations

from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.double_double import (
    DD,
    add,
    loose_add,
    loose_mul,
    mul,
    mul_power_of_two,
    reciprocal,
    to_dd,
    two_sum,
)
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    broadcast,
    exp2,
    get_exponent,
    get_lane,
    maximum,
    minimum,
    negate,
    shift_up_1,
    shift_up_2,
    shift_up_4,
    where,
    with_lane,
)
from bulkfit.solvers.kernels.memory import Pointer, doubles_at, scratch, store
from bulkfit.solvers.kernels.window_solver import (
    ABOUT,
    COUNT,
    ORIGIN_X,
    ORIGIN_Y,
    PROPERTIES,
    RADIUS,
    T_SCALE,
    WindowGroup,
    solve_windows,
)
from bulkfit.solvers.layout import (
    LANES,
    MAX_TERMS,
    SIGMA,
    UNWEIGHTED,
    BatchView,
    Doubles,
    WindowRanges,
    WindowTables,
)

new_sums_tile = scratch(types.float64, 6 * MAX_TERMS * LANES)  # 3p sums of two words in each lane
new_properties = scratch(types.float64, PROPERTIES * LANES)
new_rows = scratch(types.int64, LANES)


class WindowOrigin(NamedTuple):
    """The point from which t and v are measured, which is the last one before the pivot."""

    x: float
    y: float
    scale: float  # the power of two that scales t


@inline
def _write_running_sums(previous: Pointer, tile: Pointer, index: int, terms: DD) -> None:
    """Write the prefix sums of eight terms to a tile, continuing from the previous tile's last."""
    terms = loose_add(terms, DD(shift_up_1(terms.hi), shift_up_1(terms.lo)))
    terms = loose_add(terms, DD(shift_up_2(terms.hi), shift_up_2(terms.lo)))
    terms = loose_add(terms, DD(shift_up_4(terms.hi), shift_up_4(terms.lo)))
    high, low = 2 * index * LANES, (2 * index + 1) * LANES
    sums = add(
        terms, DD(broadcast(previous[high + LANES - 1]), broadcast(previous[low + LANES - 1]))
    )
    store(doubles_at(tile, high), sums.hi)
    store(doubles_at(tile, low), sums.lo)


@inline
def _load_towards(column: Pointer, first: int, last: int) -> Lanes:
    """Load eight values from index `first` towards `last`, upwards or downwards.

    The value at `last` is repeated in any lanes that remain.
    """
    values = broadcast(0.0)
    for index in range(LANES):
        values = with_lane(values, column[first + max(-index, min(index, last - first))], index)
    return values


@routine
def _accumulate_tile(
    batch: BatchView,
    origin: WindowOrigin,
    first: int,
    last: int,
    p: int,
    previous: Pointer,
    tile: Pointer,
) -> None:
    """Fill a tile with the running sums of the eight points from `first` towards `last`."""
    t = mul_power_of_two(
        two_sum(_load_towards(batch.x, first, last), broadcast(-origin.x)), broadcast(origin.scale)
    )
    v = two_sum(_load_towards(batch.y, first, last), broadcast(-origin.y))
    term = to_dd(1.0)
    if batch.weighting != UNWEIGHTED:
        term = to_dd(_load_towards(batch.w, first, last))
    if batch.weighting == SIGMA:
        term = reciprocal(mul(term, term))
    _write_running_sums(previous, tile, 3 * p - 1, loose_mul(mul(term, v), v))
    for k in range(2 * p - 1):
        _write_running_sums(previous, tile, k, term)
        if k < p:
            _write_running_sums(previous, tile, 2 * p - 1 + k, loose_mul(term, v))
        term = mul(term, t)


@inline
def _copy_lane(source: Pointer, target: Pointer, p: int) -> None:
    """Copy all 3p sums from one lane of a tile to one lane of another."""
    for word in range(6 * p):
        target[word * LANES] = source[word * LANES]


def kernel(
    batch: BatchView, p: int, windows: WindowRanges, left_tiles: Doubles, out: WindowTables
) -> None:
    """Fit p coefficients to each window, and write the fits to `out`.

    Every point must be usable. `left_tiles` is a workspace, with room for the tiles of the longest
    window.
    """
    group = WindowGroup(new_sums_tile(), new_sums_tile(), new_properties(), new_rows())
    zeros, right = new_sums_tile(), new_sums_tile()
    tile_size = 6 * p * LANES
    for word in range(tile_size):
        zeros[word] = 0.0
    origin = WindowOrigin(0.0, 0.0, 1.0)
    pivot = summed_to = 0
    last_window = windows.length - 1
    # The last group is filled up with copies of the last window.
    for slot in range((last_window // LANES + 1) * LANES):
        index, member = min(slot, last_window), slot % LANES
        start, end = windows.starts[index], windows.ends[index]
        if start >= pivot:
            # Put a new pivot at this window's end, and sum leftwards from there to its start.
            pivot = summed_to = end
            width = broadcast(batch.x[end - 1] - batch.x[start])
            power = where(width > 0.0, maximum(minimum(get_exponent(width), 1022.0), -1022.0), 0.0)
            origin = WindowOrigin(
                batch.x[end - 1], batch.y[end - 1], get_lane(exp2(negate(power)), 0)
            )
            previous, tile = zeros, left_tiles
            for first in range(end - 1, start - 1, -LANES):
                _accumulate_tile(batch, origin, first, start, p, previous, tile)
                previous, tile = tile, doubles_at(tile, tile_size)
        # Continue the rightward sums as far as this window's end.
        while summed_to < end:
            previous = right if summed_to > pivot else zeros
            _accumulate_tile(
                batch, origin, summed_to, windows.ends[last_window] - 1, p, previous, right
            )
            summed_to += LANES

        # Copy the window's two parts into its lane of the group.
        left_index = pivot - 1 - start
        _copy_lane(
            doubles_at(left_tiles, left_index // LANES * tile_size + left_index % LANES),
            doubles_at(group.left, member),
            p,
        )
        right_sums = doubles_at(right, (end - 1 - pivot) % LANES) if end > pivot else zeros
        _copy_lane(right_sums, doubles_at(group.right, member), p)
        row = group.rows[member] = windows.rows[index]
        about, properties = windows.about[row], doubles_at(group.properties, member)
        properties[ORIGIN_X * LANES], properties[ORIGIN_Y * LANES] = origin.x, origin.y
        properties[T_SCALE * LANES], properties[ABOUT * LANES] = origin.scale, about
        properties[RADIUS * LANES] = max(about - batch.x[start], batch.x[end - 1] - about)
        properties[COUNT * LANES] = end - start
        if member == LANES - 1:
            solve_windows(group, p, batch.weighting == SIGMA, out)
