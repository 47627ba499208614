"""The fit step: solve every series of a chunk, and turn the fits into rows of the table `fits`."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from bulkfit.fields import RESULT_FIELDS, FieldType, Producer, ResultField
from bulkfit.ingest.values import origins
from bulkfit.solvers.batch_fits import STATUS_MESSAGES, BatchFits, fit_batch
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.solutions import METHODS, Status
from bulkfit.spec import Spec
from bulkfit.steps.chunk import Chunk

_SOLVER_FIELDS = [field for field in RESULT_FIELDS if field.producer is Producer.SOLVER]


@dataclass(frozen=True)
class ChunkFits:
    """What a fit step gives back: the fits of one chunk."""

    rows: pl.DataFrame  # rows of the table `fits`, without job_id, task_id and curve
    _curves: Curves
    counts: dict[str, int]  # the number of series with each status
    notes: dict[str, int]  # how many rows each note concerns; a job adds up its chunks' counts

    @property
    def curves(self) -> list[bytearray | None]:
        """The curves as a database stores them."""
        return self._curves.pack(self.rows["condition"].to_numpy())

    def curve_column(self) -> pl.Series:
        """Return the curves as results in memory hold them."""
        return pl.Series(self._curves.words)


def solve_chunk(chunk: Chunk, spec: Spec) -> ChunkFits:
    """Fit the job's model to each series of the chunk."""
    notes = Counter[str]()
    ranges = origins.parse_ranges_by_series(
        "--x-range", spec.model.x_range, chunk.series, spec.read_options
    )
    fits = fit_batch(chunk.batch, spec.model, ranges=ranges, notes=notes)
    counts = np.bincount(fits.status_code).tolist()
    counts_by_status = {Status(code).name: count for code, count in enumerate(counts) if count}
    return ChunkFits(_build_rows(chunk.series, fits), fits.curves, counts_by_status, notes)


def _build_rows(series: pl.DataFrame, fits: BatchFits) -> pl.DataFrame:
    """Return a row for each series: what the reader knew about it, and what the solver found."""
    coded_texts = _decode_texts(fits)
    # The columns are converted one by one: for a whole frame, polars would start a thread pool.
    columns = [
        column
        for field in _SOLVER_FIELDS
        if field.name not in coded_texts
        for column in _convert_field(field, fits)
    ]
    return pl.DataFrame([*columns, *series.drop("length")]).with_columns(**coded_texts)


def _decode_texts(fits: BatchFits) -> dict[str, pl.Series]:
    """Return the text fields that the solver gives as codes, creating no Python strings."""
    methods = np.where(fits.curves.terms > 0, fits.method_code, len(METHODS))
    return {
        "status": pl.Series([status.name for status in Status])[fits.status_code],
        "message": pl.Series([STATUS_MESSAGES[status] for status in Status])[fits.status_code],
        "solver": pl.Series([*METHODS, None])[methods],
    }


def _convert_field(field: ResultField, fits: BatchFits) -> list[pl.Series]:
    """Return the stored columns of one field, with null for what is undefined."""
    values = getattr(fits, field.name)
    if field.is_list:
        names = field.column_names(fits.degree.max())
        return [
            pl.Series(name, np.where(k <= fits.degree, values[:, k], np.nan), nan_to_null=True)
            for k, name in enumerate(names)
        ]
    if field.type is FieldType.SMALL_INTEGER:
        values = np.where(fits.curves.terms > 0, values, np.nan)
        return [pl.Series(field.name, values, nan_to_null=True).cast(pl.Int64)]
    if not field.is_numeric:
        return [pl.Series(field.name, values.tolist(), pl.String)]
    return [pl.Series(field.name, values, nan_to_null=True)]
