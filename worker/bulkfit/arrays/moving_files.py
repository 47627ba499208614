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

from bulkfit.answers.fitted import side_by_side
from bulkfit.answers.labels import Labels
from bulkfit.answers.loaded import finite
from bulkfit.arrays import moving
from bulkfit.client import unstored
from bulkfit.client.intake import Intake
from bulkfit.ingest import series
from bulkfit.ingest.columns.selection import select
from bulkfit.ingest.table import shown
from bulkfit.ingest.values.dates import Instants
from bulkfit.solvers import preparation
from bulkfit.spec.reading import SECONDS_IN
from bulkfit.spec.window import Window
from bulkfit.status import JobStatus, Progress
from bulkfit.steps import chunk, memory
from bulkfit.steps.step import Json

_FIELDS = ("source", "series", "time", "x", "y", "n", "rss", "r2", "y_column")


@dataclass(frozen=True)
class MovingFiles:
    intake: Intake
    job: memory.Run
    window: Window
    span: str | None
    started: float
    notes: Counter[str] = field(default_factory=Counter)

    @classmethod
    def read(
        cls,
        intake: Intake,
        window: Window,
        span: str | None,
        on_progress: Callable[[Progress], None] | None,
    ) -> MovingFiles:
        started = time.time()
        return cls(intake, unstored.run(intake, on_progress, solves=False), window, span, started)

    def batches(self) -> Iterator[pl.DataFrame]:
        return map(self._rows, self.job.chunks)

    def status(self) -> JobStatus:
        """Its notes are of the batches that have been taken."""
        tables = [chunk.series_of(orders, self.job.shelf) for orders in self.job.chunks]
        found = unstored.status_of(self.intake, self.job, tables, self.started, time.time())
        return replace(found, notes=found.notes + [f"{n:,} {it}" for it, n in self.notes.items()])

    def _rows(self, orders: Json) -> pl.DataFrame:
        spec, unit = self.intake.spec, orders["time_unit"]
        table, pieces = chunk.records(orders, self.job.shelf)
        given = chunk.of_records(table, pieces, unit, spec.reading, None).batch
        batch = preparation.prepared(given, spec.model, None, self.notes)
        files = pl.Series("source", [file.name for file in self.intake.files])
        sources = files.gather(table["source_id"])

        def name(row: int) -> str:
            own = int(np.searchsorted(given.offsets, row, "right")) - 1
            where = "the combined files" if spec.reading.combine else sources[own]
            label = shown(table["series"][own])
            return f"point {row - given.offsets[own] + 1} of the series {label} in {where}"

        tick, clock = None, pl.repeat(None, len(given.x), dtype=pl.String, eager=True)
        if unit:
            instants = Instants(*np.concatenate([piece[:, :2] for piece in pieces()]).T)
            x, tick = moving.ticks(*instants, given.offsets, unit)
            batch, clock = replace(batch, x=x), instants.iso()
        elif self.span is not None and self._are_durations:
            unit = spec.reading.time_unit or "d"
            tick = Fraction(SECONDS_IN[unit])
        fits = moving.roll(batch, self.window, self.span, unit, tick, name).to_frame()

        labels, owners = Labels(self.intake.columns, spec.reading.layout), given.owners()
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
        reading = replace(self.intake.spec.reading, **self.intake.told)
        return all(
            select(series.opened(file, reading), reading).elapsed
            for number, file in enumerate(self.intake.files)
            if not self.job.verdicts[number]["error"]
        )
