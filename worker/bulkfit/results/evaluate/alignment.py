"""Give the output rows of several files the same columns and types, so that they form one table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl

from bulkfit.render.exports import to_cell_values
from bulkfit.results.query.provider import ResultProvider


def align_batches(
    batches: Iterable[pl.DataFrame], provider: ResultProvider
) -> Iterator[pl.DataFrame]:
    """Yield the batches with every column that any of them has, null where one lacked it.

    The batches are written to the provider's scratch directory until all columns are known.
    """
    dtypes: dict[str, pl.DataType] = {}
    with provider.scratch() as scratch:
        paths = []
        for index, batch in enumerate(batches):
            for name, dtype in batch.schema.items():
                dtypes[name] = _find_common_dtype(dtypes.get(name, dtype), dtype)
            paths.append(Path(scratch, f"{index}.arrow"))
            batch.write_ipc(paths[-1])
        for path in paths:
            batch = pl.read_ipc(path.read_bytes())
            path.unlink()
            batch = batch.with_columns(
                pl.lit(None).alias(name) for name in dtypes if name not in batch
            )
            yield pl.DataFrame([_cast(batch[name], dtype) for name, dtype in dtypes.items()])


def _find_common_dtype(first: pl.DataType, second: pl.DataType) -> pl.DataType:
    """Return a type for the values of both types. It is text unless both are numbers."""
    if first == pl.Null:
        return second
    if second in (first, pl.Null):
        return first
    if first.is_integer() and second.is_integer():
        return pl.Int128() if pl.UInt64 in (first, second) else pl.Int64()
    return pl.Float64() if first.is_numeric() and second.is_numeric() else pl.String()


def _cast(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Convert a column to a type. Text is formatted as in an export."""
    return (to_cell_values(column) if dtype == pl.String else column).cast(dtype)
