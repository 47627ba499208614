"""A user's data frame as one of polars."""

from __future__ import annotations

from typing import Any

import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.structure.shape import distinct


def to_polars(frame: Any) -> pl.DataFrame | pl.LazyFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise UsageError(
            f"cannot read a {type(frame).__name__}: pass a path, or a polars or pandas DataFrame"
        )
    if any(frame.index.names) or frame.index.dtype.kind in "MfO":
        frame = frame.reset_index(allow_duplicates=True)  # an index that means something
    names = [
        " ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame.columns
    ]
    columns = (_from_pandas(frame.iloc[:, index]) for index in range(len(names)))
    return pl.DataFrame(dict(zip(distinct(names), columns, strict=True)))


def _from_pandas(column: Any) -> pl.Series:
    """polars' own conversion needs pyarrow, and stops at a column of mixed types."""
    import numpy as np

    if getattr(column.dtype, "tz", None) is not None:
        return pl.Series(column.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbM":
        values = column.to_numpy()
        return pl.Series(
            values.astype("M8[ms]") if values.dtype == "M8[s]" else values, nan_to_null=True
        )
    if column.dtype.kind == "f":
        return pl.Series(
            column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan), nan_to_null=True
        )
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if missing else str(cell) for cell, missing in cells], dtype=pl.String)
