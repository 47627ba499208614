"""Assign series to lane groups, and lay out each group's points in rows of eight.

A lane group is what a kernel fits at one time, and its members are the series in its eight lanes.
It holds either eight short series or one long one:

    short series a to h, copied to a buffer        a long series a, read in place
        a₀ b₀ c₀ … h₀                                  a₀ a₁ a₂  … a₇
        a₁ b₁ c₁ … h₁                                  a₈ a₉ a₁₀ … a₁₅

The long series is "striped": each lane gets every eighth point, and a solver merges the lanes'
results at the end. Otherwise the two kinds look alike, through `read_row`. A solver takes a
group's rows a tile at a time. A tile is up to TILE_ROWS consecutive rows.
"""

from __future__ import annotations

from math import nan
from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lanes import Lanes, absolute, broadcast, fma, where, with_lane
from bulkfit.solvers.kernels.memory import (
    Pointer,
    doubles_at,
    load,
    prefetch,
    release_pages,
    scratch,
    store,
)
from bulkfit.solvers.layout import LANES, MAX_SHORT_LENGTH, UNWEIGHTED, WEIGHT, BatchView

TILE_ROWS = 16  # the rows that a solver works on at a time
ROWS_BETWEEN_RELEASES = 1 << 17  # see `limit_memory`
PREFETCHED_POINTS = 96  # how many points of each series are prefetched
CACHE_LINE = 8  # doubles

# Series are sorted by length in blocks of this many. Sorting lets the lanes of a group end at about
# the same row. Keeping to a block keeps the reads close together in memory.
SORT_BLOCK = 512

# Where y and w start in a group's buffer; x comes first. The spare rows keep the columns from lying
# a power of two apart, where they would compete for the same cache lines.
Y_COLUMN = (MAX_SHORT_LENGTH + 21) * LANES
W_COLUMN = 2 * Y_COLUMN

new_indices = scratch(types.int64, LANES)
new_groups = scratch(types.int64, SORT_BLOCK * LANES)
new_positions = scratch(types.int64, MAX_SHORT_LENGTH + 2)
new_buffer = scratch(types.float64, 3 * Y_COLUMN)


class LaneGroup(NamedTuple):
    """The points of eight short series, or of one long one, as rows of eight."""

    # Where a long series starts in the batch's columns.
    x: Pointer
    y: Pointer
    w: Pointer
    buffer: Pointer  # the rows from `rows_in_place` on, padded with NaN
    rows_in_place: int  # how many rows are read straight from the batch; 0 unless striped
    rows: int  # the number of rows, including those read in place
    is_striped: bool  # whether all lanes hold one long series


@inline
def series_length(batch: BatchView, series: int) -> int:
    """Return the number of rows of a series, usable or not."""
    length: int = batch.offsets[series + 1] - batch.offsets[series]
    return length


@routine
def assign_groups(batch: BatchView, selected: Pointer, count: int, groups: Pointer) -> int:
    """Arrange `count` selected series into lane groups, and return the number of groups.

    `groups` gets eight series indices for each group. Long series come first, and each fills a
    group. The short ones follow in order of length, by a counting sort. `count` is at most
    SORT_BLOCK.
    """
    positions = new_positions()
    longest = 0
    for index in range(count):
        longest = max(longest, min(series_length(batch, selected[index]), MAX_SHORT_LENGTH))
    for length in range(longest + 2):
        positions[length] = 0
    # Count the short series of each length, and give each long series a group of its own.
    end = 0
    for index in range(count):
        length = series_length(batch, selected[index])
        if length <= MAX_SHORT_LENGTH:
            positions[length + 1] += 1
        else:
            for member in range(LANES):
                groups[end + member] = selected[index]
            end += LANES
    # Turn the counts into the position of the first series of each length.
    for length in range(longest + 2):
        end = positions[length] = end + positions[length]
    for index in range(count):
        length = series_length(batch, selected[index])
        if length <= MAX_SHORT_LENGTH:
            groups[positions[length]] = selected[index]
            positions[length] += 1
    # Fill up the last group with copies of one member. They all write the same fit.
    while end % LANES:
        groups[end] = groups[end - 1]
        end += 1
    return end // LANES


@routine
def prefetch_group(batch: BatchView, members: Pointer) -> None:
    """Ask the processor to fetch a group's first points early.

    Series are read in order of length, which its own prefetcher cannot predict.
    """
    for index in range(LANES):
        start = batch.offsets[members[index]]
        for row in range(
            start, start + min(series_length(batch, members[index]), PREFETCHED_POINTS), CACHE_LINE
        ):
            prefetch(doubles_at(batch.y, row))
            if not batch.shared_x:
                prefetch(doubles_at(batch.x, row))


@routine
def interleave(
    source: Pointer, starts: Pointer, lengths: Pointer, rows: int, target: Pointer
) -> None:
    """Copy eight slices of a column into the lanes of `rows` rows, padding with NaN."""
    shortest = rows
    for index in range(LANES):
        shortest = min(shortest, lengths[index])
    for row in range(shortest):
        values = broadcast(0.0)
        for index in range(LANES):
            values = with_lane(values, source[starts[index] + row], index)
        store(doubles_at(target, row * LANES), values)
    for row in range(shortest, rows):
        for index in range(LANES):
            target[row * LANES + index] = (
                source[starts[index] + row] if row < lengths[index] else nan
            )


@routine
def load_group(batch: BatchView, members: Pointer, buffer: Pointer, is_x_loaded: bool) -> LaneGroup:
    """Copy the points of eight members into the buffer as far as needed, and return their group.

    `is_x_loaded` says that the buffer already holds the batch's shared x.
    """
    x_starts, starts, lengths = new_indices(), new_indices(), new_indices()
    start, length = batch.offsets[members[0]], series_length(batch, members[0])
    is_striped = length > MAX_SHORT_LENGTH
    rows_in_place, rows = length // LANES if is_striped else 0, 0
    for index in range(LANES):
        if is_striped:  # only the last, incomplete row is copied
            x_starts[index] = rows_in_place * LANES + index
            lengths[index] = x_starts[index] < length
        else:
            x_starts[index] = 0
            lengths[index] = series_length(batch, members[index])
        starts[index] = batch.offsets[members[index]] + x_starts[index]
        rows = max(rows, lengths[index])
    if not is_x_loaded:
        interleave(batch.x, x_starts if batch.shared_x else starts, lengths, rows, buffer)
    interleave(batch.y, starts, lengths, rows, doubles_at(buffer, Y_COLUMN))
    if batch.weighting != UNWEIGHTED:
        interleave(batch.w, starts, lengths, rows, doubles_at(buffer, W_COLUMN))
    x = doubles_at(batch.x, 0 if batch.shared_x else start)
    return LaneGroup(
        x,
        doubles_at(batch.y, start),
        doubles_at(batch.w, start),
        buffer,
        rows_in_place,
        rows_in_place + rows,
        is_striped,
    )


@inline
def limit_memory(batch: BatchView, first: int) -> None:
    """Release the pages of a mapped file now and then, so that a long series does not fill memory.

    Call it before each tile, with the tile's first row.
    """
    if (first + TILE_ROWS) % ROWS_BETWEEN_RELEASES == 0 and batch.mapping_length:
        release_pages(batch.madvise, batch.mapping, batch.mapping_length)


@inline
def read_row(batch: BatchView, group: LaneGroup, row: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return x, y, w and `gap` for one row of a group.

    `gap` is zero in the lanes whose point is usable, and NaN in the others. So `gap <= 0.0` tests
    for a usable point, and `x + gap` blanks an unusable one. This arithmetic replaces a combination
    of masks, which is slow without AVX-512.
    """
    if row < group.rows_in_place:
        x_at, y_at, w_at = (
            doubles_at(group.x, row * LANES),
            doubles_at(group.y, row * LANES),
            doubles_at(group.w, row * LANES),
        )
    else:
        x_at = doubles_at(group.buffer, (row - group.rows_in_place) * LANES)
        y_at, w_at = doubles_at(x_at, Y_COLUMN), doubles_at(x_at, W_COLUMN)
    x, y, w = load(x_at), load(y_at), broadcast(1.0)
    gap = fma(x, 0.0, y * 0.0)
    if batch.weighting != UNWEIGHTED:
        w = load(w_at)
        gap = fma(w, 0.0, gap)
        if batch.weighting == WEIGHT:
            gap = where(absolute(w) > 0.0, gap, nan)
    return x, y, w, gap
