"""Bring the rows of each series together in bounded memory, by an external merge sort.

A row holds one point's numbers. Each block of rows is sorted by series and, once memory is full,
spilled to a temporary file. When the lengths of all series are known, the series are divided into
groups. Each group is gathered from its slice of every block, and sorted again. Both sorts are
stable. So the rows of a series keep their input order, wherever the blocks were cut.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, NamedTuple, Self

import numpy as np

# The most points and series in a group. A series with more points is a group by itself.
GROUP_POINTS = 1 << 20
GROUP_SERIES = 50_000

_IN_MEMORY = 64 << 20  # bytes; usually enough for the rows of 32 MiB of a file


@dataclass(frozen=True)
class Group:
    """Whole series with consecutive numbers, and their rows."""

    first: int  # the number of the first series
    lengths: np.ndarray  # the number of rows in each series
    # The rows, series after series. Only a group of a single series may have several pieces.
    pieces: Iterator[np.ndarray]


@dataclass(frozen=True)
class _SpilledArray:
    """An array in the spill file, which can be sliced like one in memory."""

    file: IO[bytes]
    offset: int  # in bytes
    template: np.ndarray  # an empty array with the same type and width
    length: int

    def __getitem__(self, rows: slice) -> np.ndarray:
        """Read these rows from the file."""
        start, end, _ = rows.indices(self.length)
        values = np.empty((end - start, *self.template.shape[1:]), self.template.dtype)
        self.file.seek(self.offset + start * values.strides[0])
        self.file.readinto(values.data)  # type: ignore[attr-defined]
        return values


class _SortedBlock(NamedTuple):
    """A block of rows that is sorted by series."""

    series: np.ndarray | _SpilledArray  # the number of each row's series
    rows: np.ndarray | _SpilledArray


class Grouper:
    """Takes blocks of rows in any order, and gives them back grouped by series.

    Use it as a context manager, which removes its spill file.
    """

    def __init__(self, scratch: Path | None, memory_bytes: int | None = None) -> None:
        """Keep blocks in memory up to `memory_bytes`, and spill the rest into `scratch`."""
        self._scratch = scratch
        self._memory_bytes = memory_bytes or _IN_MEMORY
        self._added_bytes = 0
        self._spill_file: IO[bytes] | None = None
        self._blocks: list[_SortedBlock] = []
        self._lengths = np.zeros(0, np.int64)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._spill_file:
            self._spill_file.close()

    def __len__(self) -> int:
        """Return the number of series so far."""
        return len(self._lengths)

    def add(self, series: np.ndarray, rows: np.ndarray) -> None:
        """Add a block of one or more rows. `series` holds the number of each row's series."""
        series = series.astype(np.int32, copy=False)
        order = _find_stable_order(series)
        if order is not None:
            series, rows = series.take(order), rows.take(order, axis=0)
        self._blocks.append(_SortedBlock(self._keep_or_spill(series), self._keep_or_spill(rows)))

        lowest = series[0]
        counts = np.bincount(series - lowest)
        end = lowest + len(counts)
        if end > len(self._lengths):
            self._lengths.resize(end, refcheck=False)
        self._lengths[lowest:end] += counts

    def read_groups(self) -> Iterator[Group]:
        """Yield all series in the order of their numbers, a group at a time."""
        bounds = find_group_bounds(self._lengths)
        cuts = [block.series[:].searchsorted(bounds.astype(np.int32)) for block in self._blocks]
        for index, (first, end) in enumerate(pairwise(bounds.tolist())):
            slices = [slice(block_cuts[index], block_cuts[index + 1]) for block_cuts in cuts]
            yield Group(first, self._lengths[first:end], self._gather(slices, end - first))

    def _keep_or_spill(self, values: np.ndarray) -> np.ndarray | _SpilledArray:
        """Return the array itself while there is memory for it, and else write it to the file."""
        self._added_bytes += values.nbytes
        if self._added_bytes <= self._memory_bytes:
            return values
        if self._spill_file is None:
            self._spill_file = TemporaryFile(dir=self._scratch)  # noqa: SIM115
        offset = self._spill_file.seek(0, os.SEEK_END)
        self._spill_file.write(np.ascontiguousarray(values).data)
        return _SpilledArray(self._spill_file, offset, values[:0].copy(), len(values))

    def _gather(self, slices: list[slice], series_count: int) -> Iterator[np.ndarray]:
        """Yield the rows of one group, given its slice of each block."""
        block_slices = [
            (block, row_slice)
            for block, row_slice in zip(self._blocks, slices, strict=True)
            if row_slice.start < row_slice.stop
        ]
        pieces = (block.rows[row_slice] for block, row_slice in block_slices)
        if series_count == 1 or len(block_slices) < 2:
            yield from pieces  # the rows are in order already
        else:
            yield sort_by_series(
                [block.series[row_slice] for block, row_slice in block_slices], list(pieces)
            )


def find_group_bounds(lengths: np.ndarray) -> np.ndarray:
    """Divide series of these lengths into groups.

    Return the number of the first series of each group, followed by the number of series.
    """
    starts = np.concatenate([[0], lengths.cumsum()])
    bounds = [0]
    while (first := bounds[-1]) < len(lengths):
        end_by_points = int(np.searchsorted(starts, starts[first] + GROUP_POINTS, "right")) - 1
        bounds.append(min(max(end_by_points, first + 1), first + GROUP_SERIES))
    return np.array(bounds)


def sort_by_series(series: Sequence[np.ndarray], pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Join pieces of rows into one array, sorted stably by the series of each row."""
    order = _find_stable_order(np.concatenate(series))
    rows = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    return rows if order is None else rows.take(order, axis=0)


def _find_stable_order(series: np.ndarray) -> np.ndarray | None:
    """Return the indices that sort these numbers stably, or None if they are sorted already."""
    if (series[1:] >= series[:-1]).all():
        return None
    # numpy has a radix sort, but only for 16 bits. So sort by the low half, then by the high half.
    series = series - series.min()
    order: np.ndarray = series.astype(np.uint16).argsort(kind="stable")
    if series.max() >> 16:
        order = order[(series >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    return order
