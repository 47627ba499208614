"""Number the series of a file group, partition them into chunks, and find each chunk's points.

Series are numbered in the order in which they first appear. A chunk is a range of those numbers,
and its points are slices of the scans' runs. If a file is grouped by series, or is in order of time
with few series, each chunk has a few large slices and loads them directly. Otherwise the slices
would grow as runs times chunks, and `merge_tree` has the runs sorted first.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
import polars as pl

from bulkfit.ingest import grouping
from bulkfit.ingest.columns import keys
from bulkfit.ingest.numbering import Numbering
from bulkfit.steps import stored_form
from bulkfit.steps.artifacts import ArtifactReader, ArtifactWriter, read_table
from bulkfit.steps.merge_tree import MergeTree
from bulkfit.steps.params import ByteRange, FitParams, RunSlice, Slice, SourceRange
from bulkfit.steps.scan_review import ScannedPack
from bulkfit.steps.sorted_runs import NUMBER_BYTES, PAIR_BYTES
from bulkfit.steps.step import Run, Step

SLICES = 16  # the most slices that a chunk may have on average; on S3 each costs two requests
FAN_IN = 16  # the most inputs of a merge, after the first tier

_PAIRS_IN_MEMORY = 32 << 20  # bytes


def find_repeated_keys(packs: Sequence[ScannedPack], artifacts: ArtifactReader) -> tuple[int, ...]:
    """Return the positions of the split files in which a key occurs in more than one split.

    In the rows layout a repeated key gets a number, which only reading the whole file can give it.
    """

    def has_repeats(pack: ScannedPack) -> bool:
        labels = pl.concat(_read_entries(run, artifacts)["series"] for run in pack.runs)
        return bool(keys.normalize_labels(labels).is_duplicated().any())

    return tuple(index for index, pack in enumerate(packs) if pack.is_split and has_repeats(pack))


def partition_series(
    plan_key: str, packs: Sequence[ScannedPack], writer: ArtifactWriter, artifacts: ArtifactReader
) -> list[Step]:
    """Write a plan's artifact, and return its merges and fits.

    The steps have no file group yet, and their stages are counted from the plan's.
    """
    scans_with_runs = sum(bool(scan.manifest.runs) for pack in packs for scan in pack.scans)
    runs = [(run, pack) for pack in packs for run in pack.runs]
    scratch = None if artifacts.scratch is None else str(artifacts.scratch)
    steps: list[Step] = []
    # Files that are not combined may differ in their kind of x, but the series of a chunk may not.
    for _, with_one_unit in groupby(runs, lambda pair: pair[0].time_unit):
        with SpooledTemporaryFile(_PAIRS_IN_MEMORY, dir=scratch) as pairs_file:
            numbering = Numbering() if scans_with_runs > 1 else None
            partitioner = _Partitioner(plan_key, writer, pairs_file, numbering)
            for run, pack in with_one_unit:
                source_ids = [source.id for source in pack.sources]
                partitioner.add_run(run, _read_entries(run, artifacts), source_ids)
            steps += partitioner.make_steps()
    # The ledger starts no stage after a fit, so all fits must be in the last one.
    assert len({step.stage for step in steps if isinstance(step.params, FitParams)}) <= 1
    return steps


def _read_entries(run: Run, artifacts: ArtifactReader) -> pl.DataFrame:
    """Read a run's table of series."""
    return read_table(artifacts, run.key, run.entries)


class _Partitioner:
    """Collects the series of some runs that share their kind of x, then cuts them into chunks."""

    def __init__(
        self,
        plan_key: str,
        writer: ArtifactWriter,
        pairs_file: IO[bytes],
        numbering: Numbering | None,
    ) -> None:
        """Start with no runs. Without a `numbering`, every entry is taken to be a new series."""
        self._plan_key, self._writer, self._numbering = plan_key, writer, numbering
        # A copy of each (series number, length) pair, as the artifact cannot be read yet.
        self._pairs_file = pairs_file
        self._runs: list[Run] = []
        self._whole_runs: list[RunSlice] = []  # each run as one slice
        self._points_per_run: list[int] = []
        self._series: list[pl.DataFrame] = []  # one row for each series, in the order of numbers
        self._lengths = np.zeros(0, np.int64)  # each series' number of points, over all runs

    def add_run(self, run: Run, entries: pl.DataFrame, source_ids: list[int]) -> None:
        """Number the series of a run, and write their pairs into the plan's artifact."""
        known_count, lengths = len(self._lengths), entries["length"].to_numpy()
        if self._numbering is None:
            numbers = np.arange(known_count, known_count + len(entries))
        else:
            numbers, new = self._numbering.assign_numbers(keys.normalize_labels(entries["series"]))
            if len(new) < len(entries):
                # Adding "" copies the text, which would otherwise keep the whole run's in memory.
                entries = entries[new].with_columns(pl.col("series", "keys") + "")
        source_id = np.array(source_ids)[entries["file"].to_numpy()]
        self._series.append(entries.select("series", "keys", source_id=source_id))
        self._lengths.resize(known_count + len(entries), refcheck=False)
        np.add.at(self._lengths, numbers, lengths)

        pairs = np.column_stack([numbers, lengths]).astype("<i8", copy=False)
        self._pairs_file.write(pairs.data)
        self._runs.append(run)
        self._whole_runs.append(RunSlice(run.key, run.start, self._writer.add_array(pairs, "<i8")))
        self._points_per_run.append(int(lengths.sum()))

    def make_steps(self) -> Iterator[Step]:
        """Yield any merges, and then a fit for each chunk."""
        table = pl.concat(self._series)
        source_ids = table["source_id"].to_numpy()
        position = np.arange(len(table)) - source_ids.searchsorted(source_ids)
        table = table.with_columns(position=position, length=self._lengths)
        edges = grouping.find_group_bounds(self._lengths)
        width, time_unit = self._runs[0].width, self._runs[0].time_unit

        fit_stage = 1
        slices_by_chunk = self._slice_runs(edges)
        if slices_by_chunk is None:
            all_sources = SourceRange(int(source_ids[0]), int(source_ids[-1]))
            stored_edges = self._writer.add_array(edges, "<i8")
            tree = MergeTree(self._plan_key, width, all_sources, stored_edges, SLICES, FAN_IN)
            slices_by_chunk = tree.build(self._whole_runs, self._points_per_run)
            fit_stage += max(merge.stage for merge in tree.steps)
            yield from tree.steps

        for (start, stop), slices in zip(pairwise(edges.tolist()), slices_by_chunk, strict=True):
            params = FitParams(
                self._plan_key,
                width,
                SourceRange(int(source_ids[start]), int(source_ids[stop - 1])),
                time_unit,
                series=self._writer.add_table(table[start:stop]),
                slices=self._writer.add_bytes(json.dumps(stored_form.encode(slices)).encode()),
            )
            yield Step(params, file_group="", stage=fit_stage, series=stop - start)

    def _slice_runs(self, edges: np.ndarray) -> list[list[Slice]] | None:
        """Cut the runs where their chunk changes. Return None if that gives too many slices."""
        slices_by_chunk: list[list[Slice]] = [[] for _ in edges[1:]]
        slices_left = SLICES * len(slices_by_chunk) + 2 * len(self._runs)
        self._pairs_file.seek(0)
        for run, whole in zip(self._runs, self._whole_runs, strict=True):
            pairs = np.frombuffer(self._pairs_file.read(whole.pairs.size), "<i8").reshape(-1, 2)
            numbers, lengths = pairs.T
            chunks = np.asarray(edges.searchsorted(numbers, "right")) - 1
            cuts = np.flatnonzero(np.diff(chunks, prepend=-1)).tolist()
            slices_left -= len(cuts)
            if slices_left < 0:
                return None
            offsets = NUMBER_BYTES * run.width * (lengths.cumsum() - lengths)
            for start, stop in pairwise([*cuts, len(chunks)]):
                where = ByteRange(
                    whole.pairs.start + PAIR_BYTES * start, PAIR_BYTES * (stop - start)
                )
                run_slice = RunSlice(run.key, run.start + int(offsets[start]), where)
                slices_by_chunk[chunks[start]].append(run_slice)
        return slices_by_chunk
