"""Between a series' label and the columns that it came from."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from bulkfit.ingest.columns import keys
from bulkfit.ingest.naming import distinct
from bulkfit.results.query.conditions import as_stored
from bulkfit.results.query.fields import numbered
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.model import MAX_DEGREE

_NUMBERED = {*numbered("c", MAX_DEGREE), *numbered("se", MAX_DEGREE)}


@dataclass(frozen=True)
class SeriesLabels:
    """Its methods take rows with the columns `series` and `keys`."""

    roles: ColumnRoles  # the names of x, y and by
    layout: str

    @property
    def has_several_y(self) -> bool:
        return self.layout == "columns" or len(self.roles.y) > 1

    def keys(self, rows: pl.DataFrame) -> list[pl.Series]:
        """The value of each --by column."""
        places = range(len(self.roles.by))
        if rows["keys"].null_count() == len(rows):
            return [rows["series"] for _ in places]
        values = rows["keys"].str.json_decode(pl.List(pl.String))
        return [values.list.get(i, null_on_oob=True).fill_null(rows["series"]) for i in places]

    def key_names(self, taken: Collection[str]) -> list[str]:
        """Each is the column's own or, where a field has that, by_<name>."""
        return distinct(f"by_{n}" if n in taken or n in _NUMBERED else n for n in self.roles.by)

    def key_columns(self, rows: pl.DataFrame, taken: Collection[str]) -> list[pl.Series]:
        return [it.alias(n) for it, n in zip(self.keys(rows), self.key_names(taken), strict=True)]

    def y_names(self, rows: pl.DataFrame) -> pl.Series:
        """After any keys, it is the last part of the label; see `ingest.columns.keys.label`."""
        if not self.has_several_y:
            return pl.repeat(next(iter(self.roles.y), "y"), len(rows), eager=True)
        if not self.roles.by:
            return rows["series"]
        last = rows["series"].str.extract(r"(?s)^(?:(?:[^\\/]|\\.)*/)*((?:[^\\/]|\\.)*)$")
        return last.str.replace_all(r"\\([\\/])", "$1")

    def axis_names(self, row: pl.DataFrame) -> tuple[str, str]:
        """What the user's file calls one series' x and y."""
        y = self.y_names(row)[0]
        return self.roles.x_of_y.get(y) or self.roles.x or "x", y


def spellings(key: Any) -> list[str]:
    """The labels that a key may have got when it was read. A tuple has one value a key column."""
    if isinstance(key, tuple):
        parts = zip(*product(*map(spellings, key)), strict=True)
        return keys.label([pl.Series(part) for part in parts]).to_list() if key else [""]
    if isinstance(key, datetime):
        typed = [pl.Series([key]).dt.cast_time_unit(unit) for unit in ("us", "ms", "ns")]
        return [it.cast(pl.String)[0] for it in typed]
    if isinstance(key, bool | np.bool_ | float):
        return [pl.Series([key]).cast(pl.String)[0]]
    return [as_stored(str(key))]
