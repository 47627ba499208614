"""Bring each series' rows together, in bounded memory: an external merge sort.

A row is a record of a few doubles. Each block of them is sorted by series and spilled. Once all
lengths are known, the series are divided into groups, and a group is gathered from its stretch of
every block. Both sorts are stable, so rows keep the order in which they came, and the result does
not depend on where blocks were cut.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Self

import numpy as np

GROUP_POINTS = 1 << 20
GROUP_SERIES = 50_000

_IN_MEMORY = 64 << 20  # bytes; a split's rows usually stay below this


@dataclass(frozen=True)
class Group:
    """Whole series, numbered from `first`. One that is longer than GROUP_POINTS is alone."""

    first: int
    lengths: np.ndarray
    pieces: Iterator[np.ndarray]  # records, series after series; several only if it is alone


@dataclass(frozen=True)
class _Spilled:
    """An array in the spill file, which can be sliced like one in memory."""

    spill: IO[bytes]
    start: int
    row: np.ndarray  # none of its rows, for their type and width
    rows: int

    def __getitem__(self, which: slice) -> np.ndarray:
        first, end, _ = which.indices(self.rows)
        values = np.empty((end - first, *self.row.shape[1:]), self.row.dtype)
        self.spill.seek(self.start + first * values.strides[0])
        self.spill.readinto(values.data)  # type: ignore[attr-defined]
        return values


class Grouper:
    def __init__(self, scratch: Path | None, room: int | None = None) -> None:
        """Blocks are spilled once they fill `room` bytes."""
        self._scratch, self._room = scratch, room or _IN_MEMORY
        self._spill: IO[bytes] | None = None
        self._blocks: list[tuple[np.ndarray | _Spilled, np.ndarray | _Spilled]] = []
        self._lengths = np.zeros(0, np.int64)
        self._bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._spill:
            self._spill.close()

    def __len__(self) -> int:
        return len(self._lengths)

    def add(self, series: np.ndarray, records: np.ndarray) -> None:
        series = series.astype(np.int32, copy=False)
        if (order := stable_order(series)) is not None:
            series, records = series.take(order), records.take(order, axis=0)
        self._blocks.append((self._kept(series), self._kept(records)))

        lowest = series[0]
        counts = np.bincount(series - lowest)
        if (end := lowest + len(counts)) > len(self._lengths):
            self._lengths.resize(end, refcheck=False)
        self._lengths[lowest:end] += counts

    def _kept(self, values: np.ndarray) -> np.ndarray | _Spilled:
        self._bytes += values.nbytes
        if self._bytes <= self._room:
            return values
        self._spill = self._spill or TemporaryFile(dir=self._scratch)  # noqa: SIM115
        start = self._spill.seek(0, os.SEEK_END)
        self._spill.write(np.ascontiguousarray(values).data)
        return _Spilled(self._spill, start, values[:0].copy(), len(values))

    def groups(self) -> Iterator[Group]:
        bounds = edges(self._lengths)
        cuts = [series[:].searchsorted(bounds.astype(np.int32)) for series, _ in self._blocks]
        for index, (first, end) in enumerate(pairwise(bounds.tolist())):
            stretches = [slice(*cut[index : index + 2]) for cut in cuts]
            yield Group(first, self._lengths[first:end], self._pieces(stretches, end - first))

    def _pieces(self, stretches: list[slice], count: int) -> Iterator[np.ndarray]:
        held = [it for it in zip(self._blocks, stretches, strict=True) if it[1].start < it[1].stop]
        pieces = (records[rows] for (_, records), rows in held)
        if count == 1 or len(held) < 2:
            yield from pieces
        else:
            yield in_order([series[rows] for (series, _), rows in held], list(pieces))


def edges(lengths: np.ndarray) -> np.ndarray:
    """Divide series of these lengths into groups: where each starts, and where the last ends."""
    starts = np.concatenate([[0], lengths.cumsum()])
    found = [0]
    while (first := found[-1]) < len(lengths):
        fitting = int(np.searchsorted(starts, starts[first] + GROUP_POINTS, "right")) - 1
        found.append(min(max(fitting, first + 1), first + GROUP_SERIES))
    return np.array(found)


def in_order(series: Sequence[np.ndarray], records: Sequence[np.ndarray]) -> np.ndarray:
    """Pieces of records as one, sorted by their series."""
    order = stable_order(np.concatenate(series))
    joined = records[0] if len(records) == 1 else np.concatenate(records)
    return joined if order is None else joined.take(order, axis=0)


def stable_order(series: np.ndarray) -> np.ndarray | None:
    """None if the rows are in order already."""
    if (series[1:] >= series[:-1]).all():
        return None
    # numpy has a radix sort, but for 16 bits only: so sort by the low half, then by the high one.
    series = series - series.min()
    order: np.ndarray = series.astype(np.uint16).argsort(kind="stable")
    if series.max() >> 16:
        order = order[(series >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    return order
