"""The merge step: sort the points of some slices by series.

`partition` decides when merges are needed, and `sorted_runs` describes what they write.
"""

from __future__ import annotations

import numpy as np

from bulkfit.ingest.grouping import Grouper
from bulkfit.steps import sorted_runs
from bulkfit.steps.artifacts import ArtifactStore, ArtifactWriter, read_integers
from bulkfit.steps.params import MergeParams
from bulkfit.steps.step import MergeManifest, StepResult

# A merge seldom fits in memory, so it holds little there before it spills to disk.
_MEMORY_BYTES = 8 << 20


def run_merge(params: MergeParams, artifacts: ArtifactStore) -> StepResult:
    """Sort the slices, unless the store has the result already."""
    if artifacts.find(params.key, MergeManifest) is None:
        write_artifact(params, artifacts)
    return StepResult(params.key)


def write_artifact(params: MergeParams, artifacts: ArtifactStore) -> MergeManifest:
    """Write the points in the order of their series, then the offset of each chunk's edge."""
    edges = read_integers(artifacts, params.plan_key, params.edges)
    first_series = int(edges[0])

    def write(writer: ArtifactWriter) -> MergeManifest:
        points_before_edge = np.zeros(len(edges), np.int64)
        with Grouper(artifacts.scratch, _MEMORY_BYTES) as grouper:
            for input_slice in params.inputs:
                pieces = sorted_runs.read_slice(
                    artifacts, params.plan_key, input_slice, params.width
                )
                for series, points in pieces:
                    grouper.add(series - first_series, points)
            for group in grouper.read_groups():
                numbers = np.arange(len(group.lengths)) + first_series + group.first
                for points in group.pieces:  # several only if the group is one long series
                    series = numbers.repeat(group.lengths if len(numbers) > 1 else len(points))
                    writer.add_array(np.column_stack([points, series]))
                    points_before_edge += series.searchsorted(edges)
        writer.add_array(points_before_edge, "<i8")
        return MergeManifest(points=int(points_before_edge[-1]))

    return artifacts.create(params.key, write)
