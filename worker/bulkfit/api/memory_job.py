"""Fit a job in memory and store nothing, as `fit_table` and `fit --no-store` do."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import cache

import polars as pl

from bulkfit import status
from bulkfit.errors import InputError
from bulkfit.executors import grouped_frame
from bulkfit.executors.memory_executor import MemoryExecutor
from bulkfit.ingest.table import File
from bulkfit.inputs.job_input import JobInput, measure_size
from bulkfit.results.query.memory_results import MemoryResults
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_overrides import options_to_read_again
from bulkfit.status import JobStatus, Progress, SourceSummary
from bulkfit.steps.solve import ChunkFits
from bulkfit.steps.step import SourceResult


def make_executor(job_input: JobInput) -> MemoryExecutor:
    """Return an executor that reads a job's files in place, without copying them."""
    # In memory, a file's number serves as its content key.
    keys_and_sizes = (
        (str(number), measure_size(file)) for number, file in enumerate(job_input.files)
    )
    sources = job_input.make_sources(keys_and_sizes)
    return MemoryExecutor(job_input.files, sources, job_input.spec, job_input.read_overrides)


def fit_in_memory(
    job_input: JobInput, on_progress: Callable[[Progress], None] | None = None
) -> MemoryResults:
    """Fit a job, and return its results.

    A refused file raises no error. It is listed among the failures of the results' status.
    """
    started = time.time()
    spec = job_input.spec
    job = grouped_frame.try_fit(job_input.files, spec)  # a fast path for a frame grouped by series
    if job is None:
        job = make_executor(job_input).fit(on_progress)
    job_input.check_not_rewritten()
    finished = time.time()
    # The index of a chunk stands in for the id of the task that would have fitted it.
    series_tables = [
        fits.rows.with_columns(task_id=index, curve=fits.curve_column())
        for index, fits in enumerate(job.fits)
    ]

    @cache
    def describe() -> JobStatus:
        return make_status(
            job_input,
            job.source_results,
            series_tables,
            job.fits,
            started=started,
            finished=finished,
        )

    def reopen_files() -> Iterator[tuple[int, File, ReadOptions]]:
        for file, result in zip(job_input.files, job.source_results, strict=True):
            if result.error:
                continue
            if not job_input.is_unchanged(file):
                raise InputError(f"{file.name} has changed since it was fitted: fit it again")
            options = options_to_read_again(
                spec.read_options, job_input.roles, result.read_overrides, result.guesses
            )
            yield result.source_id, file, options

    return MemoryResults(
        spec=spec,
        roles=job_input.roles,
        frames=series_tables,
        sources={source_id: file.name for source_id, file in enumerate(job_input.files)},
        status=describe,
        chunk=lambda index: nullcontext(job.load_chunk(index)),
        files=reopen_files,
    )


def make_status(
    job_input: JobInput,
    source_results: Sequence[SourceResult],
    series_tables: Sequence[pl.DataFrame],
    fits: Sequence[ChunkFits],
    *,
    started: float,
    finished: float,
) -> JobStatus:
    """Describe a job that ran in memory. Each series is a row of one of `series_tables`."""
    sources = [
        SourceSummary(file.name, result.error, result.guesses, result.notes)
        for file, result in zip(job_input.files, source_results, strict=True)
    ]
    failures = status.list_refusals(sources)
    series_count = sum(map(len, series_tables))
    repeated_label = _find_repeated_label(job_input, series_tables)
    return JobStatus(
        state="failed" if failures else "succeeded",
        files=len(sources),
        files_read=len(sources),
        series=series_count,
        series_done=series_count,
        share_read=1.0,
        id="",
        name=None,
        created_at=status.format_time(started),
        finished_at=status.format_time(finished),
        options=job_input.spec.to_stored(),
        counts=status.add_counts(chunk.counts for chunk in fits),
        failures=failures,
        guesses=status.group_guesses(sources),
        workers=[],
        notes=status.collect_notes(sources, (chunk.notes for chunk in fits), repeated_label),
    )


def _find_repeated_label(job_input: JobInput, series_tables: Sequence[pl.DataFrame]) -> str | None:
    """Return the label of a series that was fitted in several files, if there is one."""
    options = job_input.spec.read_options
    if len(job_input.files) == 1 or not options.by or options.combine or not series_tables:
        return None
    labels = pl.concat(table["series"] for table in series_tables)
    return next(iter(labels.filter(labels.is_duplicated()).sort()), None)
