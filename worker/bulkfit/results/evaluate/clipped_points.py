"""Find the points that `--robust clip` left out of their fits.

A fit stores only how many there were. Its final curve cannot tell which, since a point stays
dropped even if the curve comes near it again. So the clipping is repeated on the stored points.
"""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bulkfit.ingest.values import origins
from bulkfit.results.evaluate.evaluator import FitEvaluator
from bulkfit.solvers import clipping, preparation
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import Spec

if TYPE_CHECKING:
    from bulkfit.steps.chunk import Chunk


def find_clipped_points(fits: FitEvaluator) -> pl.DataFrame:
    """Return the distinct clipped points, in the columns `fit` (its index), `x`, `y` and `w`.

    The fits' rows must have `task_id`, `source_id`, `position` and `n_downweighted`.
    """
    parts = [pl.DataFrame(schema={"fit": pl.Int64, **dict.fromkeys("xyw", pl.Float64)})]
    rows = fits.rows.with_row_index("fit").filter(pl.col("n_downweighted") > 0)
    rows = rows.select("fit", "task_id", "source_id", "position")
    for (task_id,), task_rows in rows.group_by("task_id"):
        with fits.result_set.provider.chunk(int(str(task_id))) as chunk:
            parts.append(_clip_chunk(chunk, task_rows, fits.spec))
    return pl.concat(parts).unique()


def is_clipped(
    clipped_points: pl.DataFrame, fit_indices: Indices, x: Floats, y: Floats, w: Floats | None
) -> np.ndarray:
    """Tell for each point whether it is among the clipped ones.

    Equal points of one series are clipped together, so their values are enough to identify them.
    """
    weights = np.ones(len(x)) if w is None else w
    points = pl.DataFrame({"fit": fit_indices, "x": x, "y": y, "w": weights})
    marked = clipped_points.with_columns(is_clipped=True)
    joined = points.join(marked, points.columns, "left", maintain_order="left")
    return joined["is_clipped"].is_not_null().to_numpy()


def _clip_chunk(chunk: Chunk, fit_rows: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    """Clip a chunk's series again, and return the clipped points of the fits in `fit_rows`."""
    series = chunk.series.select(pl.col("source_id", "position").cast(pl.Int64))
    fit_of_series = series.join(fit_rows, series.columns, "left", maintain_order="left")["fit"]
    batch = chunk.batch
    ranges = origins.parse_ranges_by_series(
        "--x-range", spec.model.x_range, chunk.series, spec.read_options
    )
    prepared = preparation.prepare_batch(batch, spec.model, ranges, Counter())
    clipped = np.flatnonzero(
        clipping.find_clipped_rows(prepared, preparation.transform_model(spec.model))
    )
    points = {
        "fit": fit_of_series[batch.series_of_rows()[clipped]].cast(pl.Int64),
        "x": batch.x[clipped],
        "y": batch.y[clipped],
        "w": np.ones(len(clipped)) if batch.w is None else batch.w[clipped],
    }
    return pl.DataFrame(points).drop_nulls()  # `fit` is null for the chunk's other series
