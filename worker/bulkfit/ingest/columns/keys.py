"""Number the series of a file in the order in which they first appear, and label them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
import polars as pl

from bulkfit.ingest import limits
from bulkfit.ingest.table import PLACE, Table

_GLANCE = 200  # rows


def _column(table: Table, block: pl.DataFrame, index: int) -> pl.Series:
    cells = block[str(index)]
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Duration):
        raise table.refusal(block, 0, index, "cannot be a key: choose a column of text or numbers")
    return cells


def cleaned(table: Table, block: pl.DataFrame, by: Sequence[int]) -> list[pl.Series]:
    """The keys in a block as text: trimmed, in Unicode's NFC, and empty where they are null."""
    parts = []
    for index in by:
        cells = _column(table, block, index).cast(pl.String)
        cells = (cells.fill_null("") if cells.has_nulls() else cells).str.strip_chars()
        if cells.str.len_bytes().sum() != cells.str.len_chars().sum():
            cells = cells.str.normalize("NFC")
        parts.append(cells)
    return parts


def label(parts: Sequence[pl.Series]) -> pl.Series:
    """One key is its own label. Several are joined by slashes, their own slashes being escaped."""
    if len(parts) == 1:
        return parts[0]
    first, *others = (part.str.replace_many({"\\": "\\\\", "/": "\\/"}) for part in parts)
    for part in others:
        first = first + "/" + part
    return first


def check(table: Table, block: pl.DataFrame, by: Sequence[int], parts: Sequence[pl.Series]) -> None:
    """Refuse the keys that a database could not hold."""
    if (long := label(parts).str.len_bytes() > limits.KEY_BYTES).any():
        fault = f"makes a key longer than the limit of {limits.KEY_BYTES:,} bytes: check --by"
        raise table.refusal(block, long.arg_true()[0], by[0], fault)
    for index, part in zip(by, parts, strict=True):
        if (nul := part.str.contains("\0", literal=True)).any():
            raise table.refusal(block, nul.arg_true()[0], index, "holds a NUL character: remove it")


class KeyNumbers:
    """Gives each distinct key the next number."""

    def __init__(self, table: Table, by: Sequence[int]) -> None:
        self._table, self._by = table, by
        self._fingerprints = _Fingerprints()
        self.found: list[list[pl.Series]] = []  # the parts of the new keys, block by block

    def of(self, block: pl.DataFrame) -> np.ndarray:
        """The number of each row's key."""
        # Rows of one series mostly stand together, and then one look-up serves them all.
        raw = [_column(self._table, block, index) for index in self._by]
        together = all(2 * len(cells[:_GLANCE].rle()) < _GLANCE for cells in raw)
        heads = _run_starts(raw) if together else None
        runs = pl.DataFrame([it if heads is None else it[heads] for it in (*raw, block[PLACE])])

        parts = cleaned(self._table, runs, self._by)
        numbers, new = self._fingerprints.number(label(parts))
        if len(new):
            # Adding "" copies the text, which would otherwise keep its whole block in memory.
            self.found.append([part[new] + "" for part in parts])
            check(self._table, pl.DataFrame([it[new] for it in runs]), self._by, self.found[-1])
        return numbers if heads is None else np.repeat(numbers, np.diff(heads, append=len(block)))


def _run_starts(columns: Sequence[pl.Series]) -> np.ndarray:
    """The rows in which any column changes, and the first."""
    lengths = (cells.rle().struct.unnest()["len"].to_numpy().astype(np.int64) for cells in columns)
    return reduce(np.union1d, (run.cumsum() - run for run in lengths))


class _Fingerprints:
    """A hash table of 128-bit fingerprints, with open addressing, probed a whole block at a time.

    polars' categoricals do this job at several times the cost when rows are shuffled.
    """

    def __init__(self) -> None:
        self._prints = np.zeros((1, 2), np.uint64)
        self._count = 0
        self._slots = np.full(16, -1, np.int32)

    def number(self, labels: pl.Series) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's number, and the rows in which the new numbers first appear."""
        high, low = labels.hash(1).to_numpy(), labels.hash(2).to_numpy()
        numbers = self._find(high, low)
        absent = np.flatnonzero(numbers < 0)
        if not len(absent):
            return numbers, absent
        new = absent[labels[absent].arg_unique().to_numpy()]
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
