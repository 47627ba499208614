"""Load the points of a chunk from its slices, ready to be solved.

A chunk is whole series: about a million points, or one longer series.
"""

from __future__ import annotations

import json
import mmap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import polars as pl

from bulkfit.ingest import grouping, time_origins
from bulkfit.ingest.point_rows import PointColumns
from bulkfit.ingest.values.dates import Instants
from bulkfit.solvers import layout
from bulkfit.solvers.batch import Batch
from bulkfit.spec import ReadOptions
from bulkfit.steps import sorted_runs, stored_form
from bulkfit.steps.artifacts import ArtifactReader, read_table
from bulkfit.steps.params import FitParams


@dataclass(frozen=True)
class Chunk:
    """Some series with their points, as a solver takes them."""

    series: pl.DataFrame  # source_id, position, length, series, keys, time_unit, time_origin
    batch: Batch


@dataclass(frozen=True)
class RawChunk:
    """A chunk whose points are still as they were stored, with any dates not yet made numbers."""

    series: pl.DataFrame  # source_id, position, length, series, keys
    time_unit: str | None  # None unless x is a date
    # Yields the points, series after series. Only one long series comes in more than one piece.
    read_pieces: Callable[[], Iterable[PointColumns]]


def load_chunk(params: FitParams, options: ReadOptions, artifacts: ArtifactReader) -> Chunk:
    """Read a chunk's points, grouped by series and in the order of the input's rows."""
    return prepare_chunk(load_raw_chunk(params, artifacts), options, artifacts.scratch)


def load_series(params: FitParams, artifacts: ArtifactReader) -> pl.DataFrame:
    """Read a chunk's table of series, without their points."""
    return read_table(artifacts, params.plan_key, params.series)


def load_raw_chunk(params: FitParams, artifacts: ArtifactReader) -> RawChunk:
    """Read a chunk as it was stored. One long series is read only when its pieces are asked for."""
    series, x_is_date = load_series(params, artifacts), params.time_unit is not None
    stored_slices = json.loads(bytes(artifacts.read(params.plan_key, *params.slices)))

    def read_slices() -> Iterator[sorted_runs.NumberedPoints]:
        for stored_slice in map(stored_form.decode_slice, stored_slices):
            yield from sorted_runs.read_slice(
                artifacts, params.plan_key, stored_slice, params.width
            )

    def read_pieces() -> Iterator[PointColumns]:
        return (PointColumns.from_rows(rows, x_is_date) for _, rows in read_slices())

    if _is_one_long_series(series):
        return RawChunk(series, params.time_unit, read_pieces)
    rows = grouping.sort_by_series(*zip(*read_slices(), strict=True))
    return RawChunk(series, params.time_unit, lambda: [PointColumns.from_rows(rows, x_is_date)])


def prepare_chunk(
    raw: RawChunk, options: ReadOptions, scratch: Path | None, in_memory: bool = False
) -> Chunk:
    """Put a chunk's points into contiguous columns, with dates as the time since each origin.

    One long series is written to a temporary file under `scratch`, which is mapped into memory.
    `in_memory` skips that: it says that the points are in memory already, as one piece.
    """
    lengths, unit = raw.series["length"].to_numpy(), raw.time_unit
    origins = time_origins.find_origins(raw.read_pieces(), lengths, options) if unit else None
    series = raw.series.with_columns(
        time_unit=pl.lit(unit, pl.String),
        time_origin=origins.format_iso() if origins else pl.lit(None, pl.String),
    )

    def to_numbers(points: PointColumns) -> list[np.ndarray]:
        x = points.x
        if isinstance(x, Instants):
            assert origins is not None and unit is not None
            x = time_origins.time_since_origins(x, lengths, origins, unit)
        columns = [x, points.y] if points.weight is None else [x, points.y, points.weight]
        return [np.ascontiguousarray(column) for column in columns]

    pieces = map(to_numbers, raw.read_pieces())
    if in_memory or not _is_one_long_series(series):
        return assemble_chunk(series, next(pieces), options)
    point_count = int(lengths[0])
    mapping = _map_columns(pieces, point_count, scratch)
    columns = np.frombuffer(mapping, float).reshape(-1, point_count)
    return assemble_chunk(series, list(columns), options, mapping)


def assemble_chunk(
    series: pl.DataFrame,
    columns: list[np.ndarray],
    options: ReadOptions,
    mapping: mmap.mmap | None = None,
) -> Chunk:
    """Build a chunk from its columns x, y and any weights, which may lie in a mapped file."""
    x, y, *weights = columns
    offsets = np.concatenate([[0], series["length"].to_numpy().cumsum()])
    weight = weights[0] if weights else None
    return Chunk(series, Batch(x, y, offsets, weight, _weighting(options), mapping=mapping))


def _weighting(options: ReadOptions) -> int:
    """Return the code that tells the solvers what the third column means."""
    if options.sigma is not None:
        return layout.SIGMA
    return layout.UNWEIGHTED if options.weight is None else layout.WEIGHT


def _is_one_long_series(series: pl.DataFrame) -> bool:
    """Tell whether a chunk is one series with too many points to hold in memory at once."""
    return len(series) == 1 and bool(series["length"][0] > grouping.GROUP_POINTS)


def _map_columns(
    pieces: Iterable[list[np.ndarray]], point_count: int, scratch: Path | None
) -> mmap.mmap:
    """Write columns of `point_count` doubles end to end into a temporary file, and map it."""
    with TemporaryFile(dir=scratch) as stream:
        rows_written = 0
        for columns in pieces:
            for index, column in enumerate(columns):
                stream.seek(sorted_runs.NUMBER_BYTES * (index * point_count + rows_written))
                stream.write(column.data)
            rows_written += len(columns[0])
        stream.flush()
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
