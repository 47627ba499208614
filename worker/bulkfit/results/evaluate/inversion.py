"""`invert`: find the x at which a fitted curve, or its derivative, has a certain y.

By the delta method, if y is the mean of M new readings whose standard deviation is s/√w, then

    x_se = √(s²/(w·M) + var ŷ(x)) / |ŷ′(x)|

With a transform this holds on the fitted scale, from which the interval's ends are mapped back.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.values import durations, origins
from bulkfit.results.evaluate.eval_request import EvalRequest, Evaluation
from bulkfit.results.evaluate.evaluator import FitEvaluator, build_finite_column
from bulkfit.results.evaluate.prediction import check_derivative
from bulkfit.results.evaluate.query_points import Pairs
from bulkfit.results.query import inference
from bulkfit.results.query.result_set import ResultSet
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.solvers.preparation import RangeEnd
from bulkfit.solvers.roots import RootFinder
from bulkfit.spec.checks import parse_int, parse_ranges

# Every column that `_Inversion` may return.
_COLUMN_NAMES = (
    *("y", "x", "x_se", "x_low", "x_high", "extrapolated"),
    *("time", "time_low", "time_high"),
)
_MAX_REPLICATES = 10**9


def build_request(
    result_set: ResultSet,
    level: float,
    derivative: int,
    within: Any,
    replicates: int | None,
    mean: bool,
) -> EvalRequest:
    """Check the options of `invert`, and return the request that they describe."""
    inference.check_level(level)
    derivative = check_derivative(result_set.spec.model, derivative)
    is_exact = bool(mean or derivative)
    if is_exact and replicates is not None:
        raise UsageError(
            "--replicates counts new readings, and --mean and --derivative take y as exact: "
            "leave one out"
        )
    replicates = parse_int(
        "replicates", 1 if replicates is None else replicates, 1, _MAX_REPLICATES
    )
    window = () if within is None else parse_ranges("within", within)
    if len(window) > 1:
        raise UsageError("--within takes one range: ask again for each other")
    if unit := result_set.roles.duration_unit:
        window = durations.rewrite_range_ends(window, unit)
    inversion = _Inversion(level, derivative, window, None if is_exact else replicates)
    return EvalRequest(result_set, "y", inversion, _COLUMN_NAMES)


@dataclass(frozen=True)
class _RootSearch:
    """What is needed to find the roots of some fits, whatever y is."""

    fits: FitEvaluator
    roots: RootFinder
    # A row for each fit: x_min, x_max, and the two ends of the window, which may be infinite.
    bounds: Floats


class _ChosenRoots(NamedTuple):
    """The roots to report, each of which becomes a row of the output."""

    pair_indices: Indices  # the pair that each belongs to
    scaled_x: Floats  # on the fitted scale
    x: Floats


@dataclass
class _Inversion:
    """The function that inverts a batch of pairs, with the options of one request."""

    level: float
    derivative: int
    window: tuple[str, ...]  # the range of --within, or empty for each fit's own range
    replicates: int | None  # None if y is exact
    # The batches of a file all use the same fits, so their search is prepared only once.
    _last_search: _RootSearch | None = field(default=None, repr=False)

    def __call__(self, pairs: Pairs) -> Evaluation:
        """Return a row for each root of each pair, and at least one for each pair."""
        assert isinstance(pairs.values, np.ndarray)
        fits = pairs.fits
        pair_indices, scaled_x, x = _choose_roots(
            self._prepare_search(fits), pairs.fit_indices, fits.y_scale.forward(pairs.values)
        )
        fit_indices, y = pairs.fit_indices[pair_indices], pairs.values[pair_indices]

        # `error` is that of the curve, then of the curve and the readings, and then of x.
        error = np.empty(len(x))
        fits.differentiate(self.derivative).each(fit_indices, scaled_x, errors=error)
        if self.replicates:
            weights = None if pairs.weights is None else pairs.weights[pair_indices]
            noise = fits.compute_noise(fit_indices, x, y, weights)
            error = np.hypot(error, noise / np.sqrt(self.replicates))
        error /= abs(fits.differentiate(self.derivative + 1).each(fit_indices, scaled_x))

        t_critical = fits.compute_t_critical(self.level)[fit_indices]
        x_low, x_high = fits.x_scale.invert_interval(scaled_x, t_critical * error)
        x_column = build_finite_column("x", x)
        extrapolated = pl.Series("extrapolated", fits.is_extrapolated(fit_indices, x))
        columns = [
            build_finite_column("y", y),
            x_column,
            build_finite_column("x_se", error / fits.x_scale.slope(x)),
            build_finite_column("x_low", x_low),
            build_finite_column("x_high", x_high),
            extrapolated.set(x_column.is_null(), None),
        ]
        if fits.result_set.is_dated:
            for name, values in (("time", x), ("time_low", x_low), ("time_high", x_high)):
                columns.append(fits.to_instants(fit_indices, values).format_iso().alias(name))
        return Evaluation(columns, pair_indices)

    def _prepare_search(self, fits: FitEvaluator) -> _RootSearch:
        """Return the search for these fits, which is the last one if they have not changed."""
        if self._last_search is not None and self._last_search.fits is fits:
            return self._last_search
        fitted_range = fits.get_numbers("x_min"), fits.get_numbers("x_max")
        window: tuple[RangeEnd, RangeEnd] = fitted_range
        if self.window and len(fits):
            (window,) = origins.parse_ranges_by_series(
                "--within", self.window, fits.rows, fits.spec.read_options
            )
        bounds = np.column_stack(np.broadcast_arrays(*fitted_range, *window))
        knots = fits.x_scale.forward(np.where(np.isinf(bounds), np.nan, bounds))
        roots = RootFinder.from_curves(fits.differentiate(self.derivative), knots)
        self._last_search = _RootSearch(fits, roots, bounds)
        return self._last_search


def _choose_roots(search: _RootSearch, fit_indices: Indices, scaled_y: Floats) -> _ChosenRoots:
    """Return each pair's roots in the window. With none there, return the nearest, or else NaN."""
    scale, bounds = search.fits.x_scale, search.bounds[fit_indices]
    scaled_x = search.roots.find(fit_indices, scaled_y)  # a row of roots for each pair
    x = scale.inverse(scaled_x)
    if search.fits.spec.model.x_transform:
        # A root that lies on a bound must stay there, although the transform and its inverse round.
        for bound in bounds.T:
            x = np.where(scaled_x == scale.forward(bound)[:, None], bound[:, None], x)
        order = np.argsort(x)  # a transform may reverse the order
        scaled_x, x = np.take_along_axis(scaled_x, order, 1), np.take_along_axis(x, order, 1)
    window_low, window_high = bounds[:, 2:3], bounds[:, 3:]
    distance = np.maximum(window_low - x, x - window_high)  # positive outside the window
    is_chosen = distance <= 0
    nearest = np.where(np.isnan(distance), np.inf, distance).argmin(axis=1)
    is_chosen[np.arange(len(x)), nearest] = True
    pair_indices, root_indices = np.nonzero(is_chosen)
    scaled_x = np.where(np.isnan(x), np.nan, scaled_x)
    return _ChosenRoots(
        pair_indices, scaled_x[pair_indices, root_indices], x[pair_indices, root_indices]
    )
