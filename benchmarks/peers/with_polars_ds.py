"""Fit cubics from argv[1] into argv[2], with polars-ds' `lin_reg`."""

import sys

import polars as pl
import polars_ds
from storing import store

frame = pl.scan_csv(sys.argv[1]).with_columns(x2=pl.col("x") ** 2, x3=pl.col("x") ** 3)
fit = polars_ds.lin_reg("x", "x2", "x3", target="y", add_bias=True).alias("c")
fits = frame.group_by("key").agg(fit).collect()
store(fits.select("key", *(pl.col("c").list[k].alias(str(k)) for k in (3, 0, 1, 2))).iter_rows())
