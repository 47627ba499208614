"""Number the series of a file in the order in which they first appear, and label them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import reduce

import numpy as np
import polars as pl

from bulkfit.ingest import limits
from bulkfit.ingest.numbering import Numbering
from bulkfit.ingest.table import PLACE, Table, shown
from bulkfit.ingest.values import durations
from bulkfit.ingest.values.cells import TOTAL

_GLANCE = 200  # rows
_TOTAL = rf"(?i)^{TOTAL}:?$| (?:sub)?total$"
_is_total = re.compile(_TOTAL).search
_is_plain = re.compile("[!-~](?:[ -~]*[!-~])?").fullmatch
# Spaces that look like the plain one, and marks that cannot be seen.
_LOOKALIKES = dict.fromkeys(
    [*"\u00a0\u202f\u205f\u3000", *map(chr, range(0x2000, 0x200B))], " "
) | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff", "")


def _column(table: Table, block: pl.DataFrame, index: int) -> pl.Series:
    cells = block[str(index)]
    if cells.dtype == pl.Duration:
        return durations.spelled(cells)
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        raise table.refusal(block, 0, index, "cannot be a key: choose a column of text or numbers")
    return cells


def _few_plain(cells: pl.Series) -> list[str]:
    """The texts, if they are few and all trimmed, printable ASCII, which needs no cleaning.

    Each call of polars' `str` takes as long as Python needs for a few hundred texts.
    """
    texts = cells.to_list() if len(cells) <= _GLANCE else []
    return texts if all(it and _is_plain(it) for it in texts) else []


def cleaned(table: Table, block: pl.DataFrame, by: Sequence[int]) -> list[pl.Series]:
    """The keys in a block as text: trimmed, in Unicode's NFC, and empty where they are null."""
    parts = []
    for index in by:
        cells = _column(table, block, index).cast(pl.String)
        if not _few_plain(cells):
            cells = (cells.fill_null("") if cells.has_nulls() else cells).str.strip_chars()
            cells = cells if _is_ascii(cells) else cells.str.normalize("NFC")
        parts.append(cells)
    return parts


def _is_ascii(cells: pl.Series) -> bool:
    return bool(cells.str.len_bytes().sum() == cells.str.len_chars().sum())


def label(parts: Sequence[pl.Series]) -> pl.Series:
    """One key is its own label. Several are joined by slashes, their own slashes being escaped."""
    if len(parts) == 1:
        return parts[0]
    first, *others = (part.str.replace_many({"\\": "\\\\", "/": "\\/"}) for part in parts)
    for part in others:
        first = first + "/" + part
    return first


def identity(labels: pl.Series) -> pl.Series:
    """What the labels of one series have in common, in whichever block, split or file."""
    if _few_plain(labels) or _is_ascii(labels):
        return labels
    return labels.str.replace_many(_LOOKALIKES).str.strip_chars()


def check(table: Table, block: pl.DataFrame, by: Sequence[int], parts: Sequence[pl.Series]) -> None:
    """Refuse the keys that a database could not hold, and point out one that may be a total."""
    labels, texts = label(parts), list(map(_few_plain, parts))
    are_short = all(texts) and max(map(len, labels.to_list())) <= limits.KEY_BYTES
    if are_short and not any(_is_total(it) for part in texts for it in part):
        return
    if (long := labels.str.len_bytes() > limits.KEY_BYTES).any():
        fault = f"makes a key longer than the limit of {limits.KEY_BYTES:,} bytes: check --by"
        raise table.refusal(block, long.arg_true()[0], by[0], fault)
    for index, part in zip(by, parts, strict=True):
        if (nul := part.str.contains("\0", literal=True)).any():
            raise table.refusal(block, nul.arg_true()[0], index, "holds a NUL character: remove it")
        if (is_total := part.str.contains(_TOTAL)).any():
            key = shown(part.filter(is_total)[0])
            table.note(f"The key {key} was fitted as a series: check that it is not one of totals.")


class KeyNumbers:
    """Gives each distinct key the next number."""

    def __init__(self, table: Table, by: Sequence[int]) -> None:
        self._table, self._by = table, by
        self._numbering = Numbering()
        self.found: list[list[pl.Series]] = []  # the parts of the new keys, block by block
        self.places: list[pl.Series] = []  # where they first appear

    def of(self, block: pl.DataFrame) -> np.ndarray:
        """The number of each row's key."""
        # Rows of one series mostly stand together, and then one look-up serves them all.
        raw = [_column(self._table, block, index) for index in self._by]
        together = all(len(it) > _GLANCE > 2 * len(it[:_GLANCE].rle()) for it in raw)
        heads = _run_starts(raw) if together else None
        runs = pl.DataFrame([it if heads is None else it[heads] for it in (*raw, block[PLACE])])

        parts = cleaned(self._table, runs, self._by)
        numbers, new = self._numbering.number(identity(label(parts)))
        if len(new):
            # Adding "" copies the text, which would otherwise keep its whole block in memory.
            self.found.append([part[new] + "" for part in parts])
            self.places.append(runs[PLACE][new])
            check(self._table, pl.DataFrame([it[new] for it in runs]), self._by, self.found[-1])
        return numbers if heads is None else np.repeat(numbers, np.diff(heads, append=len(block)))


def _run_starts(columns: Sequence[pl.Series]) -> np.ndarray:
    """The rows in which any column changes, and the first."""
    lengths = (cells.rle().struct.unnest()["len"].to_numpy().astype(np.int64) for cells in columns)
    return reduce(np.union1d, (run.cumsum() - run for run in lengths))
