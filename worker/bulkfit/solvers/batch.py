"""`Batch`, the solvers' input: many series of different lengths, end to end in flat arrays."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bulkfit import system
from bulkfit.solvers.layout import REWEIGHT, UNWEIGHTED, WEIGHT, BatchView

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

BLOCK_ROWS = 1 << 20  # the most rows to copy at a time, where memory must stay bounded


@dataclass(frozen=True)
class Batch:
    """The points of many series. Series i is ``y[offsets[i]:offsets[i + 1]]``.

    A row is usable if its x, y and w are finite and its weight is not zero. Fits ignore other rows.
    """

    x: Floats
    y: Floats
    offsets: Indices
    w: Floats | None = None  # a weight or a sigma for each row
    weighting: int = UNWEIGHTED  # which of them `w` holds; see `layout`
    shared_x: bool = False  # whether x has the length of one series, and serves them all
    mapping: mmap.mmap | None = None  # the read-only mapped file that holds the arrays, if any

    def __len__(self) -> int:
        """Return the number of series."""
        return len(self.offsets) - 1

    def iter_blocks(self, series: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield the x, y and w of one series' usable rows, a block of rows at a time.

        Without weights, w is all ones.
        """
        start, end = self.offsets[series : series + 2]
        for first in range(start, end, BLOCK_ROWS):
            last = min(first + BLOCK_ROWS, end)
            x = self.x[first - start : last - start] if self.shared_x else self.x[first:last]
            y = self.y[first:last]
            w = np.ones(len(y)) if self.w is None else self.w[first:last]
            usable = np.isfinite(x) & np.isfinite(y) & np.isfinite(w)
            if self.weighting in (WEIGHT, REWEIGHT):
                usable &= w != 0
            yield x[usable], y[usable], w[usable]
            self.release_pages()

    def to_view(self, through: tuple[float, float] | None = None) -> BatchView:
        """Return the batch as a kernel takes it, with the point that the fits must pass through."""
        w = self.y if self.w is None else self.w  # without weights, any address will do
        anchor = through or (math.nan, math.nan)
        return BatchView(
            self.x,
            self.y,
            w,
            self.offsets,
            self.shared_x,
            self.weighting,
            *anchor,
            *self._describe_mapping(),
        )

    def _describe_mapping(self) -> tuple[int, int, int]:
        """Return the address of madvise and the mapping's address and length, or three zeros."""
        if self.mapping is None or (madvise := system.madvise_address()) is None:
            return 0, 0, 0
        return madvise, np.frombuffer(self.mapping, np.uint8).ctypes.data, len(self.mapping)

    def expand_x(self) -> Floats:
        """Return an x for each row, repeating a shared x for every series."""
        return np.tile(self.x, len(self)) if self.shared_x else self.x

    def series_of_rows(self) -> Indices:
        """Return the index of the series to which each row belongs."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def find_usable_rows(self) -> NDArray[np.bool_]:
        """Return a mask of the usable rows."""
        usable = np.isfinite(self.expand_x()) & np.isfinite(self.y)
        return usable if self.w is None else usable & np.isfinite(self.w) & (self.w != 0)

    def release_pages(self) -> None:
        """Give the pages of the mapped file back to the system. They are read again when needed."""
        if self.mapping is not None:
            system.release_pages(self.mapping)
