"""Gather what the picture of each fit shows."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from bulkfit.ingest.values import origins
from bulkfit.render.panels import Panel, Part
from bulkfit.render.previews import UNITS
from bulkfit.results.evaluate import stored_points
from bulkfit.results.evaluate.evaluator import FitEvaluator
from bulkfit.results.query.result_set import ResultSet
from bulkfit.solvers import preparation, scales
from bulkfit.solvers.batch import Floats
from bulkfit.spec.query import Query

_CURVE_POINTS = 400
# A long series is drawn as one point for each cell of this grid that holds any, part by part.
_GRID = 500, 300
_DRAWN_WHOLE = 20_000


def panels(fitted: ResultSet, query: Query) -> list[Panel]:
    rows = fitted.rows(query, [*fitted.kept, "curve", "task_id", "source_id", "position"])
    fits = FitEvaluator.of(fitted, [rows])
    clipped = stored_points.clipped(fits) if fitted.spec.model.robust == "clip" else None
    return [_panel(fits, index, clipped) for index in range(len(fits))]


def _panel(fits: FitEvaluator, index: int, clipped: pl.DataFrame | None) -> Panel:
    spec, fit = fits.fitted.spec, fits.rows.row(index, named=True)
    kept = np.empty((5, 0))
    for block in _points(fits, index, clipped):
        kept = np.hstack([kept, block])
        if kept.shape[1] > _DRAWN_WHOLE:
            kept = np.hstack([_thinned(kept[:, kept[4] == part]) for part in np.unique(kept[4])])
    x, y, residuals, w, parts = kept
    is_log = [
        str(name).startswith("log") and bool(len(values) and values.min() > 0)
        for name, values in ((spec.model.x_transform, x), (spec.model.y_transform, y))
    ]
    spaced = np.geomspace if is_log[0] else np.linspace
    grid = spaced(x.min(), x.max(), _CURVE_POINTS) if len(x) else x
    grid = np.union1d(grid, [it for it in (fit["x_min"], fit["x_max"]) if it is not None])
    which = np.full(len(grid), index)
    curve, error = fits.band(which, grid)
    is_outside = fits.is_outside(which, grid)
    x_name, y_name = fits.fitted.labels.name_axes(fits.rows[index])
    if unit := fits.fitted.roles.duration_unit:
        x_name += f" ({UNITS[unit]})"
    zone = None
    if fit["time_origin"]:
        pattern = spec.read_options.date_format
        is_clock = pattern is not None and not re.search(r"%[-_0]?[YyGsmbBdejFDcx+]", pattern)
        zone = None if is_clock else spec.read_options.timezone or "UTC"
        x, grid = (_times(fits, index, it, is_clock) for it in (x, grid))
    has_sigma, is_weighted = (
        spec.read_options.sigma is not None,
        spec.read_options.weight is not None,
    )
    residual = "residual / σ" if has_sigma else "residual"
    if is_weighted or spec.model.weight_formula:
        residual = f"{spec.model.y_transform or ''} residual × √w".lstrip()
    return Panel(
        fit=fit,
        names=(x_name, y_name, residual),
        x=x,
        y=y,
        sigma=w if has_sigma else None,
        residuals=residuals,
        parts=parts,
        grid=grid,
        curve=fits.y_scale.back(curve),
        band=fits.y_scale.interval(curve, error * fits.reach(0.95)[index]),
        is_outside=is_outside,
        is_log=(is_log[0], is_log[1]),
        zone=zone,
    )


def _times(fits: FitEvaluator, index: int, x: Floats, is_clock: bool) -> np.ndarray:
    """In UTC. Times of day are as the clock showed them, on a day that any library can draw."""
    found = fits.times(np.full(len(x), index), x)
    times: np.ndarray = found.seconds.astype("M8[s]") + (found.nanos / 1000).astype("m8[us]")
    if not is_clock or not len(times):
        return times
    if zone := fits.fitted.spec.read_options.timezone:
        zoned = pl.Series(times).dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        times = zoned.dt.replace_time_zone(None).to_numpy()
    shifted: np.ndarray = times - times.min().astype("M8[D]") + np.datetime64("2000-01-02")
    return shifted


def _points(fits: FitEvaluator, index: int, clipped: pl.DataFrame | None) -> Iterator[Floats]:
    """Rows of x, y, the weighted residual, the weight or sigma, and the `Part`."""
    spec, fit = fits.fitted.spec, fits.rows.row(index, named=True)
    model = spec.model
    ranges = origins.ranges("--x-range", model.x_range, fits.rows[index], spec.read_options)
    with fits.fitted.provider.chunk(fit["task_id"]) as chunk:
        own = (pl.col("source_id") == fit["source_id"]) & (pl.col("position") == fit["position"])
        for x, y, w in chunk.batch.blocks(chunk.series.select(own.arg_true()).item()):
            which, parts = np.full(len(x), index), np.full(len(x), Part.USED)
            u, v = fits.x_scale.forward(x), fits.y_scale.forward(y)
            with np.errstate(all="ignore"):
                if clipped is not None:
                    parts[stored_points.among(clipped, which, x, y, w)] = Part.CLIPPED
                elif model.robust:
                    z = -fits.curves.each(which, u, v) / fits.noise(which, x, y, w)
                    is_peak = model.robust == "baseline"
                    beyond = (z / np.sqrt(w) if is_peak else abs(z)) > model.k
                    parts[beyond] = Part.PEAK if is_peak else Part.DOWNWEIGHTED
                w = scales.weights(model.weight_formula, x, y) if model.weight_formula else w
                residuals = stored_points.residuals(fits, which, x, y)
                if spec.read_options.sigma is not None:
                    residuals /= w
                elif (
                    spec.read_options.weight or model.weight_formula
                ):  # which weigh the fitted scale
                    residuals = -fits.curves.each(which, u, v) * np.sqrt(w)
            residuals[np.isinf(residuals)] = np.nan
            is_usable = np.isfinite(u) & np.isfinite(v) & np.isfinite(w)
            parts[~(is_usable & preparation.inside(x, ranges, 0 * which))] = Part.OUT_OF_RANGE
            yield np.array([x, y, residuals, w, parts])


def _thinned(points: Floats) -> Floats:
    x, y, residuals, *_ = points
    return points[:, np.union1d(_one_a_cell(x, y), _one_a_cell(x, residuals))]


def _one_a_cell(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    cells = np.zeros(len(x), np.int64)
    for values, size in zip((x, np.nan_to_num(y)), _GRID, strict=True):
        share = (values - values.min()) / (np.ptp(values) or 1)
        cells = cells * (size + 1) + (share * size).astype(np.int64)
    chosen = np.full((_GRID[0] + 1) * (_GRID[1] + 1), -1)
    chosen[cells] = np.arange(len(x))
    return chosen[chosen >= 0]
