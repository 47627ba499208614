"""The two steps of a job: prepare a pack of files, and fit a chunk.

A worker and `bulkfit fit` both come through `run_next`. A step does its work outside the database,
then offers the outcome to the ledger, which takes it only from the current attempt.
"""

from __future__ import annotations

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Row

from bulkfit.errors import BulkfitError, InputError, StoreError, UsageError
from bulkfit.ingest import series, timing
from bulkfit.ingest.grouping import GROUP_POINTS, GROUP_SERIES
from bulkfit.ingest.table import File, Guesses
from bulkfit.ingest.values import origins
from bulkfit.settings import Settings
from bulkfit.solvers.fits import Fits, fit_batch
from bulkfit.solvers.layout import UNWEIGHTED
from bulkfit.spec import Reading, Spec
from bulkfit.store import catalog, chunks, insertion, leases, ledger
from bulkfit.store.database import Database
from bulkfit.store.datasets import DamagedError, Datasets
from bulkfit.store.ledger import Task

log = logging.getLogger(__name__)

# Claiming a task waits for the database too, so it takes three threads to keep that busy.
_ASSISTANTS = 2


@dataclass(frozen=True)
class _Part:
    series: pl.DataFrame
    pieces: Callable[[str], Sequence[np.ndarray]]


def _parts(file: File, reading: Reading, scratch: Path, guesses: Guesses) -> Iterator[_Part]:
    first = 0
    for part in series.read(file, reading, scratch, series.Findings(guesses)):
        records, lengths = np.concatenate(list(part.pieces)), part.series["length"].to_numpy()
        columns, origin = list(records.T), pl.lit(None, pl.String)
        if part.time_unit:
            start = timing.origins([records], lengths, reading)
            columns[:2] = [timing.elapsed(records, lengths, start, part.time_unit)]
            origin = pl.lit(start.iso())
        table = part.series.drop("place").with_columns(
            position=np.arange(first, first + len(lengths)),
            time_unit=pl.lit(part.time_unit, pl.String),
            time_origin=origin,
        )
        first += len(lengths)
        yield _Part(table, {n: [c] for n, c in zip("xyw", columns, strict=False)}.__getitem__)


@dataclass(frozen=True)
class _Piece:
    """Part number `index` of file number `source`."""

    source: int
    index: int
    part: _Part


@dataclass(frozen=True)
class Pipeline:
    settings: Settings
    database: Database
    datasets: Datasets

    def run_local(self, job_id: str, after_task: Callable[[], None]) -> None:
        """Run all the tasks of one's own job. Some threads solve while another is storing."""
        failures: list[BaseException] = []

        def work() -> None:
            while self.run_next(job_id, local_job=job_id) is not None:
                after_task()

        def assist() -> None:
            try:
                work()
            except BaseException as error:
                failures.append(error)

        while self.run_next(job_id, local_job=job_id) is not None:
            after_task()
            # Daemons, so that Ctrl-C need not wait for them: the ledger ignores them from then on.
            assistants = [threading.Thread(target=assist, daemon=True) for _ in range(_ASSISTANTS)]
            for assistant in assistants:
                assistant.start()
            work()
            for assistant in assistants:
                assistant.join()
            if failures:
                raise failures[0]

    def run_next(self, worker: str, local_job: str | None = None) -> int | None:
        """Claim and run one task. Return how many tasks it added, or None if there was none."""
        lease = self.settings.lease_seconds
        task = ledger.claim(self.database, worker, lease, local_job)
        if task is None:
            return None
        title = f"job {task.job_id}: {task.kind} task {task.id}, attempt {task.attempt}"
        log.info("%s: started", title)
        started = time.monotonic()
        with leases.renewing(lambda: ledger.renew(self.database, task, lease), lease) as lost:
            try:
                spec = Spec.stored(task.options)
                if task.kind == "prepare":
                    added = self._prepare(task, spec.reading, lost)
                else:
                    added = self._fit(task, spec)
            except (Exception, pl.exceptions.PanicException) as error:
                cause = self.settings.redact(_cause(error, task))
                unforeseen = not isinstance(error, BulkfitError | MemoryError | OSError)
                log.warning("%s: %s", title, cause, exc_info=unforeseen)
                final = task.local or isinstance(error, DamagedError)
                record = ledger.fail if final else ledger.stumble
                self._patiently(lambda: record(self.database, task, cause))
                return 0
        outcome = "dropped, as it was cancelled or taken over" if added is None else "finished"
        log.info("%s: %s after %.3f s", title, outcome, time.monotonic() - started)
        return added or 0

    def _patiently(self, transition: Callable[[], bool | None]) -> bool | None:
        """Outlast a restart of the database. The guard makes it safe to repeat a transition."""
        deadline = time.monotonic() + self.settings.lease_seconds
        while True:
            try:
                return transition()
            except StoreError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.5)

    def _prepare(self, task: Task, reading: Reading, lost: threading.Event) -> int | None:
        outcomes: list[dict[str, Any]] = []
        written = []

        def pieces(pack: Path) -> Iterator[_Piece]:
            for source in catalog.files_of(self.database, task):
                guesses: Guesses = {}
                outcome = {"number": source.id, "state": "read", "error": None, "guesses": guesses}
                outcomes.append(outcome)
                try:
                    yield from self._read(source, pack, reading, guesses)
                except (InputError, UsageError) as error:
                    log.info("job %s: refused %s", task.job_id, error)
                    cause = str(error).removeprefix(f"{source.name}: ")
                    outcome.update(state="refused", error=cause)

        with self.datasets.fetch(f"{task.job_id}/{task.file}", task.digest) as pack:
            for index, members in enumerate(_packed(pieces(pack), reading)):
                if lost.is_set():
                    return None
                name = f"chunk-{task.id}-{task.attempt}-{index}"
                digest = self._write_chunk(f"{task.job_id}/{name}", members, reading)
                count = sum(len(it.part.series) for it in members)
                parts = [[it.source, it.index] for it in members]
                written.append({"file": name, "digest": digest, "parts": parts, "series": count})
        self.datasets.sync(f"{task.job_id}/{chunk['file']}" for chunk in written)
        stored = self._patiently(
            lambda: ledger.finish_prepare(self.database, task, written, outcomes)
        )
        return len(written) if stored else None

    def _read(
        self, source: Row[Any], pack: Path, reading: Reading, guesses: Guesses
    ) -> Iterator[_Piece]:
        file = File(source.name, pack)
        if source.size != pack.stat().st_size:
            with pack.open("rb") as stream:
                stream.seek(source.start)
                file = File(source.name, stream.read(source.size))
        parts = _parts(file, reading, self.settings.folder("scratch"), guesses)
        return (_Piece(source.id, index, part) for index, part in enumerate(parts))

    def _write_chunk(self, name: str, members: Sequence[_Piece], reading: Reading) -> str:
        table = pl.concat(it.part.series.with_columns(source_id=it.source) for it in members)
        columns = [
            chain.from_iterable([it.part.pieces(column) for it in members])
            for column in _columns(reading)
        ]
        return self.datasets.write(name, chunks.encode(table, columns))

    def _fit(self, task: Task, spec: Spec) -> int | None:
        name = f"{task.job_id}/{task.file}"
        try:
            table, fits = self._solve(name, task.digest, spec)
        except DamagedError:
            if not task.retried:
                raise
            digest = self._rebuild(task, name, spec.reading)
            self.datasets.sync([name])
            ledger.restamp(self.database, task, digest)
            table, fits = self._solve(name, digest, spec)
        counts = Counter(fits.status)
        insert = insertion.inserter(task.job_id, task.id, table, fits, self.database.is_sqlite)
        stored = self._patiently(lambda: ledger.finish_fit(self.database, task, counts, insert))
        return 0 if stored else None

    def _solve(self, name: str, digest: str, spec: Spec) -> tuple[pl.DataFrame, Fits]:
        with self.datasets.fetch(name, digest) as path:
            chunk = chunks.load(path, spec.reading)
            return chunk.series, fit_batch(
                chunk.batch,
                spec.model,
                ranges=origins.ranges("--x-range", spec.model.x_range, chunk.series, spec.reading),
            )

    def _rebuild(self, task: Task, name: str, reading: Reading) -> str:
        """Write a lost chunk again from the files that it came from."""
        files = catalog.files_of(self.database, task)
        with self.datasets.fetch(f"{task.job_id}/{files[0].pack}", files[0].digest) as pack:
            pieces = (it for source in files for it in self._read(source, pack, reading, {}))
            own = (it for it in pieces if [it.source, it.index] in (task.parts or ()))
            return self._write_chunk(name, next(_packed(own, reading)), reading)


def _columns(reading: Reading) -> str:
    return "xy" if chunks.weighting(reading) == UNWEIGHTED else "xyw"


def _packed(pieces: Iterator[_Piece], reading: Reading) -> Iterator[list[_Piece]]:
    """Let small parts share a chunk. They are kept in memory, since their files move on."""
    members: list[_Piece] = []
    points = count = 0
    for piece in pieces:
        lengths = piece.part.series["length"]
        size = int(lengths.sum())
        if members and (points + size > GROUP_POINTS or count + len(lengths) > GROUP_SERIES):
            yield members
            members, points, count = [], 0, 0
        if not members and 2 * size > GROUP_POINTS:
            yield [piece]
            continue
        kept = {column: list(piece.part.pieces(column)) for column in _columns(reading)}
        members.append(
            _Piece(piece.source, piece.index, _Part(piece.part.series, kept.__getitem__))
        )
        points, count = points + size, count + len(lengths)
    if members:
        yield members


def _cause(error: BaseException, task: Task) -> str:
    if isinstance(error, DamagedError):
        if task.kind == "fit" and not task.retried:
            return f"{error}: retry the job to rebuild it"
        return f"{error}: restore it and retry the job, or submit the files again"
    if isinstance(error, MemoryError):
        return "it ran out of memory: give the worker more or lower its --concurrency, then retry"
    if isinstance(error, BulkfitError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}: check the free space and permissions of BULKFIT_HOME, then retry"
    return f"{error!r}, which is a fault in bulkfit: please report it, with the worker's log"
