"""The chunk file: whole series, ready to be mapped into memory and solved.

    x | y | w, if any | the table of series, as Arrow IPC | footer

Columns are little-endian doubles. The footer is the format's version, the number of columns and the
number of points. Stored jobs outlive releases: a change takes a new version, and keeps this reader.
"""

from __future__ import annotations

import io
import mmap
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from bulkfit.errors import StoreError
from bulkfit.solvers import layout
from bulkfit.solvers.batch import Batch
from bulkfit.spec import Reading
from bulkfit.store.datasets import Bytes

_VERSION = 1
_FOOTER = struct.Struct("<QQQ")


@dataclass(frozen=True)
class Chunk:
    series: pl.DataFrame  # source_id, position, length, series, keys, time_unit, time_origin
    batch: Batch


def weighting(reading: Reading) -> int:
    if reading.sigma is not None:
        return layout.SIGMA
    return layout.UNWEIGHTED if reading.weight is None else layout.WEIGHT


def encode(series: pl.DataFrame, columns: Sequence[Iterable[np.ndarray]]) -> Iterator[Bytes]:
    for column in columns:
        for piece in column:
            yield np.ascontiguousarray(piece, "<f8").view(np.uint8).data
    table = io.BytesIO()
    series.write_ipc(table, compat_level=pl.CompatLevel.oldest())
    yield table.getvalue()
    yield _FOOTER.pack(_VERSION, len(columns), int(series["length"].sum()))


def load(path: Path, reading: Reading) -> Chunk:
    with path.open("rb") as stream:
        mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    version, columns, points = _FOOTER.unpack(mapping[-_FOOTER.size :])
    if version != _VERSION:
        raise StoreError(f"{path.name} was written by a newer bulkfit: upgrade this one")
    x, y, *w = np.frombuffer(mapping, "<f8", columns * points).reshape(columns, points)
    series = pl.read_ipc(mapping[8 * columns * points : -_FOOTER.size])
    offsets = np.concatenate([[0], series["length"].to_numpy().cumsum()])
    batch = Batch(x, y, offsets, w[0] if w else None, weighting(reading), mapping=mapping)
    return Chunk(series, batch)
