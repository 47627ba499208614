"""The storage that the steps use: a job's input files, and the artifacts that steps write.

An artifact is the output of a scan, a plan or a merge: some bytes, and a manifest that describes
them. Its key is a hash of all that went into it, so a later job with the same input can reuse it.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np
import polars as pl

from bulkfit.ingest.table import File
from bulkfit.steps.params import ByteRange, Source
from bulkfit.steps.step import Manifest

AnyManifest = TypeVar("AnyManifest", bound=Manifest)


class ArtifactWriter:
    """Appends to the bytes of a new artifact. The caller must not change them afterwards."""

    def __init__(self, write: Callable[[memoryview], object]) -> None:
        self._write = write
        self.size = 0

    def add_bytes(self, content: bytes | memoryview) -> ByteRange:
        """Append bytes, and return their range in the artifact."""
        view = memoryview(content)
        start, self.size = self.size, self.size + view.nbytes
        if view.nbytes:
            self._write(view.cast("B"))
        return ByteRange(start, view.nbytes)

    def add_array(self, values: np.ndarray, dtype: str = "<f8") -> ByteRange:
        """Append the values of an array, row by row, and return their range of bytes."""
        return self.add_bytes(np.ascontiguousarray(values, dtype).ravel().data)

    def add_table(self, table: pl.DataFrame) -> ByteRange:
        """Append a table in the Arrow IPC format, and return its range of bytes."""
        stream = io.BytesIO()
        table.rechunk().write_ipc(stream, compat_level=pl.CompatLevel.oldest())
        return self.add_bytes(stream.getvalue())


class ArtifactReader(Protocol):
    """The part of an artifact store that is enough to load a chunk."""

    @property
    def scratch(self) -> Path | None:
        """The folder for temporary files. None means the system's."""

    def read(self, key: str, start: int, size: int) -> bytes | memoryview:
        """Return a range of an artifact's bytes. A negative start counts from its end."""


class ArtifactStore(ArtifactReader, Protocol):
    """Storage for inputs and artifacts: the dataset store, or memory."""

    def code_version(self) -> str:
        """Return a text that differs between any two installations that could parse differently."""

    def open_sources(self, sources: Sequence[Source]) -> Iterator[File]:
        """Yield the file of each source."""

    def find(self, key: str, manifest_type: type[AnyManifest]) -> AnyManifest | None:
        """Return the manifest of an artifact, if this job or another has made it."""

    def create(self, key: str, write: Callable[[ArtifactWriter], AnyManifest]) -> AnyManifest:
        """Make an artifact by calling `write`, and return its manifest.

        If another task made the same artifact meanwhile, that task's artifact is kept, and its
        manifest is returned.
        """


def read_table(artifacts: ArtifactReader, key: str, where: ByteRange) -> pl.DataFrame:
    """Read a table that `ArtifactWriter.add_table` wrote."""
    return pl.read_ipc(bytes(artifacts.read(key, *where)))


def read_integers(artifacts: ArtifactReader, key: str, where: ByteRange) -> np.ndarray:
    """Read an array of 64-bit integers that `ArtifactWriter.add_array` wrote."""
    return np.frombuffer(artifacts.read(key, *where), "<i8")
