"""Number the labels of series from 0, in the order in which they first appear."""

from __future__ import annotations

import numpy as np
import polars as pl

_EMPTY = -1  # in a slot of the hash table, and as the number of an unknown label
_SLOTS_PER_LABEL = 4


class Numbering:
    """Gives each distinct label a number, which it keeps from one block of labels to the next.

    A label is known only by its fingerprint, which is two 64-bit hashes, `high` and `low`. The
    fingerprints are kept in a hash table with linear probing, and numpy probes it for a whole
    block at a time. On three million shuffled rows of 200,000 keys, this takes a fifth of the time
    of polars' categoricals, and a sixth of that of its joins.
    """

    def __init__(self) -> None:
        self._count = 0
        self._fingerprints = np.zeros((1, 2), np.uint64)  # by label number, with spare rows
        self._slots = np.full(16, _EMPTY, np.int32)  # label numbers; 2^k slots

    def __len__(self) -> int:
        """Return the number of distinct labels so far."""
        return self._count

    def assign_numbers(self, labels: pl.Series) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of each label, and the rows in which new labels first appear."""
        high, low = labels.hash(1).to_numpy(), labels.hash(2).to_numpy()
        numbers = self._look_up(high, low)
        unknown_rows = np.flatnonzero(numbers < 0)
        if not len(unknown_rows):
            return numbers, unknown_rows
        new_rows = unknown_rows[_find_first_rows(high[unknown_rows], low[unknown_rows])]
        self._add(np.column_stack([high[new_rows], low[new_rows]]))
        numbers[unknown_rows] = self._look_up(high[unknown_rows], low[unknown_rows])
        return numbers, new_rows

    def _find_first_slots(self, high: np.ndarray) -> np.ndarray:
        """Return the slot at which each probe starts, which is the top bits of the hash."""
        slot_bits = len(self._slots).bit_length() - 1
        slots: np.ndarray = high >> np.uint64(64 - slot_bits)
        return slots.view(np.int64)

    def _look_up(self, high: np.ndarray, low: np.ndarray) -> np.ndarray:
        """Return the number of each fingerprint, or _EMPTY if it is not in the table."""
        slots = self._find_first_slots(high)
        numbers: np.ndarray = self._slots.take(slots)
        candidates = numbers
        rows = None  # the rows that are still being probed; None means all rows
        while True:
            stored = self._fingerprints.take(candidates, axis=0)
            collisions = np.flatnonzero(
                ((stored[:, 0] != high) | (stored[:, 1] != low)) & (candidates >= 0)
            )
            if not len(collisions):
                return numbers
            rows = collisions if rows is None else rows[collisions]
            high, low, slots = high[collisions], low[collisions], slots[collisions] + 1
            candidates = self._slots.take(slots, mode="wrap")
            numbers[rows] = candidates

    def _add(self, fingerprints: np.ndarray) -> None:
        """Give the next numbers to new, distinct fingerprints, growing the table if need be."""
        first = self._count
        self._count += len(fingerprints)
        if self._count > len(self._fingerprints):
            capacity = 1 << self._count.bit_length()
            grown = np.zeros((capacity, 2), np.uint64)
            grown[:first] = self._fingerprints[:first]
            self._fingerprints = grown
            self._slots = np.full(_SLOTS_PER_LABEL * capacity, _EMPTY, np.int32)
            self._insert(np.arange(first, dtype=np.int32))
        self._fingerprints[first : self._count] = fingerprints
        self._insert(np.arange(first, self._count, dtype=np.int32))

    def _insert(self, numbers: np.ndarray) -> None:
        """Put each of these numbers into the first free slot for its fingerprint."""
        slots = self._find_first_slots(self._fingerprints[numbers, 0])
        while len(numbers):
            is_free = self._slots[slots] < 0
            self._slots[slots[is_free]] = numbers[is_free]  # if numbers share a slot, one wins
            is_left = self._slots[slots] != numbers
            numbers, slots = numbers[is_left], (slots[is_left] + 1) % len(self._slots)


def _find_first_rows(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """Return the rows in which a fingerprint first appears, in half the time of `arg_unique`.

    Each round hashes the rows into a table in which the earliest row wins its slot. That settles
    all rows with the winner's fingerprint, and the others go on to the next round.
    """
    rows = np.arange(len(high))
    is_first = np.zeros(len(high), bool)
    while len(rows):
        table_size = 2 << len(rows).bit_length()
        positions = np.arange(len(rows), dtype=np.int32)
        slots = (low & np.uint64(table_size - 1)).view(np.int64)
        table = np.empty(table_size, np.int32)
        table[slots[::-1]] = positions[::-1]  # the last write stays, and that is the earliest row
        winners = table.take(slots)
        is_first[rows[winners == positions]] = True
        unsettled = np.flatnonzero((high.take(winners) != high) | (low.take(winners) != low))
        rows, high, low = rows[unsettled], high[unsettled], low[unsettled]
    return np.flatnonzero(is_first)
