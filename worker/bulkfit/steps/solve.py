"""Solve a chunk, and turn its fits into rows of the table `fits`."""

from __future__ import annotations

from collections import Counter

import numpy as np
import polars as pl

from bulkfit.ingest.values import origins
from bulkfit.solvers.batch_fits import MESSAGES, BatchFits, fit_batch
from bulkfit.solvers.solutions import METHODS, Status
from bulkfit.spec import Spec
from bulkfit.status import COUNTS, MEASURES
from bulkfit.steps.chunk import Chunk
from bulkfit.steps.step import ChunkFits


def solve(chunk: Chunk, spec: Spec) -> ChunkFits:
    notes = Counter[str]()
    ranges = origins.ranges("--x-range", spec.model.x_range, chunk.series, spec.read_options)
    fits = fit_batch(chunk.batch, spec.model, ranges=ranges, notes=notes)
    counts = np.bincount(fits.status_code).tolist()
    by_status = {Status(code).name: count for code, count in enumerate(counts) if count}
    return ChunkFits(_rows(chunk.series, fits), fits.curves, by_status, notes)


def _rows(series: pl.DataFrame, fits: BatchFits) -> pl.DataFrame:
    fitted = fits.curves.terms > 0
    numbers = {name: getattr(fits, name) for name in (*COUNTS, *MEASURES)}
    for name in ("degree", "digits"):
        numbers[name] = np.where(fitted, getattr(fits, name), np.nan)
    for prefix, values in (("c", fits.coefficients), ("se", fits.stderr)):
        for k in range(fits.degree.max() + 1):
            numbers[f"{prefix}{k}"] = np.where(k <= fits.degree, values[:, k], np.nan)
    # One by one, since for a whole frame polars would start a pool of threads.
    columns = [pl.Series(name, values, nan_to_null=True) for name, values in numbers.items()]
    rows = pl.DataFrame([*columns, *series.drop("length")])
    return rows.with_columns(
        pl.col("degree", "digits").cast(pl.Int64),
        status=pl.Series([status.name for status in Status])[fits.status_code],
        message=pl.Series([MESSAGES[status] for status in Status])[fits.status_code],
        solver=pl.Series([*METHODS, None])[np.where(fitted, fits.method_code, len(METHODS))],
    )
