"""Give each distinct label the next number."""

from __future__ import annotations

import numpy as np
import polars as pl


class Numbering:
    """A hash table of 128-bit fingerprints, with open addressing, probed a whole block at a time.

    On three million shuffled rows of 200,000 keys it takes a fifth of the time of polars'
    categoricals, and a sixth of that of its joins.
    """

    def __init__(self) -> None:
        self._prints = np.zeros((1, 2), np.uint64)
        self._count = 0
        self._slots = np.full(16, -1, np.int32)

    def __len__(self) -> int:
        return self._count

    def number(self, labels: pl.Series) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's number, and the rows in which the new numbers first appear."""
        high, low = labels.hash(1).to_numpy(), labels.hash(2).to_numpy()
        numbers = self._find(high, low)
        absent = np.flatnonzero(numbers < 0)
        if not len(absent):
            return numbers, absent
        new = absent[_firsts(high[absent], low[absent])]
        self._add(np.column_stack([high[new], low[new]]))
        numbers[absent] = self._find(high[absent], low[absent])
        return numbers, new

    def _home(self, high: np.ndarray) -> np.ndarray:
        slots: np.ndarray = high >> np.uint64(65 - len(self._slots).bit_length())
        return slots.view(np.int64)

    def _find(self, high: np.ndarray, low: np.ndarray) -> np.ndarray:
        slots = self._home(high)
        result: np.ndarray = self._slots.take(slots)
        numbers = result
        rows = None
        while True:
            prints = self._prints.take(numbers, axis=0)
            other = np.flatnonzero(
                ((prints[:, 0] != high) | (prints[:, 1] != low)) & (numbers >= 0)
            )
            if not len(other):
                return result
            rows = other if rows is None else rows[other]
            high, low, slots = high[other], low[other], slots[other] + 1
            result[rows] = numbers = self._slots.take(slots, mode="wrap")

    def _add(self, prints: np.ndarray) -> None:
        first, self._count = self._count, self._count + len(prints)
        if self._count > len(self._prints):
            room = 1 << self._count.bit_length()
            grown = np.zeros((room, 2), np.uint64)
            grown[:first] = self._prints[:first]
            self._prints, self._slots = grown, np.full(4 * room, -1, np.int32)
            self._place(np.arange(first, dtype=np.int32))
        self._prints[first : self._count] = prints
        self._place(np.arange(first, self._count, dtype=np.int32))

    def _place(self, numbers: np.ndarray) -> None:
        slots = self._home(self._prints[numbers, 0])
        while len(numbers):
            free = self._slots[slots] < 0
            self._slots[slots[free]] = numbers[free]  # of rivals for one slot, one wins
            lost = self._slots[slots] != numbers
            numbers, slots = numbers[lost], (slots[lost] + 1) % len(self._slots)


def _firsts(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """The rows in which a fingerprint first appears, in half the time of polars' `arg_unique`."""
    rows, is_first = np.arange(len(high)), np.zeros(len(high), bool)
    while len(rows):
        size, places = 2 << len(rows).bit_length(), np.arange(len(rows), dtype=np.int32)
        slots, table = (low & np.uint64(size - 1)).view(np.int64), np.empty(size, np.int32)
        table[slots[::-1]] = places[::-1]  # the last write stands, which is the first row's
        winners = table.take(slots)
        is_first[rows[winners == places]] = True
        others = np.flatnonzero((high.take(winners) != high) | (low.take(winners) != low))
        rows, high, low = rows[others], high[others], low[others]
    return np.flatnonzero(is_first)
