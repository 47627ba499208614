"""The two kinds of place that can hold a dataset store: a directory, and an fsspec URL."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from bulkfit import system

Write = Callable[[bytes | memoryview], object]

_PART_BYTES = 16 << 20  # the size of an upload's parts; a few copies of one are in memory
_MAX_PARTS = 9000  # S3 takes 10,000
_FLUSH_BYTES = 4 << 20
_READ_ATTEMPTS = 3

# What a mounted file system reports while its server is away.
_MOUNT_OUTAGES = (errno.ESTALE, errno.ENOTCONN, errno.EHOSTDOWN, errno.ETIMEDOUT)
# What a remote store reports for a fault that waiting will not mend.
_LASTING_FAULTS = (errno.EINVAL, errno.EFBIG, errno.ENOSPC, errno.EDQUOT)


class Volume(Protocol):
    """Files by name, below one root. No name is a pattern, and a missing one raises OSError."""

    def create_root(self) -> None:
        """Make the root, if the volume needs that. No other method creates the root."""

    def create(self, name: str, expected_size: int) -> AbstractContextManager[Write]:
        """Yield a function that appends to a new file. The file is durable once the block ends."""

    def read(self, name: str, start: int, size: int) -> bytes:
        """Return a range of a file's bytes, or fewer if the file ends."""

    def size(self, name: str) -> int:
        """Return the size of a file."""

    def folder_size(self, name: str) -> int:
        """Add up the sizes of the files in a folder."""

    def remove(self, name: str) -> None:
        """Remove a file."""

    def remove_folder(self, name: str) -> None:
        """Remove a folder and its files."""

    def is_outage(self, error: Exception) -> bool:
        """Tell whether an error of this volume may pass by itself."""


class Directory:
    """A `Volume` on a local or mounted file system."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def create_root(self) -> None:
        """Make the root and any folders above it, durably."""
        missing = [folder for folder in (self.root, *self.root.parents) if not folder.exists()]
        self.root.mkdir(parents=True, exist_ok=True)
        for folder in missing:
            system.sync_folder(folder.parent)

    @contextmanager
    def create(self, name: str, expected_size: int) -> Iterator[Write]:
        """Yield a function that appends to a new file. The file is durable once the block ends.

        If the root is missing, as when its mount is away, this raises FileNotFoundError.
        """
        path = self.root / name
        folders = [self.root / folder for folder in reversed(Path(name).parents[:-1])]
        new_folders = [folder for folder in folders if not folder.exists()]
        for folder in new_folders:
            folder.mkdir(exist_ok=True)
        with path.open("wb") as stream:
            flushed = 0

            def write(piece: bytes | memoryview) -> None:
                nonlocal flushed
                stream.write(piece)
                if (unflushed := stream.tell() - flushed) >= _FLUSH_BYTES:
                    system.start_writeback(stream.fileno(), flushed, unflushed)
                    flushed += unflushed

            yield write
            stream.flush()
            os.fsync(stream.fileno())
        for created in (path, *new_folders):
            system.sync_folder(created.parent)

    def read(self, name: str, start: int, size: int) -> bytes:
        """Return a range of a file's bytes, or fewer if the file ends."""
        with (self.root / name).open("rb") as stream:
            stream.seek(start)
            return stream.read(size)

    def size(self, name: str) -> int:
        """Return the size of a file."""
        return (self.root / name).stat().st_size

    def folder_size(self, name: str) -> int:
        """Add up the sizes of the files in a folder."""
        return sum(path.stat().st_size for path in (self.root / name).iterdir())

    def remove(self, name: str) -> None:
        """Remove a file."""
        (self.root / name).unlink()

    def remove_folder(self, name: str) -> None:
        """Remove a folder and its files."""
        shutil.rmtree(self.root / name)

    def is_outage(self, error: Exception) -> bool:
        """Tell whether an error means that the server of a network file system is away."""
        return getattr(error, "errno", None) in _MOUNT_OUTAGES


class Remote:
    """A `Volume` behind an fsspec URL, such as a prefix in S3.

    It uses only the calls of fsspec that take one path. The others expand patterns, and s3fs's
    bulk delete does not report the keys that it was denied.
    """

    def __init__(self, url: str) -> None:
        import fsspec

        self._filesystem: Any
        self._filesystem, self._root = fsspec.url_to_fs(url, use_listings_cache=False)

    def create_root(self) -> None:
        """Do nothing: an object store has no folders."""

    @contextmanager
    def create(self, name: str, expected_size: int) -> Iterator[Write]:
        """Yield a function that appends to a new file. The file is durable once the block ends."""
        part_size = max(_PART_BYTES, expected_size // _MAX_PARTS)
        stream = self._filesystem.open(f"{self._root}/{name}", "wb", block_size=part_size)

        def write(piece: bytes | memoryview) -> None:
            for start in range(0, len(piece), _FLUSH_BYTES):  # so that its buffer stays small
                stream.write(piece[start : start + _FLUSH_BYTES])

        try:
            yield write
            stream.close()
        except BaseException:
            with suppress(Exception):
                stream.discard()
            stream.closed = True  # or its finaliser would try the upload again
            raise

    def read(self, name: str, start: int, size: int) -> bytes:
        """Return a range of a file's bytes, or fewer if it ends. A broken read is repeated."""
        path = f"{self._root}/{name}"
        for attempts_left in reversed(range(_READ_ATTEMPTS)):
            try:
                return bytes(self._filesystem.cat_file(path, start=start, end=start + size))
            except Exception as error:
                if getattr(error, "errno", None) == errno.EINVAL:  # it starts past the end
                    break
                if not attempts_left or not self.is_outage(error):
                    raise
        return b""

    def size(self, name: str) -> int:
        """Return the size of a file."""
        return int(self._filesystem.size(f"{self._root}/{name}"))

    def folder_size(self, name: str) -> int:
        """Add up the sizes of the files in a folder."""
        entries = self._filesystem.ls(f"{self._root}/{name}", detail=True)
        return sum(entry["size"] for entry in entries)

    def remove(self, name: str) -> None:
        """Remove a file."""
        self._filesystem.rm_file(f"{self._root}/{name}")

    def remove_folder(self, name: str) -> None:
        """Remove the files in a folder."""
        for path in self._filesystem.ls(f"{self._root}/{name}", detail=False):
            self._filesystem.rm_file(path)

    def is_outage(self, error: Exception) -> bool:
        """Tell whether an error may pass by itself, which is assumed unless it is known not to."""
        is_refusal = isinstance(error, PermissionError | FileNotFoundError)
        return not is_refusal and getattr(error, "errno", None) not in _LASTING_FAULTS
