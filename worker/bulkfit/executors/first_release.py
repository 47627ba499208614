"""What the first release stored: a folder for each job, with packs of its files and with chunks.

A chunk is  x | y | w, if any | its table of series, as Arrow IPC | footer.  Columns are
little-endian doubles, and the footer is the format's version, the number of columns and the number
of points. Each file is checked whole, against the digest in its task's row.
"""

from __future__ import annotations

import mmap
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xxhash
from sqlalchemy import Row

from bulkfit.ingest import series
from bulkfit.ingest.table import File
from bulkfit.settings import Settings
from bulkfit.solvers.batch import Batch
from bulkfit.spec import ReadOptions
from bulkfit.steps import chunk, file_groups
from bulkfit.steps.chunk import Chunk
from bulkfit.steps.step import Source, StepResult
from bulkfit.store.blobs.dataset_store import DamagedError, DatasetStore
from bulkfit.store.blobs.scratch import scratch_directory
from bulkfit.store.blobs.uploads import Uploader
from bulkfit.store.blobs.volumes import Directory
from bulkfit.store.db import catalog
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import sources

_FOOTER = struct.Struct("<QQQ")
_PIECE = 16 << 20


@dataclass(frozen=True)
class Legacy:
    settings: Settings
    database: Database
    datasets: DatasetStore

    def prepare(self, task: Row[Any], uploader: Uploader) -> tuple[StepResult, list[Source]]:
        """Store a pack's unread files as a submit now would, and start the steps of today."""
        unread = (sources.c.pack == task.file, sources.c.state != "read")
        rows = catalog.files(self.database, task.job_id, *unread)
        found = []
        for row, file in zip(rows, self.files(rows), strict=True):
            ((key, size),) = uploader.keep([(row.size, file.pieces)])
            found.append(
                Source(id=row.id, name=row.name, content=key, size=size, part=None, folders=[])
            )
        return StepResult(
            following=file_groups.first_steps(found, False, {}) if found else []
        ), found

    def files(self, rows: Sequence[Row[Any]]) -> Iterator[File]:
        """Each can be read until the next is asked for."""
        for _, alike in groupby(rows, lambda row: row.pack):
            members = list(alike)
            with self._fetched(f"{members[0].job_id}/{members[0].pack}", members[0].digest) as pack:
                for row in members:
                    if row.size == pack.stat().st_size:
                        yield File(row.name, pack)
                        continue
                    with pack.open("rb") as stream:
                        stream.seek(row.start)
                        yield File(row.name, stream.read(row.size))

    @contextmanager
    def chunk(self, task: Row[Any], read_options: ReadOptions) -> Iterator[Chunk]:
        """Once its task was retried, a lost chunk is read from the files that it came from."""
        with ExitStack() as stack:
            try:
                path = stack.enter_context(self._fetched(f"{task.job_id}/{task.file}", task.digest))
            except DamagedError:
                if not task.retried:
                    raise
                yield self._read_again(task, read_options)
            else:
                yield _load(path, read_options)

    def _read_again(self, task: Row[Any], read_options: ReadOptions) -> Chunk:
        own = sources.c.id.in_({number for number, _ in task.parts})
        rows = catalog.files(self.database, task.job_id, own)
        scratch, found = self.settings.folder("scratch"), []
        for row, file in zip(rows, self.files(rows), strict=True):
            first = 0
            for index, part in enumerate(
                series.read(file, read_options, scratch, series.ScanReport())
            ):
                position = np.arange(first, first := first + len(part.series))
                if [row.id, index] in task.parts:
                    table = part.series.drop("place").with_columns(
                        source_id=row.id, position=position
                    )
                    records = [np.concatenate(list(part.pieces))]
                    found.append(
                        chunk.of_records(table, records.copy, part.time_unit, read_options, scratch)
                    )
        table = pl.concat(it.series for it in found)
        names = "xy" if found[0].batch.w is None else "xyw"
        columns = [np.concatenate([getattr(it.batch, name) for it in found]) for name in names]
        return _assembled(table, columns, read_options)

    @contextmanager
    def _fetched(self, name: str, digest: str) -> Iterator[Path]:
        volume, found = self.datasets.volume, xxhash.xxh3_128()
        with ExitStack() as stack:
            copy = None
            if isinstance(volume, Directory):
                path = volume.root / name
            else:
                path = Path(stack.enter_context(scratch_directory(self.settings)), "download")
                copy = stack.enter_context(path.open("wb", buffering=0))
            with self.datasets.translating("read from"), suppress(FileNotFoundError):
                for start in range(0, volume.size(name), _PIECE):
                    found.update(piece := volume.read(name, start, _PIECE))
                    if copy:
                        copy.write(piece)
            if found.hexdigest() != digest:
                raise self.datasets.damaged(name)
            yield path


def _load(path: Path, read_options: ReadOptions) -> Chunk:
    with path.open("rb") as stream:
        mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    _, width, points = _FOOTER.unpack(mapping[-_FOOTER.size :])
    columns = np.frombuffer(mapping, "<f8", width * points).reshape(width, points)
    table = pl.read_ipc(mapping[8 * width * points : -_FOOTER.size])
    return _assembled(table, list(columns), read_options, mapping)


def _assembled(
    table: pl.DataFrame,
    columns: list[np.ndarray],
    read_options: ReadOptions,
    mapping: mmap.mmap | None = None,
) -> Chunk:
    x, y, *w = columns
    offsets = np.concatenate([[0], table["length"].to_numpy().cumsum()])
    weighting = chunk.weighting(read_options)
    return Chunk(table, Batch(x, y, offsets, w[0] if w else None, weighting, mapping=mapping))
