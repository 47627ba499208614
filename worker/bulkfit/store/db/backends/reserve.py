"""A file that only takes up room, since deleting rows needs some before it gives any."""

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
    """Nothing here fails: without a reserve, a full disk is merely harder to get out of."""

    path: Path

    def room(self) -> int:
        """The bytes that are free beside it."""
        with suppress(OSError):
            return shutil.disk_usage(self.path.parent).free
        return 0

    def fill(self) -> None:
        if self._size() < SIZE and self.room() >= 2 * SIZE:
            self._grow_to(SIZE)

    def give(self, amount: int) -> None:
        with suppress(OSError):
            os.truncate(self.path, max(self._size() - amount, 0))

    @contextmanager
    def lent(self) -> Iterator[None]:
        before = self._size()
        self.give(before)
        try:
            yield
        finally:
            self._grow_to(min(before, self.room()))

    def _size(self) -> int:
        with suppress(OSError):
            return self.path.stat().st_size
        return 0

    def _grow_to(self, size: int) -> None:
        with suppress(OSError), self.path.open("ab") as stream:
            system.allocate(stream.fileno(), size)
