"""A job that is fitted in memory, and leaves nothing behind: `fit --no-store` and `fit_table`."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path

import polars as pl

from bulkfit import status
from bulkfit.errors import InputError
from bulkfit.executors import grouped_frame, memory_executor
from bulkfit.ingest.table import File
from bulkfit.inputs.job_input import JobInput, size_of
from bulkfit.results.query.memory_results import MemoryResults
from bulkfit.spec import ReadOptions
from bulkfit.status import JobStatus, Progress


def run(
    job_input: JobInput, on_progress: Callable[[Progress], None] | None = None, solves: bool = True
) -> memory_executor.MemoryJob:
    sources = job_input.sources((str(n), size_of(file)) for n, file in enumerate(job_input.files))
    return memory_executor.run(
        job_input.files, sources, job_input.spec, job_input.told, on_progress, solves
    )


def fit(
    job_input: JobInput, on_progress: Callable[[Progress], None] | None = None
) -> MemoryResults:
    """A refused file is among the failures of its status. `files` reads the input again."""
    started, stamps = time.time(), list(map(_stamp, job_input.files))
    job = grouped_frame.run(job_input.files, job_input.spec) or run(job_input, on_progress)
    ended = time.time()
    frames = [
        solved.rows.with_columns(task_id=number, curve=solved.curve_column())
        for number, solved in sorted(job.solved.items())
    ]

    def files() -> Iterator[tuple[int, File, ReadOptions]]:
        for number, file in enumerate(job_input.files):
            if not (verdict := job.verdicts[number])["error"]:
                if _stamp(file) != stamps[number]:
                    raise InputError(f"{file.name} has changed since it was fitted: fit it again")
                yield number, file, replace(job_input.spec.read_options, **verdict["told"])

    describe = cache(lambda: status_of(job_input, job, frames, started, ended))
    names = {number: file.name for number, file in enumerate(job_input.files)}
    chunk = lambda number: nullcontext(job.chunk(number))  # noqa: E731
    return MemoryResults(job_input.spec, job_input.roles, frames, names, describe, chunk, files)


def status_of(
    job_input: JobInput,
    job: memory_executor.MemoryJob,
    frames: list[pl.DataFrame],
    started: float,
    ended: float,
) -> JobStatus:
    """The `frames` have a row for each series."""
    read = [{"name": it.name, **job.verdicts[n]} for n, it in enumerate(job_input.files)]
    failures, count = status.refusals(read), sum(map(len, frames))
    counted = (solved.notes for solved in job.solved.values())
    return JobStatus(
        *("failed" if failures else "succeeded", len(read), len(read), count, count),
        share_read=1.0,
        id="",
        name=None,
        created_at=status.iso(started),
        finished_at=status.iso(ended),
        options=job_input.spec.options(),
        counts=status.summed(solved.counts for solved in job.solved.values()),
        failures=failures,
        guesses=status.guesses(read),
        workers=[],
        notes=status.notes(read, counted, _recurring(job_input, frames)),
    )


def _stamp(file: File) -> tuple[int, int] | None:
    if not isinstance(file.content, Path) or not file.content.exists():
        return None
    return (found := file.content.stat()).st_size, found.st_mtime_ns


def _recurring(job_input: JobInput, frames: list[pl.DataFrame]) -> str | None:
    read_options = job_input.spec.read_options
    if len(job_input.files) == 1 or not read_options.by or read_options.combine or not frames:
        return None
    series = pl.concat(frame["series"] for frame in frames)
    return next(iter(series.filter(series.is_duplicated()).sort()), None)
