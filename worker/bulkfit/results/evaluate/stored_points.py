"""The stored points of fits, and the part that each has played."""

from __future__ import annotations

from collections import Counter

import numpy as np
import polars as pl

from bulkfit.ingest.values import origins
from bulkfit.results.evaluate.evaluator import FitEvaluator
from bulkfit.solvers import clipping, preparation
from bulkfit.solvers.batch import Floats, Indices


def residuals(fits: FitEvaluator, which: Indices, x: Floats, y: Floats) -> Floats:
    """In the user's units."""
    u = fits.x_scale.forward(x)
    if fits.fitted.spec.model.y_transform:
        return y - fits.y_scale.back(fits.curves.each(which, u))
    return 0.0 - fits.curves.each(which, u, y)


def clipped(fits: FitEvaluator) -> pl.DataFrame:
    """The columns fit, x, y and w of each point that was clipped.

    The final curve cannot tell them, since a point that it has come near again stays dropped. So
    the clipping is done once more.
    """
    spec = fits.fitted.spec
    found = [pl.DataFrame(schema={"fit": pl.Int64, **dict.fromkeys("xyw", pl.Float64)})]
    rows = fits.rows.with_row_index("fit").filter(pl.col("n_downweighted") > 0)
    for (task_id,), own in rows.select("fit", "task_id", "source_id", "position").group_by(
        "task_id"
    ):
        with fits.fitted.provider.chunk(int(str(task_id))) as chunk:
            places = chunk.series.select(pl.col("source_id", "position").cast(pl.Int64))
            fit = places.join(own, places.columns, "left", maintain_order="left")["fit"]
            batch = chunk.batch
            ranges = origins.ranges(
                "--x-range", spec.model.x_range, chunk.series, spec.read_options
            )
            ready = preparation.prepared(batch, spec.model, ranges, Counter())
            out = np.flatnonzero(clipping.outliers(ready, preparation.on_fitted_scale(spec.model)))
            points = {
                "fit": fit[batch.owners()[out]].cast(pl.Int64),
                "x": batch.x[out],
                "y": batch.y[out],
            }
            weights = np.ones(len(out)) if batch.w is None else batch.w[out]
            found.append(pl.DataFrame(points | {"w": weights}).drop_nulls())
    return pl.concat(found).unique()


def among(
    points: pl.DataFrame, which: Indices, x: Floats, y: Floats, w: Floats | None
) -> np.ndarray:
    """Equal points of one series share their fate, so their values are enough to find them."""
    found = pl.DataFrame({"fit": which, "x": x, "y": y, "w": np.ones(len(x)) if w is None else w})
    found = found.join(points.with_columns(hit=True), found.columns, "left", maintain_order="left")
    return found["hit"].is_not_null().to_numpy()
