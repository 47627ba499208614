"""What each series of a file is called."""

from __future__ import annotations

import numpy as np
import polars as pl

from bulkfit.ingest import limits
from bulkfit.ingest.columns import keys
from bulkfit.ingest.columns.selection import Selection
from bulkfit.ingest.naming import distinct
from bulkfit.ingest.values.cells import folded
from bulkfit.spec import ReadOptions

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
            self._ys = pl.Series(y_names(chosen, read_options), dtype=pl.String)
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
    return distinct(name[: limits.KEY_BYTES // 8] for name in names)
