"""What each series of a file is called."""

from __future__ import annotations

import numpy as np
import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.columns import keys
from bulkfit.ingest.columns.selection import Selection
from bulkfit.ingest.naming import distinct
from bulkfit.ingest.table import shown
from bulkfit.ingest.values.cells import encodable, folded
from bulkfit.spec import ReadOptions

# The longest label that PostgreSQL can index without compressing it. A btree entry holds 2,704
# bytes, of which its header takes 8, the job's id 16 and the label's length 4. Whether a longer
# label fits depends on the server's method of compression, so none is accepted.
LABEL_BYTES = 2_676

_NO_TEXT = pl.Series([None], dtype=pl.String)


class Labels:
    """The label of each series and, where that is not simply its one key, its keys as JSON."""

    def __init__(
        self,
        chosen: Selection,
        read_options: ReadOptions,
        found: list[pl.Series],
        places: pl.Series,
    ) -> None:
        self._keys, self._places = found, places
        self._by = chosen.by
        self._ys = self._rows = None
        if read_options.layout == "rows":
            labels = keys.label(found)
            self._rows = labels if labels.is_unique().all() else pl.Series(distinct(labels))
            self._is_key = len(found) == 1 and self._rows is labels
            return
        if not found or len(chosen.ys) > 1 or read_options.layout == "columns":
            names = y_names(chosen, read_options)
            _check_y_names(chosen, names)
            _check_label_lengths(chosen, names, found, places)
            self._ys = pl.Series(names, dtype=pl.String)
        self._is_key = len(found) == 1 and self._ys is None

    def of(self, first: int, count: int) -> pl.DataFrame:
        """With `place`, the line or row in which the series first appears."""
        width = 1 if self._ys is None else len(self._ys)
        key, y = np.divmod(np.arange(first, first + count), width)
        parts = [part[key] for part in self._keys]
        if self._rows is not None:
            series = self._rows[key]
        else:
            series = keys.label(parts if self._ys is None else [*parts, self._ys[y]])
        if self._is_key or not self._by:
            listed = _NO_TEXT.new_from_index(0, count)
        else:
            listed = pl.select(keys=pl.concat_list(parts)).to_struct().struct.json_encode()
            listed = listed.str.strip_prefix('{"keys":').str.strip_suffix("}")
        return pl.DataFrame({"series": series, "keys": listed, "place": self._places[key]})


def y_names(chosen: Selection, read_options: ReadOptions) -> list[str]:
    """In files that are combined, a y keeps one name however each header spells it."""
    asked = {folded(name): name for name in read_options.y} if read_options.combine else {}
    names = [chosen.labels[index] for index in chosen.ys]
    names = [name if name in read_options.y else asked.get(folded(name), name) for name in names]
    return distinct(encodable(name)[: limits.KEY_BYTES // 8] for name in names)


def _check_y_names(selection: Selection, names: list[str]) -> None:
    """Refuse a y column whose name holds a NUL character, which PostgreSQL cannot store."""
    for index, name in zip(selection.ys, names, strict=True):
        if "\0" in name:
            raise InputError(
                f"the name of column {index + 1}, {shown(name)}, holds a NUL character: remove it"
            )


def _check_label_lengths(
    selection: Selection, names: list[str], key_columns: list[pl.Series], places: pl.Series
) -> None:
    """Refuse a key that, joined to the name of a y column, is too long for PostgreSQL to index.

    Keys and names have limits of their own, but escaping and joining them can pass LABEL_BYTES.
    """
    if not key_columns:
        return
    name_bytes = [len(name.encode()) + name.count("/") + name.count("\\") for name in names]
    longest = name_bytes.index(max(name_bytes))
    # Escaping at most doubles a key, and a slash follows it. This bound spares building the labels.
    key_bytes = sum(2 * int(cells.str.len_bytes().to_numpy().max()) + 1 for cells in key_columns)
    if key_bytes + name_bytes[longest] <= LABEL_BYTES:
        return
    labels = keys.label([*key_columns, pl.Series([names[longest]])])
    too_long = (labels.str.len_bytes() > LABEL_BYTES).arg_true()
    if len(too_long):
        row = too_long[0]
        key_sizes = [len(cells[row].encode()) for cells in key_columns]
        part = key_sizes.index(max(key_sizes))
        raise InputError(
            f"line or row {places[row]}, column {shown(selection.labels[selection.by[part]])}: "
            f"{shown(key_columns[part][row])} and the name of column {selection.ys[longest] + 1}, "
            f"{shown(names[longest])}, make a label longer than the limit of {LABEL_BYTES:,} "
            "bytes: shorten the key or the name"
        )
