"""Deal series into teams of eight, and lay a team's points side by side.

A short series is copied into one lane of a buffer. A long one is read where it lies, eight points
to a row, which cuts it into eight strands. From there on the two look alike.
"""

from __future__ import annotations

from math import nan
from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    at,
    evict,
    fill,
    fma,
    inline,
    load,
    magnitude,
    prefetch,
    routine,
    scratch,
    store,
    where,
    with_lane,
)
from bulkfit.solvers.layout import LANES, LONGEST_IN_ONE_LANE, UNWEIGHTED, WEIGHT, Points

TILE = 16  # rows
ROWS_BETWEEN_EVICTIONS = 1 << 17

# Series are sorted by length within blocks this large: lanes end together, and reads stay near.
SORTED_TOGETHER = 512

# Where the buffer's columns start. The odd rows keep them from competing for the same cache lines.
Y_COLUMN = (LONGEST_IN_ONE_LANE + 21) * LANES
W_COLUMN = 2 * Y_COLUMN

new_indices = scratch(types.int64, LANES)
new_teams = scratch(types.int64, SORTED_TOGETHER * LANES)
new_places = scratch(types.int64, LONGEST_IN_ONE_LANE + 2)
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


@inline
def length_of(batch: Points, series: int) -> int:
    length: int = batch.offsets[series + 1] - batch.offsets[series]
    return length


@routine
def deal(batch: Points, chosen: Pointer, count: int, teams: Pointer) -> int:
    """Write a block of series as rows of eight, and count the rows. A long one fills a row."""
    places = new_places()
    longest = 0
    for index in range(count):
        longest = max(longest, min(length_of(batch, chosen[index]), LONGEST_IN_ONE_LANE))
    for length in range(longest + 2):
        places[length] = 0
    end = 0
    for index in range(count):
        length = length_of(batch, chosen[index])
        if length <= LONGEST_IN_ONE_LANE:
            places[length + 1] += 1
        else:
            for member in range(LANES):
                teams[end + member] = chosen[index]
            end += LANES
    for length in range(longest + 2):
        end = places[length] = end + places[length]
    for index in range(count):
        length = length_of(batch, chosen[index])
        if length <= LONGEST_IN_ONE_LANE:
            teams[places[length]] = chosen[index]
            places[length] += 1
    # The last team is filled up with copies of one member, which all write the same fit.
    while end % LANES:
        teams[end] = teams[end - 1]
        end += 1
    return end // LANES


@routine
def announce(batch: Points, members: Pointer) -> None:
    """Ask for a team's first points early: no processor foresees reads in order of length."""
    for index in range(LANES):
        start = batch.offsets[members[index]]
        for row in range(start, start + min(length_of(batch, members[index]), 96), 8):
            prefetch(at(batch.y, row))
            if not batch.shared_x:
                prefetch(at(batch.x, row))


@routine
def interleave(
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
def assemble(batch: Points, members: Pointer, buffer: Pointer, has_x: bool) -> Team:
    """`has_x` says that the buffer holds the shared x already."""
    x_starts, starts, lengths = new_indices(), new_indices(), new_indices()
    start, length = batch.offsets[members[0]], length_of(batch, members[0])
    stranded = length > LONGEST_IN_ONE_LANE
    in_place, rows = length // LANES if stranded else 0, 0
    for index in range(LANES):
        if stranded:
            x_starts[index] = in_place * LANES + index
            lengths[index] = x_starts[index] < length
        else:
            x_starts[index] = 0
            lengths[index] = length_of(batch, members[index])
        starts[index] = batch.offsets[members[index]] + x_starts[index]
        rows = max(rows, lengths[index])
    if not has_x:
        interleave(batch.x, x_starts if batch.shared_x else starts, lengths, rows, buffer)
    interleave(batch.y, starts, lengths, rows, at(buffer, Y_COLUMN))
    if batch.weighting != UNWEIGHTED:
        interleave(batch.w, starts, lengths, rows, at(buffer, W_COLUMN))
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
def read(batch: Points, team: Team, row: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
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
