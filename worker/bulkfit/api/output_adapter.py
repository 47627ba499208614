"""Return the results of `fit_table` in the form in which its data came.

Internally, results are polars frames and every key is text. This module converts them to pandas if
the data was pandas, gives key columns their original types, and gives residuals the original index.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from bulkfit.ingest import series
from bulkfit.ingest.columns import keys
from bulkfit.ingest.columns.selection import select_columns
from bulkfit.ingest.structure.row_cells import UNNAMED_INDEX
from bulkfit.ingest.table import PLACE, File, Table
from bulkfit.results.evaluate.residuals import ROW_NUMBER_COLUMN
from bulkfit.results.query.result_set import ResultSet

# The formats whose columns have types. A data frame is read as "arrow".
_TYPED_FORMATS = ("parquet", "arrow", "netcdf", "zarr")


@dataclass(frozen=True)
class OutputAdapter:
    """Converts the results of one call of `fit_table`.

    A `column` here is a position in the polars frame that was fitted. When that was made from a
    pandas frame, its first columns may be the levels of the pandas index.
    """

    result_set: ResultSet
    is_pandas: bool  # whether all the data was pandas
    pandas_frame: Any  # the user's frame, if the data was a single pandas frame; else None

    @classmethod
    def for_data(cls, result_set: ResultSet, items: Sequence[Any]) -> OutputAdapter:
        """Build the adapter for the frames and paths that the user passed."""
        is_pandas = all(hasattr(item, "iloc") for item in items)
        # While this shallow copy exists, pandas copies the data before the user can change it.
        pandas_frame = items[0].copy(deep=False) if is_pandas and len(items) == 1 else None
        return cls(result_set, is_pandas, pandas_frame)

    @property
    def is_one_frame(self) -> bool:
        """Whether the data was a single data frame."""
        return self._frame is not None

    def convert(self, rows: pl.DataFrame, key_names: Sequence[str]) -> Any:
        """Return rows in the user's library, with their key columns in the original types."""
        pandas_columns = {}
        for name, lookup in zip(key_names, self._key_lookups, strict=False):
            if name not in rows or lookup is None:
                continue
            texts = keys.normalize_labels(rows[name]).to_frame("text")
            matches = texts.join(lookup, "text", "left", maintain_order="left")
            if self.pandas_frame is None:
                rows = rows.with_columns(matches["value"].alias(name))
            else:
                # Values taken from the user's own column keep types that polars does not have.
                positions = (matches[PLACE] - 1).fill_null(-1).to_numpy()
                values = self._get_pandas_column(lookup["column"][0]).array
                pandas_columns[name] = values.take(positions, allow_fill=True)
        return rows.to_pandas().assign(**pandas_columns) if self.is_pandas else rows

    def convert_residuals(self, rows: pl.DataFrame) -> Any:
        """Return the user's one frame with its residuals, keeping its other columns and its index.

        `rows` are the residuals, with the 1-based number of each input row in the column ROW.
        """
        assert self._frame is not None
        options = self.result_set.spec.read_options
        selection = select_columns(
            series.open_source(File("", b"", frame=self._frame), options), options
        )
        positions, rows = rows[ROW_NUMBER_COLUMN] - 1, rows.drop(ROW_NUMBER_COLUMN)
        kept = [column for column, label in enumerate(selection.column_names) if label in rows]
        added = rows[:, len(kept) :]
        # With several y or a wide layout, the residuals take the place of each y column.
        is_wide = options.layout != "long" or len(selection.ys) > 1
        replaced = {
            column: rows[selection.column_names[column]]
            for column in kept
            if is_wide and column in selection.ys
        }
        if self.pandas_frame is not None:
            return self._build_pandas_residuals(positions, kept, replaced, added)
        frame = self._frame if len(positions) == len(self._frame) else self._frame[positions]
        columns = [
            replaced[column].alias(frame.columns[column])
            if column in replaced
            else frame[:, column]
            for column in kept
        ]
        return pl.DataFrame([*columns, *added])

    def _build_pandas_residuals(
        self,
        positions: pl.Series,
        kept: list[int],
        replaced: dict[int, pl.Series],
        added: pl.DataFrame,
    ) -> Any:
        """Take these rows and `kept` columns of the pandas frame, then replace and add columns."""
        frame, levels = self.pandas_frame.iloc[positions.to_numpy()], self._index_levels
        kept = [column for column in kept if 0 <= column - levels < frame.shape[1]]
        arrays = [
            replaced[column].to_numpy()
            if column in replaced
            else frame.iloc[:, column - levels].array
            for column in kept
        ]
        # The columns are numbered at first, since their names may repeat.
        result = sys.modules["pandas"].DataFrame(dict(enumerate(arrays)), frame.index)
        result.columns = frame.columns[[column - levels for column in kept]]
        return result.assign(**{column.name: column.to_numpy() for column in added})

    @cached_property
    def _frame(self) -> pl.DataFrame | None:
        """The polars frame that was fitted, if the data was a single data frame."""
        provider = self.result_set.provider
        if provider.status().files != 1:
            return None
        _, file, _ = next(provider.files())
        return file.frame

    @cached_property
    def _key_lookups(self) -> list[pl.DataFrame | None]:
        """For each key column, a table from its keys' text to their original values.

        It is None for a column that stays text: one that was plain text, or whose type differs
        between files. The list is empty if any file is of a format without types.
        """
        provider = self.result_set.provider
        if not provider.roles.by:
            return []
        parts_by_key: list[list[pl.DataFrame]] = [[] for _ in provider.roles.by]
        for _, file, options in provider.files():
            table = series.open_source(file, options)
            if table.guesses["input-format"] not in _TYPED_FORMATS:
                return []
            for parts, column in zip(parts_by_key, select_columns(table, options).by, strict=False):
                if file.frame is None or not self._is_plain_text(file.frame, column):
                    parts.extend(_read_distinct_keys(file, table, column))
        return [
            pl.concat(parts).unique("text", keep="first")
            if len({part.schema["value"] for part in parts}) == 1
            else None
            for parts in parts_by_key
        ]

    def _is_plain_text(self, frame: pl.DataFrame, column: int) -> bool:
        """Tell whether a key column holds ordinary strings and no nulls, so needs no restoring."""
        if self.pandas_frame is not None and str(self._get_pandas_column(column).dtype) != "str":
            return False
        return frame.dtypes[column] == pl.String and not frame[:, column].has_nulls()

    @cached_property
    def _index_levels(self) -> int:
        """How many of the polars frame's first columns were the pandas frame's index."""
        assert self._frame is not None
        # An index of unnamed integers is put last instead, under the name UNNAMED_INDEX.
        is_last = UNNAMED_INDEX in self._frame and UNNAMED_INDEX not in self.pandas_frame.columns
        return int(self._frame.width - int(is_last) - self.pandas_frame.shape[1])

    def _get_pandas_column(self, column: int) -> Any:
        """Return the pandas column or index level from which a polars column was made."""
        position = column - self._index_levels
        if 0 <= position < self.pandas_frame.shape[1]:
            return self.pandas_frame.iloc[:, position]
        return self.pandas_frame.index.get_level_values(column if position < 0 else 0)


def _read_distinct_keys(file: File, table: Table, column: int) -> Iterator[pl.DataFrame]:
    """Yield the distinct keys of a column, for each block of the table.

    A row has the 1-based number of the key's first row (PLACE), the key's `text`, its typed
    `value` and the `column`.
    """
    name = str(column)
    for block in table.blocks([column], (), ""):
        firsts = block[block[name].arg_unique()]
        (text,) = keys.clean_keys(table, firsts, [column])
        value = firsts[name] if file.frame is None else file.frame[:, column][firsts[PLACE] - 1]
        yield firsts.select(PLACE, text=keys.normalize_labels(text), value=value, column=column)
