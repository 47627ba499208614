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
from bulkfit.executors import memory_executor
from bulkfit.ingest import series
from bulkfit.ingest.columns.selection import select
from bulkfit.ingest.table import shown
from bulkfit.ingest.values.dates import Instants
from bulkfit.inputs.job_input import JobInput
from bulkfit.results.evaluate.evaluator import finite
from bulkfit.results.query.result_set import side_by_side
from bulkfit.results.query.series_labels import SeriesLabels
from bulkfit.solvers import preparation
from bulkfit.spec.read_options import SECONDS_IN
from bulkfit.spec.window import Window
from bulkfit.status import JobStatus, Progress
from bulkfit.steps import chunk
from bulkfit.steps.step import Json

_FIELDS = ("source", "series", "time", "x", "y", "n", "rss", "r2", "y_column")


@dataclass(frozen=True)
class RollingFiles:
    job_input: JobInput
    job: memory_executor.MemoryJob
    window: Window
    span: str | None
    started: float
    notes: Counter[str] = field(default_factory=Counter)

    @classmethod
    def read(
        cls,
        job_input: JobInput,
        window: Window,
        span: str | None,
        on_progress: Callable[[Progress], None] | None,
    ) -> RollingFiles:
        started = time.time()
        return cls(
            job_input, memory_job.run(job_input, on_progress, solves=False), window, span, started
        )

    def batches(self) -> Iterator[pl.DataFrame]:
        return map(self._rows, self.job.chunks)

    def status(self) -> JobStatus:
        """Its notes are of the batches that have been taken."""
        tables = [chunk.series_of(orders, self.job.shelf) for orders in self.job.chunks]
        found = memory_job.status_of(self.job_input, self.job, tables, self.started, time.time())
        return replace(found, notes=found.notes + [f"{n:,} {it}" for it, n in self.notes.items()])

    def _rows(self, orders: Json) -> pl.DataFrame:
        spec, unit = self.job_input.spec, orders["time_unit"]
        table, pieces = chunk.records(orders, self.job.shelf)
        given = chunk.of_records(table, pieces, unit, spec.read_options, None).batch
        batch = preparation.prepared(given, spec.model, None, self.notes)
        files = pl.Series("source", [file.name for file in self.job_input.files])
        sources = files.gather(table["source_id"])

        def name(row: int) -> str:
            own = int(np.searchsorted(given.offsets, row, "right")) - 1
            where = "the combined files" if spec.read_options.combine else sources[own]
            label = shown(table["series"][own])
            return f"point {row - given.offsets[own] + 1} of the series {label} in {where}"

        tick, clock = None, pl.repeat(None, len(given.x), dtype=pl.String, eager=True)
        if unit:
            instants = Instants(*np.concatenate([piece[:, :2] for piece in pieces()]).T)
            x, tick = rolling_arrays.ticks(*instants, given.offsets, unit)
            batch, clock = replace(batch, x=x), instants.iso()
        elif self.span is not None and self._are_durations:
            unit = spec.read_options.time_unit or "d"
            tick = Fraction(SECONDS_IN[unit])
        fits = rolling_arrays.roll(batch, self.window, self.span, unit, tick, name).to_frame()

        labels, owners = (
            SeriesLabels(self.job_input.roles, spec.read_options.layout),
            given.owners(),
        )
        names = [sources, table["series"], *labels.key_columns(table, _FIELDS)]
        y_names = [labels.y_names(table).alias("y_column")] if labels.has_several_y else []
        return side_by_side(
            [
                *(column.gather(owners) for column in names),
                *[clock.alias("time")] * any(it["time_unit"] for it in self.job.chunks),
                *(finite("x", given.x), finite("y", given.y), *fits),
                *(column.gather(owners) for column in y_names),
            ]
        )

    @cached_property
    def _are_durations(self) -> bool:
        """Those arrive as plain numbers, in the time unit."""
        read_options = replace(self.job_input.spec.read_options, **self.job_input.told)
        return all(
            select(series.opened(file, read_options), read_options).elapsed
            for number, file in enumerate(self.job_input.files)
            if not self.job.verdicts[number]["error"]
        )
