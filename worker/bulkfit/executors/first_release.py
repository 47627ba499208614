"""Read and finish the jobs that the first release stored.

That release gave each job a folder in the dataset store, with two kinds of file:

    pack    The job's input files, end to end. That release parsed it in a "prepare" task.
    chunk   x | y | any weights | its table of series, in Arrow IPC | footer

The columns of a chunk are little-endian doubles. Its footer is the format's version, the number of
columns and the number of points. Each file is checked whole, against the digest in its task's row.

Here "pack" always means such a file, and not the small files that share a scan in `file_groups`.
"""

from __future__ import annotations

import mmap
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xxhash
from sqlalchemy import Row

from bulkfit.ingest import series
from bulkfit.ingest.point_rows import PointColumns
from bulkfit.ingest.series import SeriesGroup
from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps import chunk, file_groups
from bulkfit.steps.chunk import Chunk, RawChunk
from bulkfit.steps.params import Source
from bulkfit.steps.step import StepResult
from bulkfit.store.blobs.dataset_store import DamagedError
from bulkfit.store.blobs.scratch import scratch_directory
from bulkfit.store.blobs.uploads import Upload, Uploader
from bulkfit.store.blobs.volumes import Directory
from bulkfit.store.db import catalog
from bulkfit.store.db.schema import sources
from bulkfit.store.storage import Storage

_FOOTER = struct.Struct("<QQQ")
_READ_BYTES = 16 << 20


def convert_pack(storage: Storage, task: Row[Any], uploader: Uploader) -> StepResult:
    """Run a "prepare" task: upload a pack's unread files as objects, and return their scans."""
    is_unread = (sources.c.pack == task.file) & (sources.c.state != "read")
    rows = catalog.fetch_sources(storage.database, task.job_id, is_unread)
    uploaded = []
    for row, file in zip(rows, open_sources(storage, rows), strict=True):
        (content,) = uploader.upload([Upload(row.size, file.read_pieces)])
        uploaded.append(Source(row.id, row.name, content.key, content.size, part=None, folders=()))
    if not uploaded:
        return StepResult()
    with uploader.begin() as connection:
        catalog.record_content_keys(connection, task.job_id, uploaded)
    return StepResult(
        next_steps=file_groups.first_steps(uploaded, combine=False, overrides=ReadOverrides())
    )


def open_sources(storage: Storage, rows: Sequence[Row[Any]]) -> Iterator[File]:
    """Yield the file of each row of `sources`. A file is valid until the next is yielded."""
    for _, in_one_pack in groupby(rows, lambda row: row.pack):
        members = list(in_one_pack)
        with _fetch(storage, f"{members[0].job_id}/{members[0].pack}", members[0].digest) as pack:
            for row in members:
                if row.size == pack.stat().st_size:  # the file is the whole pack: do not load it
                    yield File(row.name, pack)
                    continue
                with pack.open("rb") as stream:
                    stream.seek(row.start)
                    yield File(row.name, stream.read(row.size))


@contextmanager
def open_chunk(storage: Storage, task: Row[Any], options: ReadOptions) -> Iterator[Chunk]:
    """Yield the chunk of a "fit" task. After a `retry`, a lost chunk is parsed again."""
    with ExitStack() as stack:
        try:
            path = stack.enter_context(_fetch(storage, f"{task.job_id}/{task.file}", task.digest))
        except DamagedError:
            if not task.retried:
                raise
            yield _parse_again(storage, task, options)
        else:
            yield _map_chunk(path, options)


def _map_chunk(path: Path, options: ReadOptions) -> Chunk:
    """Map a chunk's file into memory."""
    with path.open("rb") as stream:
        mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    _, width, point_count = _FOOTER.unpack(mapping[-_FOOTER.size :])
    columns = np.frombuffer(mapping, "<f8", width * point_count).reshape(width, point_count)
    table = pl.read_ipc(mapping[columns.nbytes : -_FOOTER.size])
    return chunk.assemble_chunk(table, list(columns), options, mapping)


def _parse_again(storage: Storage, task: Row[Any], options: ReadOptions) -> Chunk:
    """Rebuild a lost chunk from the input files.

    `task.parts` lists what the chunk held, as pairs of a source's id and the index of one of that
    source's groups of series.
    """
    source_ids = {source_id for source_id, _ in task.parts}
    rows = catalog.fetch_sources(storage.database, task.job_id, sources.c.id.in_(source_ids))
    scratch = storage.settings.folder("scratch")
    group_chunks = []
    for row, file in zip(rows, open_sources(storage, rows), strict=True):
        first_position = 0
        for index, group in enumerate(
            series.read_series(file, options, scratch, series.ScanReport())
        ):
            if [row.id, index] in task.parts:
                raw = _as_raw_chunk(group, row.id, first_position)
                group_chunks.append(chunk.prepare_chunk(raw, options, scratch))
            first_position += len(group.series)
    if sum(len(group_chunk.series) for group_chunk in group_chunks) != task.series:
        raise DamagedError(f"the lost file {task.file} comes out otherwise with this release")
    batches = [group_chunk.batch for group_chunk in group_chunks]
    names = "xy" if batches[0].w is None else "xyw"
    columns = [np.concatenate([getattr(batch, name) for batch in batches]) for name in names]
    table = pl.concat(group_chunk.series for group_chunk in group_chunks)
    return chunk.assemble_chunk(table, columns, options)


def _as_raw_chunk(group: SeriesGroup, source_id: int, first_position: int) -> RawChunk:
    """Convert a parsed group of series to a chunk, numbering them from `first_position`."""
    position = first_position + np.arange(len(group.series))
    table = group.series.drop("place").with_columns(source_id=source_id, position=position)
    points = PointColumns.from_rows(np.concatenate(list(group.pieces)), bool(group.time_unit))
    return RawChunk(table, group.time_unit, lambda: [points])


@contextmanager
def _fetch(storage: Storage, name: str, digest: str) -> Iterator[Path]:
    """Yield a local path to a checked file of the store, which is downloaded if it is remote."""
    store = storage.datasets
    actual_digest = xxhash.xxh3_128()
    with ExitStack() as stack:
        download = None
        if isinstance(store.volume, Directory):
            path = store.volume.root / name
        else:
            path = Path(stack.enter_context(scratch_directory(storage.settings)), "download")
            download = stack.enter_context(path.open("wb"))
        for start in range(0, store.size_on_volume(name) or 0, _READ_BYTES):
            piece = store.read_unchecked(name, start, _READ_BYTES)
            actual_digest.update(piece)
            if download:
                download.write(piece)
        if download:
            download.close()  # so that a full disk shows now
        if actual_digest.hexdigest() != digest:
            raise store.damaged_error(name)
        yield path
