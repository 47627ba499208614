"""A fast path for `fit_table`: fit a typed data frame in place, if it is grouped by series.

Scanning, planning and loading would only copy its points three times, into the order that they
already have. Any other frame, or one with a fault to report, is left to `memory_executor`.

On two cores, 200,000 series of 50 points take 0.39 s this way, and 0.57 s through the steps.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.executors import thread_pool
from bulkfit.executors.memory_executor import MemoryJob
from bulkfit.ingest import grouping, series
from bulkfit.ingest.columns import keys, point_blocks
from bulkfit.ingest.columns.labelling import SeriesLabeller
from bulkfit.ingest.columns.selection import ColumnSelection, select_columns
from bulkfit.ingest.point_rows import PointColumns
from bulkfit.ingest.table import PLACE, File, Table
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps import chunk, solve
from bulkfit.steps.chunk import Chunk, RawChunk
from bulkfit.steps.solve import ChunkFits
from bulkfit.steps.step import SourceResult

_SAMPLE_ROWS = 1000  # an ungrouped frame usually repeats a key within this many rows
_CONVERTED_TYPES = (pl.Binary, pl.Float16, pl.Object)  # the reader must convert these types


def try_fit(files: Sequence[File], spec: Spec) -> MemoryJob | None:
    """Fit a job whose only input is a grouped, typed frame. Return None for any other job."""
    options = spec.read_options
    if len(files) > 1 or files[0].frame is None or options.layout != "long":
        return None
    try:
        table = series.open_source(files[0], options)
        raw_chunks = _cut_into_chunks(files[0].frame, table, options)
    except (InputError, UsageError):
        return None
    if raw_chunks is None:
        return None

    def load_chunk(index: int) -> Chunk:
        return chunk.prepare_chunk(raw_chunks[index], options, scratch=None, in_memory=True)

    unfitted = deque(range(len(raw_chunks)))
    fits: dict[int, ChunkFits] = {}

    def fit_next() -> bool:
        try:
            index = unfitted.popleft()
        except IndexError:
            return False
        fits[index] = solve.solve_chunk(load_chunk(index), spec)
        return True

    thread_pool.run_until_done(fit_next, report_progress=lambda: None)
    result = SourceResult(
        source_id=0,
        error=None,
        guesses=table.guesses,
        notes=table.notes,
        read_overrides=ReadOverrides(),
    )
    return MemoryJob([result], [fits[index] for index in sorted(fits)], load_chunk)


def _cut_into_chunks(
    frame: pl.DataFrame, table: Table, options: ReadOptions
) -> list[RawChunk] | None:
    """Return chunks whose points are views of the frame, or None if it does not qualify."""
    selection = select_columns(table, options)
    if not selection.by or len(selection.ys) > 1 or not _is_typed(frame, selection):
        return None
    block = pl.DataFrame({str(index): frame.to_series(index) for index in selection.used_columns})
    block = block.with_row_index(PLACE, 1)
    if _list_series(table, block[:_SAMPLE_ROWS], selection, options) is None:
        return None
    if (all_series := _list_series(table, block, selection, options)) is None:
        return None

    as_one_block = replace(table, blocks=lambda *_: iter([block]))
    assume_decimal_point = True  # typed columns have no decimal mark to find
    (parsed,) = point_blocks.read_points(as_one_block, selection, options, assume_decimal_point)
    columns = PointColumns(parsed.x, parsed.y[:, 0], parsed.w)
    time_unit = (options.time_unit or "d") if selection.is_dated else None
    lengths = all_series["length"].to_numpy()
    first_rows = np.append(0, lengths.cumsum())

    def cut(start: int, stop: int) -> RawChunk:
        piece = columns.select(slice(first_rows[start], first_rows[stop]))
        return RawChunk(all_series[start:stop], time_unit, lambda: [piece])

    return [
        cut(start, stop) for start, stop in pairwise(grouping.find_group_bounds(lengths).tolist())
    ]


def _is_typed(frame: pl.DataFrame, selection: ColumnSelection) -> bool:
    """Tell whether no column needs parsing. Parsing is left to the scans, which use all cores."""
    for index in selection.used_columns:
        dtype = frame.dtypes[index]
        if dtype in _CONVERTED_TYPES or dtype.is_nested():
            return False
        if index not in selection.by and not (dtype.is_numeric() or dtype.is_temporal()):
            return False
    return True


def _list_series(
    table: Table, block: pl.DataFrame, selection: ColumnSelection, options: ReadOptions
) -> pl.DataFrame | None:
    """Return a block's series as a chunk lists them, or None if a key comes back after another."""
    key_cells = block.select(map(str, selection.by))
    key_changes = pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
    starts = key_cells.select(key_changes.arg_true()).to_series().to_numpy().astype(np.int64)
    starts = np.append(0, starts[starts > 0])
    key_numbers = keys.KeyNumbering(table, selection.by)
    if key_numbers.number_rows(block[starts]).max() < len(starts) - 1:
        return None
    labels = SeriesLabeller(
        selection, options, key_numbers.new_keys[0], key_numbers.first_places[0]
    )
    return (
        labels.label_series(0, len(starts))
        .drop("place")
        .with_columns(
            source_id=pl.lit(0, pl.Int64),
            position=np.arange(len(starts)),
            length=np.diff(starts, append=len(block)),
        )
    )
