"""Run the steps of a job in memory: no ledger, no copy of the input, and nothing left behind."""

from __future__ import annotations

import heapq
import os
import threading
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from tempfile import TemporaryFile
from typing import IO

from bulkfit.executors import thread_pool
from bulkfit.ingest.table import File
from bulkfit.spec import Spec
from bulkfit.status import Progress
from bulkfit.steps import chunk, dispatch, file_groups
from bulkfit.steps.chunk import Chunk
from bulkfit.steps.scan_review import Scanned
from bulkfit.steps.step import (
    Bytes,
    ChunkFits,
    Json,
    Product,
    Source,
    SourceResult,
    Step,
    StepResult,
    as_file,
)

_IN_MEMORY = 512 << 20  # of products; the rest go to a temporary file that has no name


class MemoryShelf:
    scratch = None

    def __init__(self, files: Sequence[File]) -> None:
        self._files = files
        self._products: dict[str, _Pieces] = {}
        self._records: dict[str, Json] = {}
        self._spill = _Spill()

    def files(self, sources: Sequence[Source]) -> Iterator[File]:
        for source in sources:
            file = self._files[source["id"]]
            is_small = source["size"] < file_groups.SMALL_BYTES
            content = b"".join(file.pieces()) if is_small else file.content
            yield replace(as_file(source, content), frame=file.frame)

    def recall(self, key: str) -> Json | None:
        return self._records.get(key)

    @contextmanager
    def create(self, key: str) -> Iterator[Product]:
        pieces = _Pieces(self._spill)
        yield (product := Product(pieces))
        self._products[key], self._records[key] = pieces, product.record

    def read(self, key: str, start: int, size: int) -> Bytes:
        return self._products[key].read(start, size)


class _Spill:
    """Holds pieces in memory while there is room."""

    def __init__(self) -> None:
        self._lock, self._room = threading.Lock(), _IN_MEMORY
        self._file: IO[bytes] | None = None

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def keep(self, piece: memoryview) -> memoryview | int:
        with self._lock:
            self._room -= len(piece)
            if self._room >= 0:
                return piece
            self._file = self._file or TemporaryFile()  # noqa: SIM115
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(piece)
            return start

    def read(self, kept: memoryview | int, start: int, end: int) -> Bytes:
        if isinstance(kept, memoryview):
            return kept[start:end]
        assert self._file
        with self._lock:
            self._file.seek(kept + start)
            return self._file.read(end - start)


class _Pieces:
    def __init__(self, spill: _Spill) -> None:
        self._spill, self._starts = spill, [0]
        self._kept: list[memoryview | int] = []

    def write(self, piece: memoryview) -> None:
        self._kept.append(self._spill.keep(piece))
        self._starts.append(self._starts[-1] + len(piece))

    def read(self, start: int, size: int) -> Bytes:
        start %= self._starts[-1]
        end, index, found = start + size, bisect_right(self._starts, start) - 1, []
        while start < end:
            first, last = self._starts[index], min(self._starts[index + 1], end)
            found.append(self._spill.read(self._kept[index], start - first, last - first))
            start, index = last, index + 1
        return found[0] if len(found) == 1 else b"".join(found)


@dataclass
class MemoryJob:
    """One job. A chunk's number stands in for the id of its task."""

    spec: Spec
    sources: Sequence[Source]
    shelf: MemoryShelf
    verdicts: dict[int, SourceResult] = field(default_factory=dict)
    chunks: list[Json] = field(default_factory=list)  # the orders of each fit
    solved: dict[int, ChunkFits] = field(default_factory=dict)

    def chunk(self, number: int) -> Chunk:
        return chunk.gather(self.chunks[number], self.spec.read_options, self.shelf)


def run(
    files: Sequence[File],
    sources: Sequence[Source],
    spec: Spec,
    told: Json,
    on_progress: Callable[[Progress], None] | None = None,
    solves: bool = True,
) -> MemoryJob:
    """Unless it `solves`, it ends with the `chunks`, which hold the series in their order."""
    job = MemoryJob(spec, sources, MemoryShelf(files))
    agenda = _Agenda(job, solves)
    agenda.add(file_groups.first_steps(sources, bool(spec.read_options.combine), told), None)
    thread_pool.run(agenda.work, lambda: on_progress(agenda.progress()) if on_progress else None)
    if not solves:
        job.chunks.sort(key=lambda orders: orders["between"])
    return job


class _Agenda:
    """The ledger's rule of stages, without its leases."""

    def __init__(self, job: MemoryJob, solves: bool) -> None:
        self._job, self._solves = job, solves
        self._lock, self._turns = threading.Lock(), count()
        self._ready: list[tuple[int, int, Step]] = []
        self._waiting: dict[tuple[str, int], list[Step]] = {}
        self._undone = Counter[tuple[str, int]]()
        self._scans: dict[str, list[Scanned]] = {}
        self._sizes = Counter[str]()

    def add(self, steps: Sequence[Step], after: Step | None) -> None:
        for step in steps:
            if step.kind == "fit":
                step = replace(step, orders=step.orders | {"number": len(self._job.chunks)})
                self._job.chunks.append(step.orders)
                self._sizes["series"] += step.series
            if step.held or (step.kind == "fit" and not self._solves):
                continue
            self._undone[step.lot, step.stage] += 1
            if step.stage == (after.stage if after and after.lot == step.lot else 0):
                self._start(step)
            else:
                self._waiting.setdefault((step.lot, step.stage), []).append(step)

    def _start(self, step: Step) -> None:
        heapq.heappush(self._ready, (-step.stage, next(self._turns), step))

    def work(self) -> bool:
        with self._lock:
            if not self._ready:
                return False
            *_, step = heapq.heappop(self._ready)
        job = self._job
        outcome = dispatch.run(step, job.spec, job.shelf, lambda: self._scans[step.lot])
        with self._lock:
            self._record(step, outcome)
            self.add(outcome.following, step)
            self._undone[step.lot, step.stage] -= 1
            if not self._undone[step.lot, step.stage]:
                for waiting in self._waiting.pop((step.lot, step.stage + 1), ()):
                    self._start(waiting)
        return True

    def _record(self, step: Step, outcome: StepResult) -> None:
        self._job.verdicts |= {verdict["id"]: verdict for verdict in outcome.verdicts}
        if step.kind == "scan" and outcome.record is not None:
            scanned = Scanned(step.stage, step.orders, outcome.record)
            self._scans.setdefault(step.lot, []).append(scanned)
            self._sizes["read"] += 0 if outcome.following else step.size
        if outcome.solved:
            self._job.solved[step.orders["number"]] = outcome.solved
            self._sizes["done"] += step.series

    def progress(self) -> Progress:
        job, sizes = self._job, self._sizes
        share = min(1, sizes["read"] / max(1, sum(source["size"] for source in job.sources)))
        counts = len(job.sources), len(job.verdicts), sizes["series"], sizes["done"]
        return Progress("running", *counts, share_read=share)
