"""Convert between the label of a series and the key values and y column that it was made of.

`ingest.columns.keys` builds a label by joining those parts with "/", as in "north/3/voltage". A
slash or a backslash within a part is escaped with a backslash.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from bulkfit.fields import FIRST_RELEASE_FIELDS
from bulkfit.ingest.columns import keys
from bulkfit.ingest.naming import make_unique
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.model import MAX_DEGREE

# c0, c1, ..., se0, se1, ...: a key column never keeps one of these names.
_RESERVED_LIST_COLUMNS = {
    name
    for field in FIRST_RELEASE_FIELDS
    if field.is_list
    for name in field.column_names(MAX_DEGREE)
}
_LAST_PART_OF_LABEL = r"(?s)^(?:(?:[^\\/]|\\.)*/)*((?:[^\\/]|\\.)*)$"


@dataclass(frozen=True)
class SeriesLabels:
    """Takes one job's labels apart. Its methods need rows with the columns `series` and `keys`."""

    roles: ColumnRoles
    layout: str  # "long", "columns" or "rows"

    @property
    def has_several_y(self) -> bool:
        """Whether the name of a y column is part of each label."""
        return self.layout == "columns" or len(self.roles.y) > 1

    def extract_keys(self, rows: pl.DataFrame) -> list[pl.Series]:
        """Return the values of each --by column. Where `keys` is null, the label is the value."""
        indices = range(len(self.roles.by))
        if rows["keys"].null_count() == len(rows):
            return [rows["series"] for _ in indices]
        values = rows["keys"].str.json_decode(pl.List(pl.String))
        return [values.list.get(i, null_on_oob=True).fill_null(rows["series"]) for i in indices]

    def name_keys(self, reserved: Collection[str]) -> list[str]:
        """Return the output name of each --by column: its own, or by_<name> if that is reserved."""
        return make_unique(
            f"by_{name}" if name in reserved or name in _RESERVED_LIST_COLUMNS else name
            for name in self.roles.by
        )

    def extract_key_columns(self, rows: pl.DataFrame, reserved: Collection[str]) -> list[pl.Series]:
        """Return the --by columns under their output names."""
        return list(map(pl.Series.alias, self.extract_keys(rows), self.name_keys(reserved)))

    def extract_y_names(self, rows: pl.DataFrame) -> pl.Series:
        """Return the name of each series' y column."""
        if not self.has_several_y:
            return pl.repeat(next(iter(self.roles.y), "y"), len(rows), eager=True)
        if not self.roles.by:
            return rows["series"]
        last_part = rows["series"].str.extract(_LAST_PART_OF_LABEL)
        return last_part.str.replace_all(r"\\([\\/])", "$1")

    def name_axes(self, row: pl.DataFrame) -> tuple[str, str]:
        """Return what the user's file calls the x and the y of one series."""
        y = self.extract_y_names(row)[0]
        return self.roles.x_of_y.get(y) or self.roles.x or "x", y


def list_possible_labels(key: Any) -> list[str]:
    """Return the labels that a Python value may have been given when it was read as a key.

    A tuple has one value for each key column. A datetime has several possible labels, since its
    text depends on the precision of its column.
    """
    if isinstance(key, tuple):
        if not key:
            return [""]
        parts = zip(*product(*map(list_possible_labels, key)), strict=True)
        return keys.join_labels([pl.Series(part) for part in parts]).to_list()
    if isinstance(key, datetime):
        columns = [pl.Series([key]).dt.cast_time_unit(unit) for unit in ("us", "ms", "ns")]
        return [column.cast(pl.String)[0] for column in columns]
    if isinstance(key, bool | np.bool_ | float):
        return [pl.Series([key]).cast(pl.String)[0]]
    return [normalize_text(str(key))]


def normalize_text(text: str) -> str:
    """Return a user's text as a label would be stored: storable, stripped and in Unicode NFC."""
    return unicodedata.normalize("NFC", replace_unstorable(text).strip())


def replace_unstorable(text: str) -> str:
    """Replace the characters that a database cannot store: NUL and lone surrogates."""
    return text.encode(errors="replace").decode().replace("\0", "\ufffd")
