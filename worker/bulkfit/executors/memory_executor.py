"""Run the steps of a job in memory: no ledger, no copy of the input, and nothing left behind."""

from __future__ import annotations

import heapq
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

from bulkfit.executors import thread_pool
from bulkfit.executors.memory_artifacts import MemoryArtifacts
from bulkfit.ingest.table import File
from bulkfit.spec import Spec
from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.status import Progress
from bulkfit.steps import chunk, dispatch, file_groups
from bulkfit.steps.chunk import Chunk
from bulkfit.steps.params import FitParams, ScanParams, Source
from bulkfit.steps.solve import ChunkFits
from bulkfit.steps.step import FinishedScan, SourceResult, Step, StepResult

_Stage = tuple[str, int]  # a file group, and the number of a stage in it


@dataclass(frozen=True)
class MemoryJob:
    """A job that has been fitted in memory."""

    source_results: list[SourceResult]  # in the order of the sources
    fits: list[ChunkFits]  # one for each chunk
    load_chunk: Callable[[int], Chunk]  # returns the points of a chunk, given its index in `fits`


@dataclass(frozen=True)
class PlannedJob:
    """A job whose files have been scanned and partitioned in memory, but not fitted."""

    source_results: list[SourceResult]  # in the order of the sources
    chunks: list[FitParams]  # in the order of their series
    artifacts: MemoryArtifacts


class MemoryExecutor:
    """Runs one job on a pool of threads. As in the ledger, a stage waits for the one before it."""

    def __init__(
        self, files: Sequence[File], sources: Sequence[Source], spec: Spec, overrides: ReadOverrides
    ) -> None:
        self._sources, self._spec, self._overrides = sources, spec, overrides
        self._artifacts = MemoryArtifacts(files)
        self._runs_fits = True

        self._lock = threading.Lock()  # guards all that follows
        # A heap. Later stages come first, so that points are fitted before more are parsed.
        self._ready: list[tuple[int, int, Step]] = []
        self._arrivals = count()
        self._waiting = defaultdict[_Stage, list[Step]](list)
        self._unfinished = Counter[_Stage]()
        self._scans = defaultdict[str, list[FinishedScan]](list)  # by file group
        self._source_results: dict[int, SourceResult] = {}
        self._chunks: list[FitParams] = []
        self._fits: dict[FitParams, ChunkFits] = {}
        self._bytes_read = self._series_count = self._series_done = 0

    def fit(self, on_progress: Callable[[Progress], None] | None) -> MemoryJob:
        """Run every step."""
        self._run(on_progress)
        chunks, options, artifacts = self._chunks, self._spec.read_options, self._artifacts
        return MemoryJob(
            self._ordered_source_results(),
            [self._fits[params] for params in chunks],
            lambda index: chunk.load_chunk(chunks[index], options, artifacts),
        )

    def plan(self, on_progress: Callable[[Progress], None] | None) -> PlannedJob:
        """Run every step but the fits."""
        self._runs_fits = False
        self._run(on_progress)
        chunks = sorted(self._chunks, key=lambda params: params.source_range)
        return PlannedJob(self._ordered_source_results(), chunks, self._artifacts)

    def _run(self, on_progress: Callable[[Progress], None] | None) -> None:
        """Start the first steps, and work until none is left."""

        def report_progress() -> None:
            if on_progress:
                on_progress(self._progress())

        combine = bool(self._spec.read_options.combine)
        self._add(file_groups.first_steps(self._sources, combine, self._overrides), after=None)
        thread_pool.run_until_done(self._run_next, report_progress)

    def _run_next(self) -> bool:
        """Run one step that is ready. Return False if there is none."""
        with self._lock:
            if not self._ready:
                return False
            _, _, step = heapq.heappop(self._ready)
        result = dispatch.run_step(
            step, self._spec, self._artifacts, lambda plan: self._scans[plan.file_group]
        )
        with self._lock:
            self._record(step, result)
            self._unfinished[step.file_group, step.stage] -= 1
            if not self._unfinished[step.file_group, step.stage]:
                for waiting in self._waiting.pop((step.file_group, step.stage + 1), ()):
                    self._make_ready(waiting)
        return True

    def _record(self, step: Step, result: StepResult | ChunkFits) -> None:
        """Keep what a step gave back, and add the steps that follow it."""
        if isinstance(result, ChunkFits):
            assert isinstance(step.params, FitParams)
            self._fits[step.params] = result
            self._series_done += step.series
            return
        if isinstance(step.params, ScanParams):
            assert result.artifact_key and result.scan_manifest
            scan = FinishedScan(step.stage, step.params, result.artifact_key, result.scan_manifest)
            self._scans[step.file_group].append(scan)
            if not result.scan_manifest.splits:  # otherwise the splits' scans count these bytes
                self._bytes_read += step.size
        self._source_results |= {source.source_id: source for source in result.source_results}
        self._add(result.next_steps, after=step)

    def _add(self, steps: Sequence[Step], after: Step | None) -> None:
        """Schedule steps. A step in the same stage as `after` is ready at once."""
        for step in steps:
            if isinstance(step.params, FitParams):
                self._chunks.append(step.params)
                self._series_count += step.series
                if not self._runs_fits:
                    continue
            if step.awaits_retry:  # a job in memory is never retried
                continue
            self._unfinished[step.file_group, step.stage] += 1
            if step.starts_at_once(added_by=after):
                self._make_ready(step)
            else:
                self._waiting[step.file_group, step.stage].append(step)

    def _make_ready(self, step: Step) -> None:
        """Let the next free thread run a step."""
        heapq.heappush(self._ready, (-step.stage, next(self._arrivals), step))

    def _ordered_source_results(self) -> list[SourceResult]:
        """Return the result of each source."""
        return [self._source_results[source.id] for source in self._sources]

    def _progress(self) -> Progress:
        """Return how far the job has come."""
        total_bytes = sum(source.size for source in self._sources)
        return Progress(
            state="running",
            files=len(self._sources),
            files_read=len(self._source_results),
            series=self._series_count,
            series_done=self._series_done,
            share_read=min(1, self._bytes_read / max(1, total_bytes)),
        )
