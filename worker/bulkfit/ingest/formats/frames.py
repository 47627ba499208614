"""A user's data frame as one of polars."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.naming import distinct
from bulkfit.ingest.structure.shape import UNNAMED_INDEX
from bulkfit.ingest.values import periods
from bulkfit.ingest.values.cells import encodable


def to_polars(frame: Any) -> pl.DataFrame | pl.LazyFrame:
    """A pandas index comes first. Integers without a name come last, unless they count rows."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        objects = [name for name, kind in frame.collect_schema().items() if kind == pl.Object]
        if not objects:
            return frame
        whole = frame.lazy().collect()
        return whole.with_columns(_spelled(whole[name].to_list()).alias(name) for name in objects)
    if hasattr(frame, "__arrow_c_stream__") and not hasattr(frame, "iloc"):
        return pl.DataFrame(frame)
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise UsageError(
            f"cannot read a {type(frame).__name__}: pass a path, or a polars, pandas or Arrow frame"
        )
    index, unnamed = frame.index, {}
    if any(name is not None for name in index.names) or index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)  # an index that means something
    elif not np.array_equal(index, np.arange(len(index))):
        unnamed = {UNNAMED_INDEX: _from_pandas(index.to_series())}
    names = [
        " ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame.columns
    ]
    columns = (_from_pandas(frame.iloc[:, place]) for place in range(len(names)))
    named = dict(zip(distinct(map(encodable, names)), columns, strict=True))
    return pl.DataFrame(named | {name: it for name, it in unnamed.items() if name not in named})


def _from_pandas(column: Any) -> pl.Series:
    """polars' own conversion stops at a column of mixed types."""
    dtype = column.dtype
    if getattr(dtype, "tz", None) is not None:
        return _from_pandas(column.dt.tz_convert(None)).dt.replace_time_zone("UTC")
    if str(dtype).startswith("period["):
        ordinals = pl.Series(column.array.asi8).set(pl.Series(column.isna().to_numpy()), None)
        return periods.labels(ordinals, column.array.freqstr)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufbMm":
        values = column.to_numpy().astype(dtype.newbyteorder("="), copy=False)
        if dtype.kind in "Mm" and np.datetime_data(dtype)[0] == "s":
            values = values.astype(f"{dtype.kind}8[ms]")
        elif dtype.kind == "f" and dtype.itemsize not in (4, 8):
            with np.errstate(over="ignore"):
                values = values.astype(np.float32 if dtype.itemsize < 4 else np.float64)
        return pl.Series(values, nan_to_null=True)
    if dtype.kind == "f" and hasattr(dtype, "numpy_dtype"):
        return pl.Series(column.to_numpy(dtype.numpy_dtype, na_value=np.nan), nan_to_null=True)
    if hasattr(dtype, "categories"):
        names = _spelled([*dtype.categories.tolist(), None])
        return names.gather(column.array.codes.astype(np.int64))
    if getattr(dtype, "storage", None) == "pyarrow" and str(dtype).startswith("str"):
        return pl.Series(column.array.__arrow_array__())
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return _spelled([None if missing else cell for cell, missing in cells])


def _spelled(cells: list[Any]) -> pl.Series:
    return pl.Series([None if it is None else encodable(str(it)) for it in cells], dtype=pl.String)
