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
from bulkfit.answers.held import Held
from bulkfit.client.intake import Intake, size_of
from bulkfit.errors import InputError
from bulkfit.ingest.table import File
from bulkfit.spec import Reading
from bulkfit.status import JobStatus, Progress
from bulkfit.steps import grouped, memory


def run(
    intake: Intake, on_progress: Callable[[Progress], None] | None = None, solves: bool = True
) -> memory.Run:
    sources = intake.sources((str(n), size_of(file)) for n, file in enumerate(intake.files))
    return memory.run(intake.files, sources, intake.spec, intake.told, on_progress, solves)


def fit(intake: Intake, on_progress: Callable[[Progress], None] | None = None) -> Held:
    """A refused file is among the failures of its status. `files` reads the input again."""
    started, stamps = time.time(), list(map(_stamp, intake.files))
    job = grouped.run(intake.files, intake.spec) or run(intake, on_progress)
    ended = time.time()
    frames = [
        solved.rows.with_columns(task_id=number, curve=solved.curve_column())
        for number, solved in sorted(job.solved.items())
    ]

    def files() -> Iterator[tuple[int, File, Reading]]:
        for number, file in enumerate(intake.files):
            if not (verdict := job.verdicts[number])["error"]:
                if _stamp(file) != stamps[number]:
                    raise InputError(f"{file.name} has changed since it was fitted: fit it again")
                yield number, file, replace(intake.spec.reading, **verdict["told"])

    describe = cache(lambda: status_of(intake, job, frames, started, ended))
    names = {number: file.name for number, file in enumerate(intake.files)}
    chunk = lambda number: nullcontext(job.chunk(number))  # noqa: E731
    return Held(intake.spec, intake.columns, frames, names, describe, chunk, files)


def status_of(
    intake: Intake, job: memory.Run, frames: list[pl.DataFrame], started: float, ended: float
) -> JobStatus:
    """The `frames` have a row for each series."""
    read = [{"name": it.name, **job.verdicts[n]} for n, it in enumerate(intake.files)]
    failures, count = status.refusals(read), sum(map(len, frames))
    counted = (solved.notes for solved in job.solved.values())
    return JobStatus(
        *("failed" if failures else "succeeded", len(read), len(read), count, count),
        share_read=1.0,
        id="",
        name=None,
        created_at=status.iso(started),
        finished_at=status.iso(ended),
        options=intake.spec.options(),
        counts=status.summed(solved.counts for solved in job.solved.values()),
        failures=failures,
        guesses=status.guesses(read),
        workers=[],
        notes=status.notes(read, counted, _recurring(intake, frames)),
    )


def _stamp(file: File) -> tuple[int, int] | None:
    if not isinstance(file.content, Path) or not file.content.exists():
        return None
    return (found := file.content.stat()).st_size, found.st_mtime_ns


def _recurring(intake: Intake, frames: list[pl.DataFrame]) -> str | None:
    reading = intake.spec.reading
    if len(intake.files) == 1 or not reading.by or reading.combine or not frames:
        return None
    series = pl.concat(frame["series"] for frame in frames)
    return next(iter(series.filter(series.is_duplicated()).sort()), None)
