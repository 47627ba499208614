"""`bulkfit rolling`: the moving fits of each series in some files, one row a point."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import polars as pl

from bulkfit.api import memory_job
from bulkfit.api.arrays import rolling_arrays
from bulkfit.executors.memory_executor import PlannedJob
from bulkfit.ingest import series
from bulkfit.ingest.columns.selection import select_columns
from bulkfit.ingest.table import quote_text
from bulkfit.ingest.values.dates import Instants
from bulkfit.inputs.job_input import JobInput
from bulkfit.results.evaluate.evaluator import build_finite_column
from bulkfit.results.query.result_set import join_columns
from bulkfit.results.query.series_labels import SeriesLabels
from bulkfit.solvers import preparation
from bulkfit.spec.read_options import SECONDS_PER_UNIT
from bulkfit.spec.window import Window
from bulkfit.status import JobStatus, Progress
from bulkfit.steps import chunk
from bulkfit.steps.params import FitParams

# The names of the output's own columns. A key column with one of these names is renamed.
_OUTPUT_COLUMNS = ("source", "series", "time", "x", "y", "n", "rss", "r2", "y_column")


@dataclass(frozen=True)
class RollingFiles:
    """Files that have been parsed in memory, and whose windows are fitted a chunk at a time."""

    job_input: JobInput
    job: PlannedJob
    window: Window
    span: str | None  # --span as it was given, since it may be a duration
    started: float
    notes: Counter[str] = field(default_factory=Counter)  # the rows that each note concerns, so far

    @classmethod
    def read(
        cls,
        job_input: JobInput,
        window: Window,
        span: str | None,
        on_progress: Callable[[Progress], None] | None,
    ) -> RollingFiles:
        """Parse the files, and group their points by series."""
        started = time.time()
        job = memory_job.make_executor(job_input).plan(on_progress)
        job_input.check_not_rewritten()
        return cls(job_input, job, window, span, started)

    @property
    def has_series(self) -> bool:
        """Whether any file could be read."""
        return bool(self.job.chunks)

    def batches(self) -> Iterator[pl.DataFrame]:
        """Yield the output, with one row for each point."""
        return map(self._fit_chunk, self.job.chunks)

    def status(self) -> JobStatus:
        """Return the guesses, failures and notes. The notes cover the batches taken so far."""
        tables = [chunk.load_series(params, self.job.artifacts) for params in self.job.chunks]
        status = memory_job.make_status(
            self.job_input,
            self.job.source_results,
            tables,
            fits=[],
            started=self.started,
            finished=time.time(),
        )
        notes = [f"{count:,} {note}" for note, count in self.notes.items()]
        return replace(status, notes=status.notes + notes)

    def _fit_chunk(self, params: FitParams) -> pl.DataFrame:
        """Fit the window at each point of a chunk, and return its rows of the output."""
        spec = self.job_input.spec
        raw = chunk.load_raw_chunk(params, self.job.artifacts)
        points = chunk.prepare_chunk(raw, spec.read_options, scratch=None).batch
        batch = preparation.prepare_batch(points, spec.model, None, self.notes)
        file_names = pl.Series("source", [file.name for file in self.job_input.files])
        sources = file_names.gather(raw.series["source_id"])

        def name_row(row: int) -> str:
            index = int(np.searchsorted(points.offsets, row, "right")) - 1
            where = "the combined files" if spec.read_options.combine else sources[index]
            label = quote_text(raw.series["series"][index])
            return f"point {row - points.offsets[index] + 1} of the series {label} in {where}"

        unit, tick = raw.time_unit, None
        times = pl.repeat(None, len(points.x), dtype=pl.String, eager=True)
        if unit:
            instants = Instants(*np.concatenate([piece.x for piece in raw.read_pieces()], axis=1))
            x, tick = rolling_arrays.convert_to_ticks(*instants, points.offsets, unit)
            batch, times = replace(batch, x=x), instants.format_iso()
        elif self.span is not None and self._x_is_duration:
            unit = spec.read_options.time_unit or "d"
            tick = Fraction(SECONDS_PER_UNIT[unit])
        fits = rolling_arrays.fit_rolling_batch(
            batch, self.window, self.span, unit, tick, name_row
        ).to_frame()

        labels = SeriesLabels(self.job_input.roles, spec.read_options.layout)
        series_of_row = points.series_of_rows()
        identity = [
            sources,
            raw.series["series"],
            *labels.extract_key_columns(raw.series, _OUTPUT_COLUMNS),
        ]
        columns = [column.gather(series_of_row) for column in identity]
        if any(other.time_unit for other in self.job.chunks):
            columns.append(times.alias("time"))
        columns += [build_finite_column("x", points.x), build_finite_column("y", points.y), *fits]
        if labels.has_several_y:
            columns.append(
                labels.extract_y_names(raw.series).alias("y_column").gather(series_of_row)
            )
        return join_columns(columns)

    @cached_property
    def _x_is_duration(self) -> bool:
        """Whether x is a duration in every file. Its points are then numbers of the time unit."""
        options = self.job_input.read_overrides.apply_to(self.job_input.spec.read_options)
        return all(
            select_columns(series.open_source(file, options), options).is_duration
            for file, result in zip(self.job_input.files, self.job.source_results, strict=True)
            if not result.error
        )
