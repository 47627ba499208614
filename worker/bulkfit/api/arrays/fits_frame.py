"""Convert a `Fits` to a data frame. This is apart so that `bulkfit.fit` need not load polars."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import polars as pl

from bulkfit.api.arrays import time_axis
from bulkfit.fields import FIT_FIELDS, FieldType, ResultField, find_defining_list


class FitArrays(Protocol):
    """What this module needs of a `Fits`. It reads every other result field by its name too."""

    @property
    def n(self) -> np.ndarray:
        """The number of points in each series."""

    @property
    def degree(self) -> np.ndarray:
        """The degree of each series."""

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficients of each series, along the last axis."""


def build_frame(fits: FitArrays, labels: list[str], flat: bool) -> pl.DataFrame:
    """Return a row for each series, with the fields of a job's results but `source`."""
    columns: list[pl.Expr] = []
    for field in FIT_FIELDS:
        if field.is_list:
            columns += _convert_list(fits, field, flat)
        elif field.name not in ("source", "series"):
            columns.append(_convert_scalar(fits, field))
    return pl.select(pl.Series("series", labels, pl.String), *columns)


def _convert_list(fits: FitArrays, field: ResultField, flat: bool) -> list[pl.Expr]:
    """Return a list field as one column, or if `flat` as one for each power of x."""
    values = getattr(fits, field.name)
    width = values.shape[-1]
    names = field.column_names(width - 1)
    degree = pl.lit(pl.Series(fits.degree.ravel()))
    entries: list[pl.Expr] = [
        pl.when(degree >= power).then(pl.Series(names[power], entry, nan_to_null=True))
        for power, entry in enumerate(values.reshape(fits.n.size, width).T)
    ]
    if flat:
        return entries
    is_defined = _has_first_entry(getattr(fits, find_defining_list(field).name))
    lists = pl.concat_list(entries).list.head(degree + 1).alias(field.name)
    return [pl.when(is_defined).then(lists)]


def _convert_scalar(fits: FitArrays, field: ResultField) -> pl.Expr:
    """Return the column of a field that has one value for each series, or one for them all."""
    values = getattr(fits, field.name)
    if not isinstance(values, np.ndarray):
        dtype = pl.Float64 if field.is_numeric else pl.String
        return pl.repeat(values, fits.n.size, dtype=dtype).alias(field.name)
    values = values.ravel()
    if field.type is FieldType.TIME:
        return pl.lit(time_axis.to_instants(values).format_iso().alias(field.name))
    if field.type is FieldType.TEXT:
        return pl.lit(pl.Series(field.name, values.tolist(), pl.String))
    column = pl.lit(pl.Series(field.name, values, nan_to_null=True))
    if field.type is FieldType.SMALL_INTEGER:
        return pl.when(_has_first_entry(fits.coefficients)).then(column)
    return column


def _has_first_entry(lists: np.ndarray) -> pl.Series:
    """Tell for each series whether the entry for the power 0 is defined."""
    return pl.Series(~np.isnan(lists[..., 0].ravel()))
