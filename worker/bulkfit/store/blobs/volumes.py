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

_PART = 16 << 20  # of an upload, of which a few copies are in memory
_MOST_PARTS = 9000  # S3 takes 10,000
_WRITE_BEHIND = 4 << 20
_READS = 3


class Volume(Protocol):
    """A name that is absent raises FileNotFoundError. No name is a pattern."""

    def create(self, name: str, size: int) -> AbstractContextManager[Write]:
        """The file is durable once the block ends. `size` is a guess."""

    def read(self, name: str, start: int, size: int) -> bytes:
        """Fewer bytes, if the file ends."""

    def size(self, name: str) -> int: ...
    def folder_size(self, name: str) -> int: ...
    def remove(self, name: str) -> None: ...
    def remove_folder(self, name: str) -> None: ...

    def may_pass(self, error: Exception) -> bool:
        """Is this an outage, to be waited out?"""


class Directory:
    def __init__(self, root: Path) -> None:
        self.root = root

    @contextmanager
    def create(self, name: str, size: int) -> Iterator[Write]:
        target = self.root / name
        new = [folder for folder in target.parents if not folder.exists()]
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as stream:
            behind = 0

            def write(piece: bytes | memoryview) -> None:
                nonlocal behind
                stream.write(piece)
                if (size := stream.tell() - behind) >= _WRITE_BEHIND:
                    system.start_writeback(stream.fileno(), behind, size)
                    behind += size

            yield write
            stream.flush()
            os.fsync(stream.fileno())
        for path in (target, *new):
            system.sync_folder(path.parent)

    def read(self, name: str, start: int, size: int) -> bytes:
        with (self.root / name).open("rb") as stream:
            stream.seek(start)
            return stream.read(size)

    def size(self, name: str) -> int:
        return (self.root / name).stat().st_size

    def folder_size(self, name: str) -> int:
        return sum(path.stat().st_size for path in (self.root / name).iterdir())

    def remove(self, name: str) -> None:
        (self.root / name).unlink()

    def remove_folder(self, name: str) -> None:
        shutil.rmtree(self.root / name)

    def may_pass(self, error: Exception) -> bool:
        return False


class Remote:
    """It uses only the calls of fsspec that take one path: the others expand patterns, and
    s3fs's bulk delete does not report the keys that it was denied.
    """

    def __init__(self, url: str) -> None:
        import fsspec

        self._files: Any
        self._files, self._root = fsspec.url_to_fs(url, use_listings_cache=False)

    @contextmanager
    def create(self, name: str, size: int) -> Iterator[Write]:
        part = max(_PART, size // _MOST_PARTS)
        stream = self._files.open(f"{self._root}/{name}", "wb", block_size=part)

        def write(piece: bytes | memoryview) -> None:
            for start in range(0, len(piece), _WRITE_BEHIND):
                stream.write(piece[start : start + _WRITE_BEHIND])

        try:
            yield write
            stream.close()
        except BaseException:
            with suppress(Exception):
                stream.discard()
            stream.closed = True  # or its finaliser would try the upload again
            raise

    def read(self, name: str, start: int, size: int) -> bytes:
        for tries_left in reversed(range(_READS)):
            try:
                return bytes(
                    self._files.cat_file(f"{self._root}/{name}", start=start, end=start + size)
                )
            except Exception as error:
                if getattr(error, "errno", None) == errno.EINVAL:  # it starts past the end
                    break
                if not tries_left or not self.may_pass(error):
                    raise
        return b""

    def size(self, name: str) -> int:
        return int(self._files.size(f"{self._root}/{name}"))

    def folder_size(self, name: str) -> int:
        return sum(entry["size"] for entry in self._files.ls(f"{self._root}/{name}", detail=True))

    def remove(self, name: str) -> None:
        self._files.rm_file(f"{self._root}/{name}")

    def remove_folder(self, name: str) -> None:
        for path in self._files.ls(f"{self._root}/{name}", detail=False):
            self._files.rm_file(path)

    def may_pass(self, error: Exception) -> bool:
        lasting = (errno.EINVAL, errno.EFBIG, errno.ENOSPC, errno.EDQUOT)
        return not (
            isinstance(error, PermissionError | FileNotFoundError)
            or getattr(error, "errno", None) in lasting
        )
