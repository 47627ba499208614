"""Clean and check the keys that the --by columns hold, and number them in order of appearance."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import reduce

import numpy as np
import polars as pl

from bulkfit.ingest import limits
from bulkfit.ingest.numbering import Numbering
from bulkfit.ingest.table import PLACE, Table, quote_text
from bulkfit.ingest.values import durations
from bulkfit.ingest.values.cells import TOTAL

_FEW_KEYS = 200  # up to this many keys, Python examines them faster than polars does
_SAMPLE_ROWS = 200  # this many first rows show whether a block is grouped by key
_TOTAL_KEY = rf"(?i)^{TOTAL}:?$| (?:sub)?total$"
_is_total = re.compile(_TOTAL_KEY).search
_is_trimmed_ascii = re.compile("[!-~](?:[ -~]*[!-~])?").fullmatch
# Unusual spaces become the plain space, and invisible characters are removed.
_LOOKALIKES = {
    **dict.fromkeys([*"\u00a0\u202f\u205f\u3000", *map(chr, range(0x2000, 0x200B))], " "),
    **dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff", ""),
}


def clean_keys(table: Table, block: pl.DataFrame, by: Sequence[int]) -> list[pl.Series]:
    """Return a block's key columns as text: trimmed, in Unicode's NFC, and empty for a null."""
    key_columns = []
    for index in by:
        cells = _read_key_column(table, block, index).cast(pl.String)
        if not _list_if_few_and_clean(cells):
            if cells.has_nulls():
                cells = cells.fill_null("")
            cells = cells.str.strip_chars()
            if not _is_ascii(cells):
                cells = cells.str.normalize("NFC")
        key_columns.append(cells)
    return key_columns


def join_labels(parts: Sequence[pl.Series]) -> pl.Series:
    """Join columns of text into labels, such as north/7/volts.

    A single part is its own label. Where there are several, each has its own slashes and
    backslashes escaped by a backslash.
    """
    if len(parts) == 1:
        return parts[0]
    labels, *others = (part.str.replace_many({"\\": "\\\\", "/": "\\/"}) for part in parts)
    for part in others:
        labels = labels + "/" + part
    return labels


def normalize_labels(labels: pl.Series) -> pl.Series:
    """Return labels in a form for comparing, without unusual spaces and invisible characters.

    Labels that are equal in this form are one series, whichever block, split or file they are in.
    """
    if _list_if_few_and_clean(labels) or _is_ascii(labels):
        return labels
    return labels.str.replace_many(_LOOKALIKES).str.strip_chars()


def check_keys(
    table: Table, block: pl.DataFrame, by: Sequence[int], key_columns: Sequence[pl.Series]
) -> None:
    """Refuse keys that a database could not hold, and add a note if a key may mark a total.

    `key_columns` are the block's cleaned `by` columns.
    """
    labels = join_labels(key_columns)
    key_lists = [_list_if_few_and_clean(cells) for cells in key_columns]
    are_short_ascii = all(key_lists) and max(map(len, labels.to_list())) <= limits.KEY_BYTES
    if are_short_ascii and not any(_is_total(key) for keys in key_lists for key in keys):
        return
    if (is_too_long := labels.str.len_bytes() > limits.KEY_BYTES).any():
        fault = f"makes a key longer than the limit of {limits.KEY_BYTES:,} bytes: check --by"
        raise table.make_refusal(block, is_too_long.arg_true()[0], by[0], fault)
    for index, cells in zip(by, key_columns, strict=True):
        if (has_nul := cells.str.contains("\0", literal=True)).any():
            fault = "holds a NUL character: remove it"
            raise table.make_refusal(block, has_nul.arg_true()[0], index, fault)
        if (is_total := cells.str.contains(_TOTAL_KEY)).any():
            key = quote_text(cells.filter(is_total)[0])
            table.add_note(
                f"The key {key} was fitted as a series: check that it is not one of totals."
            )


class KeyNumbering:
    """Numbers the distinct keys of a table from 0, in the order in which they first appear."""

    def __init__(self, table: Table, by: Sequence[int]) -> None:
        """Prepare to number the keys in the columns whose indices are `by`."""
        self._table = table
        self._by = by
        self._numbering = Numbering()
        # Each of these lists has an entry for each block that brought new keys.
        self.new_keys: list[list[pl.Series]] = []  # the new keys, as cleaned columns
        self.first_places: list[pl.Series] = []  # the line or row in which each first appears

    def number_rows(self, block: pl.DataFrame) -> np.ndarray:
        """Return the number of each row's key. Keys that are new are checked and recorded."""
        raw_keys = [_read_key_column(self._table, block, index) for index in self._by]
        columns = [*raw_keys, block[PLACE]]
        # The rows of a series are usually adjacent, and then one look-up serves them all.
        if all(map(_has_long_runs, raw_keys)):
            starts = _find_run_starts(raw_keys)
            numbers = self._look_up(pl.DataFrame([cells[starts] for cells in columns]))
            return np.repeat(numbers, np.diff(starts, append=len(block)))
        return self._look_up(pl.DataFrame(columns))

    def _look_up(self, rows: pl.DataFrame) -> np.ndarray:
        """Return the key numbers of rows that have only the key columns and PLACE."""
        key_columns = clean_keys(self._table, rows, self._by)
        numbers, new_rows = self._numbering.assign_numbers(
            normalize_labels(join_labels(key_columns))
        )
        if len(new_rows):
            # Adding "" copies the text, which would otherwise keep its whole block in memory.
            new_keys = [cells[new_rows] + "" for cells in key_columns]
            self.new_keys.append(new_keys)
            self.first_places.append(rows[PLACE][new_rows])
            first_rows = pl.DataFrame([cells[new_rows] for cells in rows])
            check_keys(self._table, first_rows, self._by, new_keys)
        return numbers


def _read_key_column(table: Table, block: pl.DataFrame, index: int) -> pl.Series:
    """Return a key column in a type that can be cast to text, or refuse the file."""
    cells = block[str(index)]
    if cells.dtype == pl.Duration:
        return durations.format_durations(cells)
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        raise table.make_refusal(
            block, 0, index, "cannot be a key: choose a column of text or numbers"
        )
    return cells


def _list_if_few_and_clean(cells: pl.Series) -> list[str]:
    """Return the cells if they are few and all trimmed, printable ASCII. Else return [].

    Such keys need no cleaning. This saves time on small files, because each call of polars' string
    functions takes as long as Python needs for a few hundred keys.
    """
    texts = cells.to_list() if len(cells) <= _FEW_KEYS else []
    return texts if all(text and _is_trimmed_ascii(text) for text in texts) else []


def _is_ascii(cells: pl.Series) -> bool:
    """Return whether a column of text holds only ASCII."""
    return bool(cells.str.len_bytes().sum() == cells.str.len_chars().sum())


def _has_long_runs(cells: pl.Series) -> bool:
    """Return whether a column is long, and its first runs of equal cells average over two rows."""
    return len(cells) > _SAMPLE_ROWS and 2 * len(cells[:_SAMPLE_ROWS].rle()) < _SAMPLE_ROWS


def _find_run_starts(columns: Sequence[pl.Series]) -> np.ndarray:
    """Return the first row, and each row in which any column differs from the row above."""
    starts = []
    for cells in columns:
        lengths = cells.rle().struct.unnest()["len"].to_numpy().astype(np.int64)
        starts.append(lengths.cumsum() - lengths)
    return reduce(np.union1d, starts)
