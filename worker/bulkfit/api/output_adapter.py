"""Give answers the form in which the data came: its library, its index and its keys' types."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from bulkfit.ingest import series
from bulkfit.ingest.columns import keys
from bulkfit.ingest.columns.selection import select
from bulkfit.ingest.structure.shape import UNNAMED_INDEX
from bulkfit.ingest.table import PLACE, File
from bulkfit.results.evaluate.residuals import ROW
from bulkfit.results.query.result_set import ResultSet

_TYPED_FORMATS = ("parquet", "arrow", "netcdf", "zarr")


@dataclass(frozen=True)
class OutputAdapter:
    fitted: ResultSet
    is_pandas: bool
    original: Any  # the pandas frame, if one is all the data

    @classmethod
    def of(cls, fitted: ResultSet, items: Sequence[Any]) -> OutputAdapter:
        is_pandas = all(hasattr(item, "iloc") for item in items)
        # With a copy in our hands, pandas copies the data before it lets the user change it.
        return cls(
            fitted, is_pandas, items[0].copy(deep=False) if is_pandas and len(items) == 1 else None
        )

    @cached_property
    def _frame(self) -> pl.DataFrame | None:
        provider = self.fitted.provider
        return next(provider.files())[1].frame if provider.status().files == 1 else None

    @property
    def is_one_frame(self) -> bool:
        return self._frame is not None

    def answer(self, rows: pl.DataFrame, key_names: Sequence[str]) -> Any:
        from_pandas = {}
        for name, known in zip(key_names, self._keys, strict=False):
            if name not in rows or known is None:
                continue
            texts = keys.identity(rows[name]).to_frame("text")
            found = texts.join(known, "text", "left", maintain_order="left")
            if self.original is None:
                rows = rows.with_columns(found["value"].alias(name))
            else:
                places = (found[PLACE] - 1).fill_null(-1).to_numpy()
                from_pandas[name] = self._original_column(known["column"][0]).array.take(
                    places, allow_fill=True
                )
        return rows.to_pandas().assign(**from_pandas) if self.is_pandas else rows

    @cached_property
    def _keys(self) -> list[pl.DataFrame | None]:
        """For each key column that is not plain text: its values, by their text."""
        found: list[list[pl.DataFrame]] = [[] for _ in self.fitted.provider.roles.by]
        for _, file, read_options in self.fitted.provider.files() if found else ():
            table = series.opened(file, read_options)
            if table.guesses["input-format"] not in _TYPED_FORMATS:
                return []
            for parts, index in zip(found, select(table, read_options).by, strict=False):
                if file.frame is not None and self._is_plain_text(file.frame, index):
                    continue
                for block in table.blocks([index], (), ""):
                    first = block[block[str(index)].arg_unique()]
                    (text,) = keys.cleaned(table, first, [index])
                    value = (
                        first[str(index)]
                        if file.frame is None
                        else file.frame[:, index][first[PLACE] - 1]
                    )
                    parts.append(
                        first.select(PLACE, text=keys.identity(text), value=value, column=index)
                    )
        return [
            pl.concat(parts).unique("text", keep="first")
            if len({it.schema["value"] for it in parts}) == 1
            else None
            for parts in found
        ]

    def _is_plain_text(self, frame: pl.DataFrame, index: int) -> bool:
        if self.original is not None and str(self._original_column(index).dtype) != "str":
            return False
        return frame.dtypes[index] == pl.String and not frame[:, index].has_nulls()

    @cached_property
    def _levels(self) -> int:
        """How many of the first columns were the pandas frame's index."""
        assert self._frame is not None
        extra = UNNAMED_INDEX in self._frame and UNNAMED_INDEX not in self.original.columns
        return int(self._frame.width - extra - self.original.shape[1])

    def _original_column(self, index: int) -> Any:
        place = index - self._levels
        if 0 <= place < self.original.shape[1]:
            return self.original.iloc[:, place]
        return self.original.index.get_level_values(index if place < 0 else 0)

    def overlaid(self, rows: pl.DataFrame) -> Any:
        """The rows of residuals as rows of the user's own frame, which keeps all else as it is."""
        assert self._frame is not None
        read_options = self.fitted.spec.read_options
        chosen = select(series.opened(File("", b"", frame=self._frame), read_options), read_options)
        places, rows = rows[ROW] - 1, rows.drop(ROW)
        is_wide = read_options.layout != "long" or len(chosen.ys) > 1
        replaced = set(chosen.ys) if is_wide else set()
        kept = [index for index, label in enumerate(chosen.labels) if label in rows]
        added = rows[:, len(kept) :]
        if self.original is None:
            own = self._frame if len(places) == len(self._frame) else self._frame[places]
            columns = [
                rows[chosen.labels[i]].alias(own.columns[i]) if i in replaced else own[:, i]
                for i in kept
            ]
            return pl.DataFrame([*columns, *added])
        own = self.original.iloc[places.to_numpy()]
        kept = [index for index in kept if 0 <= index - self._levels < own.shape[1]]
        cells = [
            rows[chosen.labels[i]].to_numpy()
            if i in replaced
            else own.iloc[:, i - self._levels].array
            for i in kept
        ]
        result = sys.modules["pandas"].DataFrame(dict(enumerate(cells)), own.index)
        result.columns = own.columns[[index - self._levels for index in kept]]
        return result.assign(**{it.name: it.to_numpy() for it in added})
