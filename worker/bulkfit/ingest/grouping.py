"""Bring each series' rows together, in bounded memory: an external merge sort.

Each block is sorted by series and spilled as a run. Once all lengths are known, the series are
divided into groups, and a group is gathered from its stretch of every run. Both sorts are stable,
so rows keep the order of the file, and the result does not depend on where blocks were cut.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

GROUP_POINTS = 1 << 20
GROUP_SERIES = 50_000

_SERIES = "series"


class _Stretch(NamedTuple):
    run: Mapping[str, int]  # where each column starts in the spill file
    first: int
    rows: int


@dataclass(frozen=True)
class Group:
    """Whole series, numbered from `first`. One that is longer than GROUP_POINTS is alone."""

    first: int
    lengths: np.ndarray
    _spill: IO[bytes]
    _stretches: list[_Stretch]
    _order: np.ndarray | None

    def pieces(self, column: str) -> Iterator[np.ndarray]:
        """A column's values, series after series. Only a series that is alone comes in pieces."""
        if len(self.lengths) == 1:
            yield from (_read(self._spill, [stretch], column) for stretch in self._stretches)
        else:
            values = _read(self._spill, self._stretches, column)
            yield values if self._order is None else values.take(self._order)


class Grouper:
    def __init__(self, spill: IO[bytes]) -> None:
        self._spill = spill
        self._runs: list[_Stretch] = []
        self._lengths = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self._lengths)

    def add(self, series: np.ndarray, columns: Mapping[str, np.ndarray]) -> None:
        series = series.astype(np.int32, copy=False)
        order = _stable_order(series)
        run = {}
        for name, values in {_SERIES: series, **columns}.items():
            run[name] = self._spill.tell()
            self._spill.write(
                np.ascontiguousarray(values if order is None else values.take(order)).data
            )
        self._runs.append(_Stretch(run, 0, len(series)))

        lowest = series.min()
        counts = np.bincount(series - lowest)
        if (end := lowest + len(counts)) > len(self._lengths):
            self._lengths.resize(end, refcheck=False)
        self._lengths[lowest:end] += counts

    def groups(self) -> Iterator[Group]:
        starts = np.concatenate([[0], self._lengths.cumsum()])
        edges = [0]
        while (first := edges[-1]) < len(self):
            fitting = int(np.searchsorted(starts, starts[first] + GROUP_POINTS, "right")) - 1
            edges.append(min(max(fitting, first + 1), first + GROUP_SERIES))
        bounds = np.array(edges, np.int32)
        cuts = [
            _read(self._spill, [run], _SERIES).searchsorted(bounds).tolist() for run in self._runs
        ]

        for index, (first, end) in enumerate(pairwise(edges)):
            stretches = [
                _Stretch(run.run, cut[index], cut[index + 1] - cut[index])
                for run, cut in zip(self._runs, cuts, strict=True)
                if cut[index] < cut[index + 1]
            ]
            mixed = end - first > 1 and len(stretches) > 1
            order = _stable_order(_read(self._spill, stretches, _SERIES)) if mixed else None
            yield Group(first, self._lengths[first:end], self._spill, stretches, order)


def _stable_order(series: np.ndarray) -> np.ndarray | None:
    """None if the rows are in order already."""
    if (series[1:] >= series[:-1]).all():
        return None
    # numpy has a radix sort, but for 16 bits only: so sort by the low half, then by the high one.
    series = series - series.min()
    order: np.ndarray = series.astype(np.uint16).argsort(kind="stable")
    if series.max() >> 16:
        order = order[(series >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    return order


def _read(spill: IO[bytes], stretches: list[_Stretch], column: str) -> np.ndarray:
    values = np.empty(sum(it.rows for it in stretches), np.int32 if column == _SERIES else float)
    done = 0
    for run, first, count in stretches:
        spill.seek(run[column] + first * values.itemsize)
        spill.readinto(values[done : done + count].data)  # type: ignore[attr-defined]
        done += count
    return values
