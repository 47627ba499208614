"""A file that can seek, over anything that can read a range of bytes."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any, BinaryIO

Read = Callable[[int, int], bytes | memoryview]  # given the start and the size

_BUFFER = 128 << 10


def ranged(read: Read, size: int) -> BinaryIO:
    return io.BufferedReader(_Stream(read, size), _BUFFER)


class _Stream(io.RawIOBase):
    def __init__(self, read: Read, size: int) -> None:
        self._read, self._size, self._place = read, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        place = offset + (0, self._place, self._size)[whence]
        if place < 0:
            raise OSError("it is shorter than its format needs")
        self._place = place
        return place

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        size = max(0, min(len(target), self._size - self._place))
        if size:
            target[:size] = self._read(self._place, size)
        self._place += size
        return size

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._place)) or b""
