"""Plan the merges that sort scattered runs, so that each chunk ends up with few slices.

The merges form tiers, and each tier is a stage:

    first tier    Sort neighbouring runs by series, up to `fan_in` chunks' worth of points.
    later tiers   Merge up to `fan_in` neighbours, within 1/`fan_in` of their range of chunks.

So all merges are of about one size, and the bytes read grow as the points times the few tiers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bulkfit.ingest import grouping
from bulkfit.steps.params import ByteRange, MergedSlice, MergeParams, RunSlice, Slice, SourceRange
from bulkfit.steps.sorted_runs import NUMBER_BYTES
from bulkfit.steps.step import Step
from bulkfit.steps.stored_form import hash_key


@dataclass(frozen=True)
class _MergeOutput:
    """The artifact that a planned merge will write."""

    key: str
    chunks: range  # the chunks whose points the artifact holds

    def slice_of(self, chunks: range) -> MergedSlice:
        """Return the slice that holds some of its chunks."""
        end = self.chunks.stop + 1  # the edges are counted backwards from the artifact's end
        return MergedSlice(self.key, (chunks.start - end, chunks.stop - end))


@dataclass
class MergeTree:
    """The merges of one plan. `build` fills `steps`."""

    plan_key: str
    width: int  # doubles per point
    source_range: SourceRange
    edges: ByteRange  # the series numbers at the edges of all chunks, in the plan's artifact
    max_slices: int  # the most slices that a chunk may end up with
    fan_in: int  # the most inputs of a merge, after the first tier
    steps: list[Step] = field(default_factory=list)

    def build(self, runs: Sequence[RunSlice], points_per_run: Sequence[int]) -> list[list[Slice]]:
        """Plan the merges of some runs, and return the slices that each chunk will then have."""
        chunks = range(self.edges.size // NUMBER_BYTES - 1)
        outputs = [
            self._add_merge(1, runs[start:stop], chunks)
            for start, stop in self._divide_runs(points_per_run)
        ]
        return self._add_tiers(2, outputs, chunks)

    def _divide_runs(self, points_per_run: Sequence[int]) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of the runs for each merge of the first tier.

        The merges are no larger than they must be, since smaller merges keep more workers busy.
        """
        total = sum(points_per_run)
        merge_count = max(self.max_slices, math.ceil(total / (self.fan_in * grouping.GROUP_POINTS)))
        merge_of_run = (np.cumsum(points_per_run) - points_per_run) * merge_count // total
        starts = np.unique(merge_of_run, return_index=True)[1].tolist()
        return pairwise([*starts, len(points_per_run)])

    def _add_tiers(
        self, tier: int, outputs: list[_MergeOutput], chunks: range
    ) -> list[list[Slice]]:
        """Merge outputs until few enough are left, and return the slices of each chunk."""
        if len(outputs) <= self.max_slices or len(chunks) == 1:
            return [[output.slice_of(range(n, n + 1)) for output in outputs] for n in chunks]
        ways = min(self.fan_in, math.ceil(len(outputs) / self.max_slices))
        cuts = {chunks.start + len(chunks) * part // ways for part in range(ways + 1)}
        slices_by_chunk = []
        for start, stop in pairwise(sorted(cuts)):
            narrower = range(start, stop)
            inputs = [output.slice_of(narrower) for output in outputs]
            merged = [
                self._add_merge(tier, inputs[first : first + ways], narrower)
                for first in range(0, len(inputs), ways)
            ]
            slices_by_chunk += self._add_tiers(tier + 1, merged, narrower)
        return slices_by_chunk

    def _add_merge(self, tier: int, inputs: Sequence[Slice], chunks: range) -> _MergeOutput:
        """Add a step that merges some slices, which hold the points of these chunks."""
        start = self.edges.start + NUMBER_BYTES * chunks.start
        edges = ByteRange(start, NUMBER_BYTES * (len(chunks) + 1))
        key = hash_key(self.plan_key, inputs, edges)
        params = MergeParams(
            self.plan_key, self.width, self.source_range, key, tuple(inputs), edges
        )
        self.steps.append(Step(params, file_group="", stage=tier))
        return _MergeOutput(key, chunks)
