"""`Fits` as a table, with the columns of a job's results."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bulkfit.answers.fields import AFTER, BEFORE, LISTS
from bulkfit.arrays import times

if TYPE_CHECKING:
    from bulkfit.arrays.fits import Fits


def tabulated(fits: Fits, labels: list[str], flat: bool) -> pl.DataFrame:
    count = len(labels)
    degree = pl.lit(pl.Series(fits.degree.ravel()))

    def column(name: str) -> list[pl.Expr]:
        values = getattr(fits, name)
        if name in LISTS:
            table = values.reshape(count, values.shape[-1])
            parts = [
                pl.when(degree >= k).then(pl.Series(f"{LISTS[name]}{k}", part, nan_to_null=True))
                for k, part in enumerate(table.T)
            ]
            basis = fits.coefficients if name == "coefficients" else fits.stderr
            listed = pl.concat_list(parts).list.head(degree + 1).alias(name)
            is_known = pl.Series(~np.isnan(basis[..., 0].ravel()))
            return [*parts] if flat else [pl.when(is_known).then(listed)]
        if not isinstance(values, np.ndarray):
            return [pl.repeat(values, count, dtype=pl.String).alias(name)]
        values = values.ravel()
        if name == "time_origin":
            return [pl.lit(times.instants(values).iso().alias(name))]
        if values.dtype == object:
            return [pl.lit(pl.Series(name, values.tolist(), pl.String))]
        found = pl.lit(pl.Series(name, values, nan_to_null=True))
        is_fitted = pl.Series(~np.isnan(fits.coefficients[..., 0].ravel()))
        return [pl.when(is_fitted).then(found) if name in ("degree", "digits") else found]

    names = (*BEFORE, "coefficients", "stderr", *AFTER, "tvalues", "pvalues")
    series = pl.Series("series", labels, pl.String)
    return pl.select(series, *(part for name in names for part in column(name)))
