"""Make a seekable stream out of any function that reads a range of bytes."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any, BinaryIO

ReadRange = Callable[[int, int], bytes | memoryview]  # takes the offset and the number of bytes

_BUFFER_BYTES = 128 << 10


def open_range_stream(read: ReadRange, size: int) -> BinaryIO:
    """Return a buffered, seekable stream of `size` bytes, which `read` fetches on demand."""
    return io.BufferedReader(_RangeStream(read, size), _BUFFER_BYTES)


class _RangeStream(io.RawIOBase):
    """An unbuffered stream in which each read fetches one range."""

    def __init__(self, read_range: ReadRange, size: int) -> None:
        self._read_range = read_range
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        """Return True."""
        return True

    def seekable(self) -> bool:
        """Return True."""
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to a position and return it. Nothing is fetched."""
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        position = origins[whence] + offset
        if position < 0:
            raise OSError("it is shorter than its format needs")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer as far as the stream reaches, and return the number of bytes."""
        target = memoryview(buffer).cast("B")
        size = max(0, min(len(target), self._size - self._position))
        if size:
            target[:size] = self._read_range(self._position, size)
        self._position += size
        return size

    def readall(self) -> bytes:
        """Read the rest of the stream as a single range."""
        return self.read(max(0, self._size - self._position)) or b""
