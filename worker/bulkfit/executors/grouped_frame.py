"""Fit a data frame where it lies, if each series' rows stand together already.

Scanning, planning and gathering would only copy its points three times, into the order they have.
Any other frame, and any with a fault to tell, is left to those steps.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.executors import thread_pool
from bulkfit.executors.memory_executor import MemoryJob, MemoryShelf
from bulkfit.ingest import grouping, series
from bulkfit.ingest.columns import keys, points
from bulkfit.ingest.columns.labels import Labels
from bulkfit.ingest.columns.selection import Selection, select
from bulkfit.ingest.table import PLACE, File, Table
from bulkfit.ingest.values.dates import Instants
from bulkfit.solvers.batch import Batch
from bulkfit.spec import ReadOptions, Spec
from bulkfit.steps import chunk, solve
from bulkfit.steps.chunk import Chunk
from bulkfit.steps.step import SourceResult

_GLANCE = 1000  # rows, in which most frames that are not grouped show it
_RESPELLED = (pl.Binary, pl.Float16, pl.Object)  # by `formats.in_memory`


@dataclass
class _Run(MemoryJob):
    # The series of each chunk, and the fields of its records.
    parts: list[tuple[pl.DataFrame, list[np.ndarray]]] = field(default_factory=list)
    time_unit: str | None = None

    def chunk(self, number: int) -> Chunk:
        (table, fields), read_options = self.parts[number], self.spec.read_options
        if self.time_unit:
            records = np.column_stack(fields)
            return chunk.of_records(table, lambda: [records], self.time_unit, read_options, None)
        x, y, *w = fields
        offsets, none = np.append(0, table["length"].to_numpy().cumsum()), pl.lit(None, pl.String)
        batch = Batch(x, y, offsets, w[0] if w else None, chunk.weighting(read_options))
        return Chunk(table.with_columns(time_unit=none, time_origin=none), batch)


def run(files: Sequence[File], spec: Spec) -> MemoryJob | None:
    try:
        job = _planned(files[0], spec) if len(files) == 1 else None
    except (InputError, UsageError):
        return None
    if job is None:
        return None
    waiting = deque(range(len(job.parts)))

    def work() -> bool:
        try:
            number = waiting.popleft()
        except IndexError:
            return False
        job.solved[number] = solve.solve(job.chunk(number), spec)
        return True

    thread_pool.run(work, lambda: None)
    return job


def _planned(file: File, spec: Spec) -> _Run | None:
    if (frame := file.frame) is None or (read_options := spec.read_options).layout != "long":
        return None
    table = series.opened(file, read_options)
    chosen = select(table, read_options)
    if not chosen.by or len(chosen.ys) > 1 or not _is_typed(frame, chosen):
        return None
    block = pl.DataFrame({str(index): frame.to_series(index) for index in chosen.used})
    block = block.with_row_index(PLACE, 1)
    if _series(table, block[:_GLANCE], chosen, read_options) is None:
        return None
    if (labelled := _series(table, block, chosen, read_options)) is None:
        return None
    whole = replace(table, blocks=lambda *_: iter([block]))
    (read,) = points.read(whole, chosen, read_options, undecided=True)
    xs = read.x if isinstance(read.x, Instants) else [read.x]
    fields = [np.ascontiguousarray(it) for it in (*xs, read.y[:, 0], read.w) if it is not None]

    lengths = labelled["length"].to_numpy()
    starts = np.append(0, lengths.cumsum())
    parts = [
        (labelled[low:high], [it[starts[low] : starts[high]] for it in fields])
        for low, high in pairwise(grouping.edges(lengths).tolist())
    ]
    verdict = SourceResult(id=0, error=None, guesses=table.guesses, notes=table.notes, told={})
    unit = (read_options.time_unit or "d") if chosen.dated else None
    return _Run(spec, [], MemoryShelf([file]), {0: verdict}, parts=parts, time_unit=unit)


def _is_typed(frame: pl.DataFrame, chosen: Selection) -> bool:
    """Text would have to be parsed, which is better done a block at a time, on all cores."""
    kinds = {index: frame.dtypes[index] for index in chosen.used}
    return not any(kind in _RESPELLED or kind.is_nested() for kind in kinds.values()) and all(
        kind.is_numeric() or kind.is_temporal() for i, kind in kinds.items() if i not in chosen.by
    )


def _series(
    table: Table, block: pl.DataFrame, chosen: Selection, read_options: ReadOptions
) -> pl.DataFrame | None:
    """As a chunk has them. None if a key comes back after another."""
    cells = block.select(map(str, chosen.by))
    changes = pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
    heads = cells.select(changes.arg_true()).to_series().to_numpy().astype(np.int64)
    heads = np.append(0, heads[heads > 0])
    numbers = keys.KeyNumbers(table, chosen.by)
    if numbers.of(block[heads]).max() < len(heads) - 1:
        return None
    labels = Labels(chosen, read_options, numbers.found[0], numbers.places[0]).of(0, len(heads))
    return labels.drop("place").with_columns(
        source_id=pl.lit(0, pl.Int64),
        position=np.arange(len(heads)),
        length=np.diff(heads, append=len(block)),
    )
