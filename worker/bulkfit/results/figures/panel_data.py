"""Collect what the plot of each fit shows: its points, curve, confidence band and residuals.

`render.panels` draws the result.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from bulkfit.ingest.values import origins
from bulkfit.render.panels import Panel, PointRole
from bulkfit.render.previews import TIME_UNIT_NAMES
from bulkfit.results.evaluate.clipped_points import find_clipped_points, is_clipped
from bulkfit.results.evaluate.evaluator import FitEvaluator
from bulkfit.results.query.result_set import ResultSet
from bulkfit.solvers import preparation, transforms
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import Spec
from bulkfit.spec.query import Query

_CURVE_POINTS = 400
_BAND_LEVEL = 0.95
# A series with more points is thinned, to one for each cell of a grid that holds any.
_MAX_UNTHINNED_POINTS = 20_000
_THINNING_GRID = 500, 300

# The points of a series are held in an array with a column for each point, and these rows.
_POINT_ROWS = 5
_X, _Y, _RESIDUAL, _WEIGHT, _PART = range(_POINT_ROWS)

# A --date-format without any of these directives reads only a time of day.
_DATE_DIRECTIVE = r"%[-_0]?[YyGsmbBdejFDcx+]"
_DAY_FOR_TIMES_OF_DAY = np.datetime64("2000-01-02")  # any plotting library can draw it


def build_panels(result_set: ResultSet, query: Query) -> list[Panel]:
    """Return a panel for each fit that the query chooses."""
    rows = result_set.fetch_rows(
        query, [*result_set.stored_columns, "curve", "task_id", "source_id", "position"]
    )
    fits = FitEvaluator.from_batches(result_set, [rows])
    with result_set.detecting_deletion():
        clipped = find_clipped_points(fits) if result_set.spec.model.robust == "clip" else None
        return [_build_panel(fits, index, clipped) for index in range(len(fits))]


def _build_panel(fits: FitEvaluator, index: int, clipped: pl.DataFrame | None) -> Panel:
    """Return the panel of one fit. `clipped` has the clipped points of all, if there can be any."""
    model, options = fits.spec.model, fits.spec.read_options
    fit = fits.rows.row(index, named=True)
    x, y, residuals, weights, parts = _collect_points(fits, index, clipped)
    is_log_x, is_log_y = _is_log_axis(model.x_transform, x), _is_log_axis(model.y_transform, y)

    space = np.geomspace if is_log_x else np.linspace
    grid = space(x.min(), x.max(), _CURVE_POINTS) if len(x) else x
    grid = np.union1d(grid, [end for end in (fit["x_min"], fit["x_max"]) if end is not None])
    fit_indices = np.full(len(grid), index)
    curve, error = fits.evaluate(fit_indices, grid)
    is_extrapolated = fits.is_extrapolated(fit_indices, grid)

    x_name, y_name = fits.result_set.labels.name_axes(fits.rows[index])
    if unit := fits.result_set.roles.duration_unit:
        x_name += f" ({TIME_UNIT_NAMES[unit]})"
    zone = None
    if fit["time_origin"]:
        pattern = options.date_format
        is_time_of_day = pattern is not None and not re.search(_DATE_DIRECTIVE, pattern)
        zone = None if is_time_of_day else options.timezone or "UTC"
        x = _to_datetimes(fits, index, x, is_time_of_day)
        grid = _to_datetimes(fits, index, grid, is_time_of_day)
    return Panel(
        fit=fit,
        axis_names=(x_name, y_name, _name_residual_axis(fits.spec)),
        x=x,
        y=y,
        sigma=None if options.sigma is None else weights,
        residuals=residuals,
        roles=parts,
        grid=grid,
        curve=fits.y_scale.inverse(curve),
        band=fits.y_scale.invert_interval(
            curve, error * fits.compute_t_critical(_BAND_LEVEL)[index]
        ),
        is_extrapolated=is_extrapolated,
        is_log=(is_log_x, is_log_y),
        zone=zone,
    )


def _is_log_axis(transform: str | None, values: Floats) -> bool:
    """Tell whether an axis is drawn logarithmic: it was fitted so, and all its values allow it."""
    return str(transform).startswith("log") and bool(len(values) and values.min() > 0)


def _name_residual_axis(spec: Spec) -> str:
    """Return the label of the residuals, which says how they are weighted."""
    if spec.read_options.weight is not None or spec.model.weight_formula:
        return f"{spec.model.y_transform or ''} residual × √w".lstrip()
    return "residual" if spec.read_options.sigma is None else "residual / σ"


def _to_datetimes(fits: FitEvaluator, index: int, x: Floats, is_time_of_day: bool) -> np.ndarray:
    """Convert one fit's x to times in UTC. Times of day are as the local clock showed them."""
    seconds, nanos = fits.to_instants(np.full(len(x), index), x)
    times: np.ndarray = seconds.astype("M8[s]") + (nanos / 1000).astype("m8[us]")
    if not is_time_of_day or not len(times):
        return times
    if zone := fits.spec.read_options.timezone:
        zoned = pl.Series(times).dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        times = zoned.dt.replace_time_zone(None).to_numpy()
    shifted: np.ndarray = times - times.min().astype("M8[D]") + _DAY_FOR_TIMES_OF_DAY
    return shifted


def _collect_points(fits: FitEvaluator, index: int, clipped: pl.DataFrame | None) -> Floats:
    """Return the points to draw for one fit.

    A long series is thinned as it is read. Each `Part` is thinned separately, so that a few
    outliers are not lost among the other points.
    """
    points = np.empty((_POINT_ROWS, 0))
    for block in _read_point_blocks(fits, index, clipped):
        points = np.hstack([points, block])
        if points.shape[1] > _MAX_UNTHINNED_POINTS:
            parts = points[_PART]
            points = np.hstack([_thin(points[:, parts == part]) for part in np.unique(parts)])
    return points


def _read_point_blocks(
    fits: FitEvaluator, index: int, clipped: pl.DataFrame | None
) -> Iterator[Floats]:
    """Yield one fit's stored points in blocks, with their residuals and their `Part`."""
    model, fit = fits.spec.model, fits.rows.row(index, named=True)
    ranges = origins.parse_ranges_by_series(
        "--x-range", model.x_range, fits.rows[index], fits.spec.read_options
    )
    is_this_series = (pl.col("source_id") == fit["source_id"]) & (
        pl.col("position") == fit["position"]
    )
    with fits.result_set.provider.chunk(fit["task_id"]) as chunk:
        for x, y, w in chunk.batch.iter_blocks(
            chunk.series.select(is_this_series.arg_true()).item()
        ):
            fit_indices = np.full(len(x), index)
            with np.errstate(all="ignore"):
                parts = _classify_points(fits, fit_indices, x, y, w, clipped)
                if model.weight_formula:
                    w = transforms.compute_weights(model.weight_formula, x, y)
                residuals = _compute_weighted_residuals(fits, fit_indices, x, y, w)
            residuals[np.isinf(residuals)] = np.nan
            scaled_x, scaled_y = fits.x_scale.forward(x), fits.y_scale.forward(y)
            is_usable = np.isfinite(scaled_x) & np.isfinite(scaled_y) & np.isfinite(w)
            # The ranges are those of this fit alone, so its index among them is 0.
            is_in_range = preparation.is_in_ranges(x, ranges, np.zeros_like(fit_indices))
            parts[~(is_usable & is_in_range)] = PointRole.OUT_OF_RANGE
            yield np.array([x, y, residuals, w, parts])


def _classify_points(
    fits: FitEvaluator,
    fit_indices: Indices,
    x: Floats,
    y: Floats,
    w: Floats,
    clipped: pl.DataFrame | None,
) -> np.ndarray:
    """Return each point's `Part`: used, or how a robust fit set it aside."""
    model, parts = fits.spec.model, np.full(len(x), PointRole.USED)
    if clipped is not None:
        parts[is_clipped(clipped, fit_indices, x, y, w)] = PointRole.CLIPPED
    elif model.robust:
        noise = fits.compute_noise(fit_indices, x, y, w)
        z = fits.compute_scaled_residuals(fit_indices, x, y) / noise
        if model.robust == "baseline":
            parts[z / np.sqrt(w) > model.tuning_constant] = PointRole.PEAK
        else:
            parts[abs(z) > model.tuning_constant] = PointRole.DOWNWEIGHTED
    return parts


def _compute_weighted_residuals(
    fits: FitEvaluator, fit_indices: Indices, x: Floats, y: Floats, w: Floats
) -> Floats:
    """Return the residuals as they are drawn: divided by σ, multiplied by √w, or plain."""
    options = fits.spec.read_options
    if options.sigma is not None:
        return fits.compute_residuals(fit_indices, x, y) / w
    if options.weight or fits.spec.model.weight_formula:  # weights apply on the fitted scale
        return fits.compute_scaled_residuals(fit_indices, x, y) * np.sqrt(w)
    return fits.compute_residuals(fit_indices, x, y)


def _thin(points: Floats) -> Floats:
    """Keep enough points that both the plot of y and that of the residuals look the same."""
    for_y = _pick_one_per_cell(points[_X], points[_Y])
    for_residuals = _pick_one_per_cell(points[_X], points[_RESIDUAL])
    return points[:, np.union1d(for_y, for_residuals)]


def _pick_one_per_cell(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Lay a grid over the points, and return the index of one point in each cell that has any."""
    cells = np.zeros(len(x), np.int64)
    for values, size in zip((x, np.nan_to_num(y)), _THINNING_GRID, strict=True):
        share = (values - values.min()) / (np.ptp(values) or 1)
        cells = cells * (size + 1) + (share * size).astype(np.int64)
    point_of_cell = np.full((_THINNING_GRID[0] + 1) * (_THINNING_GRID[1] + 1), -1)
    point_of_cell[cells] = np.arange(len(x))
    return point_of_cell[point_of_cell >= 0]
