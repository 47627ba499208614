"""Gather what a plot or a report shows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from bulkfit.answers.fitted import Fitted
from bulkfit.answers.prediction import Predictor
from bulkfit.errors import NotFoundError
from bulkfit.ingest.values import origins
from bulkfit.render import plots
from bulkfit.render.plots import Panel
from bulkfit.solvers.batch import Batch
from bulkfit.solvers.curves import Curves
from bulkfit.spec.query import Query
from bulkfit.spec.reading import SECONDS_IN

_PLACES = ("curve", "task_id", "source_id", "position")
_LISTED = 20
_CURVE_POINTS = 400
# A long series is drawn as one point for each cell of this grid that holds any, outliers and all.
_GRID = 500, 300
_DRAWN_WHOLE = 20_000


def plot(fitted: Fitted, query: Query, path: Path) -> None:
    plots.check_name(path)
    query = (
        replace(query, limit=plots.MOST_PANELS)
        if query.series
        else fitted.query(sort="r2", limit=plots.MOST_PANELS)
    )
    panels = list(_panels(fitted, fitted.rows(query, [*fitted.kept, *_PLACES])))
    if not panels:
        raise NotFoundError(f"{fitted.keeper.title} has no series to draw: see its status")
    total = fitted.count(Query(query.series))
    which = "first" if query.series else "lowest r²"
    heading = f"{fitted.keeper.title.capitalize()}: {len(panels)} of {total:,} series, {which}"
    plots.save(panels, heading if total > len(panels) or not query.series else None, path)


def report(fitted: Fitted, path: Path) -> None:
    from bulkfit.render import report as page

    def tally(name: str, edges: tuple[float, ...] = ()) -> dict[int, int]:
        counts = Counter[int]()
        for rows in fitted.batches(Query(), [name]):
            values = rows[name].drop_nulls().to_numpy()
            counts.update((np.searchsorted(edges, values, "right") if edges else values).tolist())
        return dict(sorted(counts.items()))

    worst = fitted.rows(
        fitted.query(where="degree is not null", sort="r2", limit=plots.MOST_PANELS),
        [*fitted.kept, *_PLACES],
    )
    troubled = fitted.rows(fitted.query(where="status != ok", limit=_LISTED), fitted.kept)
    spread = page.Spread(tally("r2", page.R2_EDGES), tally("digits"), tally("degree"))
    page.save(fitted.keeper.status(), spread, list(_panels(fitted, worst)), troubled, path)


def _panels(fitted: Fitted, rows: pl.DataFrame) -> Iterator[Panel]:
    predictor, curves = Predictor.of(fitted, rows, 0.95), fitted.curves(rows)
    for index, row in enumerate(rows.iter_rows(named=True)):
        with fitted.keeper.chunk(row["task_id"]) as chunk:
            own = (pl.col("source_id") == row["source_id"]) & (
                pl.col("position") == row["position"]
            )
            place = chunk.series.select(own.arg_true()).item()
            x, y, residuals = _points(chunk.batch, place, curves[index : index + 1])
        grid = np.linspace(x.min(), x.max(), _CURVE_POINTS) if len(x) else x
        curve, error = predictor.band(np.full(len(grid), index), grid)
        if row["time_origin"]:
            origin = origins.of(rows)
            start = (origin.seconds[index] + origin.nanos[index] / 1e9) * 1e6
            unit = SECONDS_IN[row["time_unit"]] * 1e6
            x, grid = ((start + v * unit).astype("datetime64[us]") for v in (x, grid))
        x_name, y_name = fitted.labels.axis_names(rows[index])
        yield Panel(
            fit=row,
            x_name=x_name,
            y_name=y_name,
            x=x,
            y=y,
            residuals=residuals,
            grid=grid,
            curve=curve,
            margin=error * predictor.reach[index],
        )


def _points(batch: Batch, series: int, curve: Curves) -> np.ndarray:
    """Rows of x, y and the residual."""
    kept = np.empty((3, 0))
    for x, y, _ in batch.blocks(series):
        excess = np.full(len(x), np.nan)
        curve.excess(Batch(x, y, np.array([0, len(x)])), np.flatnonzero(curve.terms), excess)
        kept = np.concatenate([kept, [x, y, -excess]], axis=1)
        if kept.shape[1] > _DRAWN_WHOLE:
            kept = kept[:, np.union1d(_one_a_cell(*kept[:2]), _one_a_cell(*kept[::2]))]
    return kept


def _one_a_cell(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    cells = np.zeros(len(x), np.int64)
    for values, size in zip((x, np.nan_to_num(y)), _GRID, strict=True):
        share = (values - values.min()) / (np.ptp(values) or 1)
        cells = cells * (size + 1) + (share * size).astype(np.int64)
    chosen = np.full((_GRID[0] + 1) * (_GRID[1] + 1), -1)
    chosen[cells] = np.arange(len(x))
    return chosen[chosen >= 0]
