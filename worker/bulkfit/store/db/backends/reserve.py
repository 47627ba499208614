"""A file that holds disk space back, because deleting rows needs some before it frees any."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bulkfit import system

SIZE = 4 << 20


@dataclass(frozen=True)
class Reserve:
    """The reserve beside one SQLite file.

    No method raises: without a reserve, a full disk is only harder to recover from.
    """

    path: Path

    def free_bytes(self) -> int:
        """Return the free space on its disk."""
        with suppress(OSError):
            return shutil.disk_usage(self.path.parent).free
        return 0

    def fill(self) -> None:
        """Grow to full size, if that leaves as much free again."""
        if self._size() < SIZE and self.free_bytes() >= 2 * SIZE:
            self._grow_to(SIZE)

    def release(self, amount: int) -> None:
        """Give this many bytes back to the disk."""
        with suppress(OSError):
            os.truncate(self.path, max(self._size() - amount, 0))

    @contextmanager
    def lend(self) -> Iterator[None]:
        """Release everything for the length of a block, then take back what there is room for."""
        before = self._size()
        self.release(before)
        try:
            yield
        finally:
            self._grow_to(min(before, self.free_bytes()))

    def _size(self) -> int:
        """Return the bytes that it holds now."""
        with suppress(OSError):
            return self.path.stat().st_size
        return 0

    def _grow_to(self, size: int) -> None:
        """Take up this many bytes, if the disk has them."""
        with suppress(OSError), self.path.open("ab") as stream:
            system.allocate(stream.fileno(), size)
