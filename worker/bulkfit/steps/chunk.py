"""Gather the points of a chunk from its slices, in the order of the rows, ready to be solved."""

from __future__ import annotations

import json
import mmap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import polars as pl

from bulkfit.ingest import grouping, timing
from bulkfit.solvers import layout
from bulkfit.solvers.batch import Batch
from bulkfit.spec import ReadOptions
from bulkfit.steps import sorted_runs
from bulkfit.steps.step import ArtifactStore, Json


@dataclass(frozen=True)
class Chunk:
    series: pl.DataFrame  # source_id, position, length, series, keys, time_unit, time_origin
    batch: Batch


def weighting(read_options: ReadOptions) -> int:
    if read_options.sigma is not None:
        return layout.SIGMA
    return layout.UNWEIGHTED if read_options.weight is None else layout.WEIGHT


def gather(orders: Json, read_options: ReadOptions, shelf: ArtifactStore) -> Chunk:
    return of_records(*records(orders, shelf), orders["time_unit"], read_options, shelf.scratch)


def series_of(orders: Json, shelf: ArtifactStore) -> pl.DataFrame:
    return sorted_runs.table_of(shelf.read(orders["plan"], *orders["series"]))


def records(
    orders: Json, shelf: ArtifactStore
) -> tuple[pl.DataFrame, Callable[[], Iterable[np.ndarray]]]:
    """A chunk's series, and the pieces that `of_records` takes."""
    plan = orders["plan"]
    table = series_of(orders, shelf)
    slices = json.loads(bytes(shelf.read(plan, *orders["slices"])))

    def points() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for where in slices:
            yield from sorted_runs.points(shelf, plan, where, orders["width"])

    if len(table) == 1 and table["length"][0] > grouping.GROUP_POINTS:
        return table, lambda: (it for _, it in points())
    whole = grouping.in_order(*zip(*points(), strict=True))
    return table, lambda: [whole]


def of_records(
    table: pl.DataFrame,
    pieces: Callable[[], Iterable[np.ndarray]],
    unit: str | None,
    read_options: ReadOptions,
    scratch: Path | None,
) -> Chunk:
    """Several series come as one piece. One long series may come in many, and is read twice."""
    lengths = table["length"].to_numpy()
    offsets = np.concatenate([[0], lengths.cumsum()])
    origins = timing.origins(pieces(), lengths, read_options) if unit else None
    table = table.with_columns(
        time_unit=pl.lit(unit, pl.String),
        time_origin=origins.iso() if origins else pl.lit(None, pl.String),
    )

    def columns(piece: np.ndarray) -> list[np.ndarray]:
        if origins is None or unit is None:
            return [np.ascontiguousarray(column) for column in piece.T]
        x = timing.elapsed(piece, lengths, origins, unit)
        return [x, *(np.ascontiguousarray(column) for column in piece.T[2:])]

    mapping, count = None, int(offsets[-1])
    if count > grouping.GROUP_POINTS and len(lengths) == 1:
        mapping = _mapped(map(columns, pieces()), count, scratch)
        x, y, *w = np.frombuffer(mapping, float).reshape(-1, count)
    else:
        (x, y, *w), *_ = map(columns, pieces())
    return Chunk(
        table, Batch(x, y, offsets, w[0] if w else None, weighting(read_options), mapping=mapping)
    )


def _mapped(pieces: Iterable[list[np.ndarray]], count: int, scratch: Path | None) -> mmap.mmap:
    """Column after column in a file, of which the solver keeps only a little in memory."""
    with TemporaryFile(dir=scratch) as stream:
        done = 0
        for columns in pieces:
            for index, column in enumerate(columns):
                stream.seek(8 * (index * count + done))
                stream.write(column.data)
            done += len(columns[0])
        stream.flush()
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
