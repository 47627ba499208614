"""Convert a user's pandas, Arrow or polars data frame to a polars frame that can be read."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.naming import make_unique
from bulkfit.ingest.structure.row_cells import UNNAMED_INDEX
from bulkfit.ingest.values import periods
from bulkfit.ingest.values.cells import escape_surrogates


def to_polars(frame: Any) -> pl.DataFrame | pl.LazyFrame:
    """Convert a data frame to polars, with any Python objects in it as text.

    A LazyFrame stays lazy, unless it holds such objects.
    """
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return _format_object_columns(frame)
    is_pandas = hasattr(frame, "iloc")  # no isinstance test, as pandas may not be installed
    if is_pandas and frame.ndim == 2:
        return _convert_pandas_frame(frame)
    if not is_pandas and hasattr(frame, "__arrow_c_stream__"):
        return pl.DataFrame(frame)
    raise UsageError(
        f"cannot read a {type(frame).__name__}: pass a path, or a polars, pandas or Arrow frame"
    )


def _format_object_columns(frame: pl.DataFrame | pl.LazyFrame) -> pl.DataFrame | pl.LazyFrame:
    """Replace each polars column of Python objects with their text."""
    names = [name for name, dtype in frame.collect_schema().items() if dtype == pl.Object]
    if not names:
        return frame
    collected = frame.lazy().collect()
    return collected.with_columns(
        _format_objects(collected[name].to_list()).alias(name) for name in names
    )


def _convert_pandas_frame(frame: Any) -> pl.DataFrame:
    """Convert a pandas frame, with its index as the first columns.

    An index of integers without a name may be left over from filtering, so it comes last. An
    index that only counts the rows is dropped.
    """
    index, unnamed_index = frame.index, None
    if any(name is not None for name in index.names) or index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    elif not np.array_equal(index, np.arange(len(index))):
        unnamed_index = _convert_pandas_column(index.to_series())
    names = make_unique(map(_format_column_name, frame.columns))
    columns = {
        name: _convert_pandas_column(frame.iloc[:, position]) for position, name in enumerate(names)
    }
    if unnamed_index is not None:
        columns.setdefault(UNNAMED_INDEX, unnamed_index)
    return pl.DataFrame(columns)


def _format_column_name(name: object) -> str:
    """Return a pandas column's name as text. The levels of a MultiIndex are joined by spaces."""
    return escape_surrogates(
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
    )


def _convert_pandas_column(column: Any) -> pl.Series:
    """Convert a pandas Series. polars' own conversion would fail on mixed types."""
    dtype = column.dtype
    if getattr(dtype, "tz", None) is not None:
        return _convert_pandas_column(column.dt.tz_convert(None)).dt.replace_time_zone("UTC")
    if str(dtype).startswith("period["):
        ordinals = pl.Series(column.array.asi8).set(pl.Series(column.isna().to_numpy()), None)
        return periods.format_pandas_periods(ordinals, column.array.freqstr)
    if isinstance(dtype, np.dtype) and dtype.kind in "iufbMm":
        return _convert_numpy_array(column.to_numpy())
    if dtype.kind == "f" and hasattr(dtype, "numpy_dtype"):  # pandas' nullable floats
        return pl.Series(column.to_numpy(dtype.numpy_dtype, na_value=np.nan), nan_to_null=True)
    if hasattr(dtype, "categories"):
        categories = _format_objects(
            [*dtype.categories.tolist(), None]
        )  # a missing cell has the code -1
        return categories.gather(column.array.codes.astype(np.int64))
    if getattr(dtype, "storage", None) == "pyarrow" and str(dtype).startswith("str"):
        return pl.Series(column.array.__arrow_array__())
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return _format_objects([None if is_missing else cell for cell, is_missing in cells])


def _convert_numpy_array(values: np.ndarray) -> pl.Series:
    """Convert numbers or times, first changing a byte order, unit or width that polars lacks."""
    dtype = values.dtype
    values = values.astype(dtype.newbyteorder("="), copy=False)
    if dtype.kind in "Mm" and np.datetime_data(dtype)[0] == "s":
        values = values.astype(f"{dtype.kind}8[ms]")
    elif dtype.kind == "f" and dtype.itemsize not in (4, 8):
        with np.errstate(over="ignore"):
            values = values.astype(np.float32 if dtype.itemsize < 4 else np.float64)
    return pl.Series(values, nan_to_null=True)


def _format_objects(cells: list[Any]) -> pl.Series:
    """Return Python objects as a column of text, in which None is null."""
    texts = [None if cell is None else escape_surrogates(str(cell)) for cell in cells]
    return pl.Series(texts, dtype=pl.String)
