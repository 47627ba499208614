"""Number the series of some runs by first appearance, and say how each chunk gets its points.

A chunk is a range of series, and its points are slices of the runs. Where a file is grouped, or in
order of time with few series, a chunk has a few large slices and is gathered directly. Otherwise
slices would grow as runs times chunks, so the runs are merged first, in tiers:

    first tier    sort neighbouring runs by series, up to FAN_IN chunks' worth of points
    each other    merge up to FAN_IN neighbours, within 1/FAN_IN of their range of chunks

So all merges are of about one size, and reads grow with the points, times the few tiers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
import polars as pl

from bulkfit.ingest import grouping
from bulkfit.ingest.columns import keys
from bulkfit.ingest.numbering import Numbering
from bulkfit.steps import sorted_runs
from bulkfit.steps.scan_review import Pack
from bulkfit.steps.sorted_runs import MergedSlice, Run, RunSlice, Slice
from bulkfit.steps.step import ArtifactStore, Json, Product, Step, key_of

SLICES = 16  # that a chunk may have, on average: on S3 each costs two requests
FAN_IN = 16

_PAIRS_IN_MEMORY = 32 << 20


def repeating(packs: Sequence[Pack], shelf: ArtifactStore) -> list[int]:
    """The files in which a key recurs from split to split: in the rows layout it is numbered."""

    def repeats(pack: Pack) -> bool:
        labels = pl.concat(_entries(run, shelf)["series"] for run in pack.runs)
        return bool(keys.identity(labels).is_duplicated().any())

    return [index for index, pack in enumerate(packs) if len(pack.scans) > 1 and repeats(pack)]


def deal(key: str, packs: Sequence[Pack], product: Product, shelf: ArtifactStore) -> list[Step]:
    """The merges and fits, with their stages counted from the plan's."""
    continues = sum(bool(scan.record["runs"]) for pack in packs for scan in pack.scans) > 1
    found = [(run, pack) for pack in packs for run in pack.runs]
    steps: list[Step] = []
    scratch = None if shelf.scratch is None else str(shelf.scratch)
    # Files that stand alone may differ in their kind of x, which a chunk may not.
    for _, alike in groupby(found, lambda it: it[0]["time_unit"]):
        with SpooledTemporaryFile(_PAIRS_IN_MEMORY, dir=scratch) as spill:
            dealer = _Dealer(key, product, spill, Numbering() if continues else None)
            for run, pack in alike:
                dealer.add(run, _entries(run, shelf), [it["id"] for it in pack.sources])
            steps += dealer.steps()
    return steps


def _entries(run: Run, shelf: ArtifactStore) -> pl.DataFrame:
    return sorted_runs.table_of(shelf.read(run["key"], *run["entries"]))


@dataclass(frozen=True)
class _Merged:
    """The product of a merge, which holds the chunks from `first` up to `end`."""

    key: str
    first: int
    end: int

    def slice(self, first: int, end: int) -> MergedSlice:
        return MergedSlice(key=self.key, edges=[first - self.end - 1, end - self.end - 1])


class _Dealer:
    def __init__(
        self, key: str, product: Product, spill: IO[bytes], numbering: Numbering | None
    ) -> None:
        self._key, self._product, self._spill, self._numbering = key, product, spill, numbering
        self._runs: list[tuple[Run, sorted_runs.Span]] = []  # with where its pairs lie
        self._points: list[int] = []  # of each run
        self._series: list[pl.DataFrame] = []
        self._lengths = np.zeros(0, np.int64)

    def add(self, run: Run, entries: pl.DataFrame, sources: list[int]) -> None:
        known, lengths = len(self._lengths), entries["length"].to_numpy()
        if self._numbering is None:
            numbers = np.arange(known, known + len(entries))
        else:
            numbers, new = self._numbering.number(keys.identity(entries["series"]))
            if len(new) < len(entries):
                # Adding "" copies the text, which would otherwise keep the whole run's in memory.
                entries = entries[new].with_columns(pl.col("series", "keys") + "")
        source_id = np.array(sources)[entries["file"].to_numpy()]
        self._series.append(entries.select("series", "keys", source_id=source_id))
        self._lengths.resize(known + len(entries), refcheck=False)
        np.add.at(self._lengths, numbers, lengths)
        pairs = np.column_stack([numbers, lengths]).astype("<i8", copy=False)
        self._runs.append((run, sorted_runs.add_array(self._product, pairs, "<i8")))
        self._points.append(int(lengths.sum()))
        self._spill.write(pairs.data)

    def steps(self) -> Iterator[Step]:
        table = pl.concat(self._series)
        sources = table["source_id"].to_numpy()
        position = np.arange(len(table)) - sources.searchsorted(sources)
        table = table.with_columns(position=position, length=self._lengths)
        edges = grouping.edges(self._lengths)
        first = self._runs[0][0]
        common = {"plan": self._key, "width": first["width"]}

        merges: list[Step] = []
        slices = self._direct(edges)
        if slices is None:
            common["between"] = [int(sources[0]), int(sources[-1])]
            merges, slices = self._merged(edges, common)
        yield from merges
        stage = 1 + max((it.stage for it in merges), default=0)
        for (low, high), own in zip(pairwise(edges.tolist()), slices, strict=True):
            orders = common | {
                "between": [int(sources[low]), int(sources[high - 1])],
                "time_unit": first["time_unit"],
                "series": sorted_runs.add_table(self._product, table[low:high]),
                "slices": sorted_runs.add_json(self._product, own),
            }
            yield Step("fit", "", stage, orders, series=high - low)

    def _direct(self, edges: np.ndarray) -> list[list[Slice]] | None:
        """The slices of each chunk, unless they are too many."""
        found: list[list[Slice]] = [[] for _ in edges[1:]]
        allowed = SLICES * len(found) + 2 * len(self._runs)
        self._spill.seek(0)
        for run, (start, size) in self._runs:
            numbers, lengths = np.frombuffer(self._spill.read(size), "<i8").reshape(-1, 2).T
            chunks = np.asarray(edges.searchsorted(numbers, "right")) - 1
            heads = np.flatnonzero(np.diff(chunks, prepend=-1))
            if (allowed := allowed - len(heads)) < 0:
                return None
            offsets = 8 * run["width"] * (lengths.cumsum() - lengths)
            for head, end in pairwise([*heads.tolist(), len(chunks)]):
                pairs = [start + sorted_runs.PAIR * head, sorted_runs.PAIR * (end - head)]
                at = run["start"] + int(offsets[head])
                found[chunks[head]].append(RunSlice(key=run["key"], start=at, pairs=pairs))
        return found

    def _merged(self, edges: np.ndarray, common: Json) -> tuple[list[Step], list[list[Slice]]]:
        steps: list[Step] = []
        start, _ = sorted_runs.add_array(self._product, edges, "<i8")

        def merge(tier: int, inputs: Sequence[Slice], first: int, end: int) -> _Merged:
            span = [start + 8 * first, 8 * (end - first + 1)]
            key = key_of(self._key, inputs, span)
            orders = common | {"key": key, "inputs": list(inputs), "edges": span}
            steps.append(Step("merge", "", tier, orders))
            return _Merged(key, first, end)

        def descend(tier: int, merged: list[_Merged], first: int, end: int) -> list[list[Slice]]:
            if len(merged) <= SLICES or end - first == 1:
                return [[it.slice(k, k + 1) for it in merged] for k in range(first, end)]
            size = min(FAN_IN, -(-len(merged) // SLICES))
            found = []
            cuts = {first + (end - first) * k // size for k in range(size + 1)}
            for low, high in pairwise(sorted(cuts)):
                inputs = [it.slice(low, high) for it in merged]
                starts = range(0, len(inputs), size)
                fewer = [merge(tier, inputs[k : k + size], low, high) for k in starts]
                found += descend(tier + 1, fewer, low, high)
            return found

        whole = [RunSlice(key=it["key"], start=it["start"], pairs=at) for it, at in self._runs]
        count = len(edges) - 1
        merged = [merge(1, whole[low:high], 0, count) for low, high in _shares(self._points)]
        return steps, descend(2, merged, 0, count)


def _shares(points: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Ranges of runs. No larger than it takes, since smaller merges keep more workers busy."""
    total = sum(points)
    count = max(SLICES, -(-total // (FAN_IN * grouping.GROUP_POINTS)))
    shares = (np.cumsum(points) - points) * count // total
    return pairwise([*np.unique(shares, return_index=True)[1].tolist(), len(points)])
