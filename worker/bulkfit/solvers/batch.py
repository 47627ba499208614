"""Many series of different lengths, end to end in flat arrays."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bulkfit import system
from bulkfit.solvers.layout import REWEIGHT, UNWEIGHTED, WEIGHT, Points

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

BLOCK = 1 << 20  # points


@dataclass(frozen=True)
class Batch:
    """Series i is ``y[offsets[i]:offsets[i + 1]]``. A row with a non-finite cell is dropped."""

    x: Floats
    y: Floats
    offsets: Indices
    w: Floats | None = None
    weighting: int = UNWEIGHTED
    shared_x: bool = False  # every series has all of x
    mapping: mmap.mmap | None = None  # a read-only file under the arrays, whose pages may go

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def blocks(self, series: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The x, y and third column of one series' usable rows, a bounded number at a time."""
        start, end = self.offsets[series : series + 2]
        for first in range(start, end, BLOCK):
            last = min(first + BLOCK, end)
            x = self.x[first - start : last - start] if self.shared_x else self.x[first:last]
            y = self.y[first:last]
            w = np.ones(len(y)) if self.w is None else self.w[first:last]
            usable = np.isfinite(x) & np.isfinite(y) & np.isfinite(w)
            if self.weighting in (WEIGHT, REWEIGHT):
                usable &= w != 0
            yield x[usable], y[usable], w[usable]
            self.evict()

    def for_kernel(self, through: tuple[float, float] | None = None) -> Points:
        w = self.y if self.w is None else self.w
        anchor = through or (math.nan, math.nan)
        return Points(
            self.x, self.y, w, self.offsets, self.shared_x, self.weighting, *anchor, *self._pages()
        )

    def _pages(self) -> tuple[int, int, int]:
        """The address of madvise, and the address and length of the mapping to call it on."""
        if self.mapping is None or (madvise := system.madvise_address()) is None:
            return 0, 0, 0
        return madvise, np.frombuffer(self.mapping, np.uint8).ctypes.data, len(self.mapping)

    def every_x(self) -> Floats:
        """One for each y."""
        return np.tile(self.x, len(self)) if self.shared_x else self.x

    def owners(self) -> Indices:
        """The series of each row."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def usable(self) -> NDArray[np.bool_]:
        usable = np.isfinite(self.every_x()) & np.isfinite(self.y)
        return usable if self.w is None else usable & np.isfinite(self.w) & (self.w != 0)

    def evict(self) -> None:
        if self.mapping is not None:
            system.release_pages(self.mapping)
