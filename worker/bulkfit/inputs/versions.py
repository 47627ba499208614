"""Notice when an input file changes while it is being read.

A file that is rewritten meanwhile would be read half old and half new, and give fits that neither
version has. So its version is noted when it is found, and compared once it has been read. A log
that only grows is accepted, with a warning.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol

import xxhash

from bulkfit.errors import InputError
from bulkfit.ingest.table import File

log = logging.getLogger(__name__)

_END_BYTES = 4096  # this much of each end of a file is compared, to tell an append from a rewrite
_PIECE_BYTES = 4 << 20
# The keys under which fsspec's back ends give the version of a file, the surest first.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


class FileVersion(Protocol):
    """The version that a file had when it was found."""

    def is_current(self) -> bool:
        """Tell whether the file is still exactly as it was."""

    def check(self, file: File) -> None:
        """Raise InputError if a file that has been read in place was rewritten meanwhile."""

    def read_pieces(self, file: File) -> Iterator[bytes]:
        """Yield a file's content. Raises InputError at the end if that was not all one version."""


def changed_error(name: str) -> InputError:
    """Build the error for a file that changed under its reader."""
    return InputError(
        f"{name} changed while it was being read, so nothing was fitted: "
        "wait until it has been written, or copy it, and try again"
    )


class Stamp(NamedTuple):
    """What any ordinary write to a local file changes."""

    inode: int
    size: int
    modified_ns: int

    @classmethod
    def from_stat(cls, status: os.stat_result) -> Stamp:
        """Take the stamp from the result of `stat`."""
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


@dataclass(frozen=True)
class LocalVersion:
    """A `FileVersion` on a file system."""

    path: Path
    stamp: Stamp
    changed_ns: int  # its ctime, which no program can set back, but which a chmod changes too
    ends: int  # a hash of its first and last bytes

    @classmethod
    def take(cls, path: Path) -> LocalVersion:
        """Note the present version of a file. Raises OSError if it cannot be read."""
        with path.open("rb", buffering=0) as stream:
            status = os.fstat(stream.fileno())
            return cls(
                path,
                Stamp.from_stat(status),
                status.st_ctime_ns,
                _hash_ends(stream, status.st_size),
            )

    def is_current(self) -> bool:
        """Tell whether the file is still exactly as it was."""
        with suppress(OSError), self.path.open("rb", buffering=0) as stream:
            return Stamp.from_stat(os.fstat(stream.fileno())) == self.stamp
        return False

    def check(self, file: File) -> None:
        """Raise InputError if a file that has been read in place was rewritten meanwhile."""
        with suppress(FileNotFoundError), self.path.open("rb", buffering=0) as stream:
            status = os.fstat(stream.fileno())
            if self._is_untouched(status):
                return
            if not self._could_be_same_rows(stream, status):
                raise changed_error(file.name)
            if status.st_size > self.stamp.size:
                log.warning(
                    "%s grew while it was being read: its last row may be cut short", file.name
                )

    def read_pieces(self, file: File) -> Iterator[bytes]:
        """Yield a file's content. Raises InputError at the end if that was not all one version."""
        digest, size, piece = xxhash.xxh3_128(), 0, b""
        with self.path.open("rb") as stream:
            for piece in iter(lambda: stream.read(_PIECE_BYTES), b""):
                digest.update(piece)
                size += len(piece)
                yield piece
            status = os.fstat(stream.fileno())
            if self._is_untouched(status):
                return
            has_grown = status.st_size > self.stamp.size
            is_sound = (
                self._could_be_same_rows(stream, status)
                and size >= self.stamp.size
                and (piece.endswith(b"\n") or not has_grown)  # or its last row is cut short
                and _hash_start(stream, size) == digest.digest()
            )
        if not is_sound:
            raise changed_error(file.name)
        if has_grown:
            log.warning("%s is still growing: the job has its first %d bytes", file.name, size)

    def _is_untouched(self, status: os.stat_result) -> bool:
        """Tell whether nothing at all has happened to the file."""
        return Stamp.from_stat(status) == self.stamp and status.st_ctime_ns == self.changed_ns

    def _could_be_same_rows(self, stream: BinaryIO, status: os.stat_result) -> bool:
        """Tell whether a file that was touched looks only appended to, or not written at all."""
        has_grown = status.st_ino == self.stamp.inode and status.st_size > self.stamp.size
        is_plausible = has_grown or Stamp.from_stat(status) == self.stamp
        return is_plausible and _hash_ends(stream, self.stamp.size) == self.ends


@dataclass(frozen=True)
class RemoteVersion:
    """A `FileVersion` behind an fsspec URL, such as an S3 object's ETag."""

    info: Mapping[str, Any]  # what fsspec said of the file when it was found
    fetch_info: Callable[[], Mapping[str, Any]]

    def is_current(self) -> bool:
        """Tell whether the file is still exactly as it was. That takes a request."""
        return is_same_version(self.info, self.fetch_info())

    def check(self, file: File) -> None:
        """Raise InputError if the file has been replaced."""
        if not self.is_current():
            raise changed_error(file.name)

    def read_pieces(self, file: File) -> Iterator[bytes]:
        """Yield a file's content, range by range. Raises InputError if it has been replaced."""
        yield from file.read_pieces()
        self.check(file)


def is_same_version(before: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Compare what fsspec said of a file at two times, by the surest sign that it gives."""
    key = next((key for key in _VERSION_KEYS if key in before and key in now), "size")
    return bool(now["size"] == before["size"] and now[key] == before[key])


def _hash_ends(stream: BinaryIO, size: int) -> int:
    """Hash the first and the last bytes of the first `size` bytes of a file."""
    stream.seek(0)
    ends = stream.read(min(size, _END_BYTES))
    if size > _END_BYTES:
        stream.seek(size - _END_BYTES)
        ends += stream.read(_END_BYTES)
    return xxhash.xxh3_64_intdigest(ends)


def _hash_start(stream: BinaryIO, size: int) -> bytes:
    """Read the first `size` bytes of a file again, and return their hash."""
    digest = xxhash.xxh3_128()
    stream.seek(0)
    for start in range(0, size, _PIECE_BYTES):
        digest.update(stream.read(min(_PIECE_BYTES, size - start)))
    return digest.digest()
