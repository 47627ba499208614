"""Give each series of a file its label, from its keys and the name of its y column."""

from __future__ import annotations

import numpy as np
import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.columns import keys
from bulkfit.ingest.columns.selection import ColumnSelection
from bulkfit.ingest.naming import make_unique
from bulkfit.ingest.table import quote_text
from bulkfit.ingest.values.cells import escape_surrogates, normalize_name
from bulkfit.spec import ReadOptions

_Y_NAME_CHARACTERS = limits.KEY_BYTES // 8  # a y column's name is cut to this length in a label

_NULL_TEXT = pl.Series([None], dtype=pl.String)


class SeriesLabeller:
    """Makes the labels of a file's series, for any range of their numbers.

    Series are numbered by key, and within a key by y column. In the rows layout each row of the
    table is a series.
    """

    def __init__(
        self,
        selection: ColumnSelection,
        options: ReadOptions,
        key_columns: list[pl.Series],
        places: pl.Series,
    ) -> None:
        """Prepare the labels, and raise InputError if a database could not hold one of them.

        `key_columns` has the cleaned and checked keys, with a row for each distinct key, or in the
        rows layout for each row. `places` has the line or row in which each first appears.
        """
        self._key_columns = key_columns
        self._places = places
        self._y_names: pl.Series | None = None  # None unless labels include the y names
        self._row_labels: pl.Series | None = None  # None except in the rows layout
        is_label_the_key = len(key_columns) == 1
        if options.layout == "rows":
            self._row_labels = keys.join_labels(key_columns)
            if not self._row_labels.is_unique().all():
                self._row_labels = pl.Series(make_unique(self._row_labels))
                is_label_the_key = False
        elif not key_columns or len(selection.ys) > 1 or options.layout == "columns":
            names = name_y_columns(selection, options)
            _check_y_names(selection, names)
            _check_label_lengths(selection, names, key_columns, places)
            self._y_names = pl.Series(names, dtype=pl.String)
            is_label_the_key = False
        self._needs_key_list = bool(selection.by) and not is_label_the_key

    def label_series(self, first: int, count: int) -> pl.DataFrame:
        """Return a row for each of `count` series, starting with the one numbered `first`.

        `series` is its label, and `place` the line or row in which it first appears. `keys` is a
        JSON array of its keys, or null if it has none or its label is simply its one key.
        """
        series_per_key = 1 if self._y_names is None else len(self._y_names)
        key_numbers, y_numbers = np.divmod(np.arange(first, first + count), series_per_key)
        key_columns = [cells[key_numbers] for cells in self._key_columns]
        if self._row_labels is not None:
            labels = self._row_labels[key_numbers]
        elif self._y_names is not None:
            labels = keys.join_labels([*key_columns, self._y_names[y_numbers]])
        else:
            labels = keys.join_labels(key_columns)
        if self._needs_key_list:
            key_lists = _encode_json_arrays(key_columns)
        else:
            key_lists = _NULL_TEXT.new_from_index(0, count)
        places = self._places[key_numbers]
        return pl.DataFrame({"series": labels, "keys": key_lists, "place": places})


def name_y_columns(selection: ColumnSelection, options: ReadOptions) -> list[str]:
    """Return the name that each y column has in labels: distinct, and cut if it is long.

    With --combine a name is written as in --y, so that the label is the same in every file.
    """
    requested_by_normalized = (
        {normalize_name(name): name for name in options.y} if options.combine else {}
    )
    names = []
    for index in selection.ys:
        name = selection.column_names[index]
        if name not in options.y:
            name = requested_by_normalized.get(normalize_name(name), name)
        names.append(escape_surrogates(name)[:_Y_NAME_CHARACTERS])
    return make_unique(names)


def _encode_json_arrays(columns: list[pl.Series]) -> pl.Series:
    """Encode each row of these columns as a JSON array."""
    # polars encodes only structs, so the array is cut out of an object.
    objects = pl.select(keys=pl.concat_list(columns)).to_struct().struct.json_encode()
    return objects.str.strip_prefix('{"keys":').str.strip_suffix("}")


def _check_y_names(selection: ColumnSelection, names: list[str]) -> None:
    """Refuse a y column whose name holds a NUL character, which PostgreSQL cannot store."""
    for index, name in zip(selection.ys, names, strict=True):
        if "\0" in name:
            raise InputError(
                f"the name of column {index + 1}, {quote_text(name)}, "
                "holds a NUL character: remove it"
            )


def _check_label_lengths(
    selection: ColumnSelection, names: list[str], key_columns: list[pl.Series], places: pl.Series
) -> None:
    """Refuse a key that, joined to the name of a y column, is too long for PostgreSQL to index.

    Keys and names have limits of their own, but the joined label may still pass its limit.
    """
    if not key_columns:
        return
    name_bytes = [len(name.encode()) + name.count("/") + name.count("\\") for name in names]
    longest = name_bytes.index(max(name_bytes))
    # Escaping at most doubles a key, and a slash follows it. This bound spares building the labels.
    key_bytes = sum(2 * int(cells.str.len_bytes().to_numpy().max()) + 1 for cells in key_columns)
    if key_bytes + name_bytes[longest] <= limits.LABEL_BYTES:
        return
    labels = keys.join_labels([*key_columns, pl.Series([names[longest]])])
    too_long = (labels.str.len_bytes() > limits.LABEL_BYTES).arg_true()
    if len(too_long):
        row = too_long[0]
        key_sizes = [len(cells[row].encode()) for cells in key_columns]
        longest_key = key_sizes.index(max(key_sizes))
        raise InputError(
            f"line or row {places[row]}, "
            f"column {quote_text(selection.column_names[selection.by[longest_key]])}: "
            f"{quote_text(key_columns[longest_key][row])} "
            f"and the name of column {selection.ys[longest] + 1}, "
            f"{quote_text(names[longest])}, make a label longer than the limit of "
            f"{limits.LABEL_BYTES:,} bytes: shorten the key or the name"
        )
