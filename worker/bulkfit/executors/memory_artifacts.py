"""Hold the outputs of a job's steps (its artifacts), for a job that is not stored.

This `ArtifactStore` keeps them in memory while there is room, and then in a temporary file.
"""

from __future__ import annotations

import os
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from tempfile import TemporaryFile
from typing import IO

from bulkfit.ingest.table import File
from bulkfit.steps import file_groups
from bulkfit.steps.artifacts import AnyManifest, ArtifactWriter
from bulkfit.steps.params import Source
from bulkfit.steps.step import Manifest

_MEMORY_BYTES = 512 << 20  # artifacts beyond this many bytes go to a temporary file

# Bytes in memory, or their offset in the temporary file.
_Piece = memoryview | int


class MemoryArtifacts:
    """Reads one job's input files in place, and holds its artifacts."""

    scratch = None  # temporary files go to the system's folder

    def __init__(self, files: Sequence[File]) -> None:
        self._files = files  # indexed by source id
        self._content_by_key: dict[str, _Content] = {}
        self._manifests: dict[str, Manifest] = {}
        self._heap = _Heap()

    def code_version(self) -> str:
        """Return a constant, since these artifacts never leave the process."""
        return ""

    def open_sources(self, sources: Sequence[Source]) -> Iterator[File]:
        """Yield the file of each source. A small one is read whole, as in `StoredArtifacts`."""
        for source in sources:
            file = self._files[source.id]
            is_small = source.size < file_groups.SMALL_BYTES
            yield replace(file, content=b"".join(file.read_pieces())) if is_small else file

    def find(self, key: str, manifest_type: type[AnyManifest]) -> AnyManifest | None:
        """Return the manifest of an artifact, if this job has made it."""
        manifest = self._manifests.get(key)
        return manifest if isinstance(manifest, manifest_type) else None

    def create(self, key: str, write: Callable[[ArtifactWriter], AnyManifest]) -> AnyManifest:
        """Make an artifact by calling `write`, and return its manifest."""
        content = _Content(self._heap)
        manifest = write(ArtifactWriter(content.append))
        self._content_by_key[key], self._manifests[key] = content, manifest
        return manifest

    def read(self, key: str, start: int, size: int) -> bytes | memoryview:
        """Return a range of an artifact's bytes. A negative start counts from its end."""
        return self._content_by_key[key].read(start, size)


class _Heap:
    """Keeps pieces in memory while there is room, and after that in a temporary file."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bytes_left = _MEMORY_BYTES
        self._file: IO[bytes] | None = None

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def keep(self, content: memoryview) -> _Piece:
        """Keep some bytes, and return what `read` needs to find them."""
        with self._lock:
            self._bytes_left -= len(content)
            if self._bytes_left >= 0:
                return content
            if self._file is None:
                self._file = TemporaryFile()  # noqa: SIM115 - `__del__` closes it
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(content)
            return offset

    def read(self, piece: _Piece, start: int, stop: int) -> bytes | memoryview:
        """Return a range of a piece's bytes."""
        if isinstance(piece, memoryview):
            return piece[start:stop]
        assert self._file
        with self._lock:
            self._file.seek(piece + start)
            return self._file.read(stop - start)


class _Content:
    """The bytes of one artifact, as the pieces in which they were written."""

    def __init__(self, heap: _Heap) -> None:
        self._heap = heap
        self._pieces: list[_Piece] = []
        self._offsets = [0]  # where each piece starts, followed by the total size

    def append(self, content: memoryview) -> None:
        """Add a piece, without copying it if it stays in memory."""
        self._pieces.append(self._heap.keep(content))
        self._offsets.append(self._offsets[-1] + len(content))

    def read(self, start: int, size: int) -> bytes | memoryview:
        """Return a range of the bytes, which is copied only if it spans pieces."""
        if start < 0:
            start += self._offsets[-1]
        stop = start + size
        index = bisect_right(self._offsets, start) - 1
        parts = []
        while start < stop:
            offset, part_stop = self._offsets[index], min(self._offsets[index + 1], stop)
            parts.append(self._heap.read(self._pieces[index], start - offset, part_stop - offset))
            start, index = part_stop, index + 1
        return parts[0] if len(parts) == 1 else b"".join(parts)
