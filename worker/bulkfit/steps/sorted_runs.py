"""How points lie on the shelf. Stored jobs outlive releases: a change needs a new reader.

A point is a record of little-endian doubles, as in `ingest.series.Part`.

A scan's product holds runs. A run is records, series after series in the order in which they first
appeared, then a table of those entries in Arrow IPC: file (of the scan), series, keys, length.

A plan's product holds, for each entry of each run, a pair of int64: the number of its series, and
its length. A slice of a run is some of its entries, so it names their records and their pairs.

A merge's product holds records that end with the number of their series, in that order, then an
int64 for each chunk's edge: how many records lie before it. A slice of it names two such edges.
"""

from __future__ import annotations

import io
import json
from collections.abc import Iterable, Iterator
from typing import TypedDict

import numpy as np
import polars as pl

from bulkfit.ingest import grouping
from bulkfit.steps.step import ArtifactStore, Bytes, Product

PAIR = 16  # bytes
_ENTRIES = 200_000  # at which a run ends, so that its table stays small

Span = list[int]  # start and size, in bytes


class Run(TypedDict):
    key: str
    start: int
    width: int  # of a record, in doubles
    time_unit: str | None
    entries: Span


class RunSlice(TypedDict):
    key: str
    start: int
    pairs: Span


class MergedSlice(TypedDict):
    key: str
    edges: list[int]  # the first and the last, counted from the end


Slice = RunSlice | MergedSlice


def add_table(product: Product, table: pl.DataFrame) -> Span:
    stream = io.BytesIO()
    table.rechunk().write_ipc(stream, compat_level=pl.CompatLevel.oldest())
    return [product.add(stream.getvalue()), stream.tell()]


def table_of(content: Bytes) -> pl.DataFrame:
    return pl.read_ipc(bytes(content))


def add_json(product: Product, value: object) -> Span:
    content = json.dumps(value).encode()
    return [product.add(content), len(content)]


def add_array(product: Product, values: np.ndarray, kind: str = "<f8") -> Span:
    values = np.ascontiguousarray(values, kind).ravel()
    return [product.add(values.data), values.nbytes]


class RunWriter:
    def __init__(self, product: Product, key: str) -> None:
        self._product, self._key = product, key
        self._runs: list[Run] = []
        self._entries: list[pl.DataFrame] = []
        self._count = 0

    def add(self, entries: pl.DataFrame, unit: str | None, pieces: Iterable[np.ndarray]) -> None:
        if self._entries and (unit != self._runs[-1]["time_unit"] or self._count > _ENTRIES):
            self.finish()
        if not self._entries:
            start = self._product.size
            self._runs.append(Run(key=self._key, start=start, width=0, time_unit=unit, entries=[]))
        for piece in pieces:
            self._runs[-1]["width"] = piece.shape[1]
            add_array(self._product, piece)
        self._entries.append(
            pl.DataFrame([entries[it] for it in ("file", "series", "keys", "length")])
        )
        self._count += len(entries)

    def finish(self) -> list[Run]:
        if self._entries:
            self._runs[-1]["entries"] = add_table(self._product, pl.concat(self._entries))
            self._entries, self._count = [], 0
        return self._runs


def points(
    shelf: ArtifactStore, plan: str, where: Slice, width: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The series and the records of a slice, a bounded number at a time."""

    def records(start: int, first: int, end: int, width: int) -> np.ndarray:
        content = shelf.read(where["key"], start + 8 * width * first, 8 * width * (end - first))
        return np.frombuffer(content, "<f8").reshape(-1, width)

    def windows(first: int, end: int) -> Iterator[tuple[int, int]]:
        size = grouping.GROUP_POINTS
        return ((at, min(at + size, end)) for at in range(first, end, size))

    if "edges" in where:
        low, high = where["edges"]  # type: ignore[typeddict-item]
        edges = np.frombuffer(shelf.read(where["key"], 8 * low, 8 * (high - low + 1)), "<i8")
        for first, end in windows(*edges[[0, -1]].tolist()):
            numbered = records(0, first, end, width + 1)
            yield numbered[:, -1].astype(np.int32), numbered[:, :-1]
        return
    pairs = np.frombuffer(shelf.read(plan, *where["pairs"]), "<i8").reshape(-1, 2)
    series, ends = pairs[:, 0].astype(np.int32), pairs[:, 1].cumsum()
    for first, end in windows(0, int(ends[-1])):
        lengths = np.diff(ends.clip(first, end), prepend=first)
        yield series.repeat(lengths), records(where["start"], first, end, width)
