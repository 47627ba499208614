"""`predict`: evaluate fits at new x, with confidence and prediction intervals."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.evaluate.eval_request import EvalRequest, Evaluation
from bulkfit.results.evaluate.evaluator import build_finite_column
from bulkfit.results.evaluate.query_points import Pairs
from bulkfit.results.query import inference
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec.checks import parse_int
from bulkfit.spec.model import MAX_DEGREE, Model

# Every column that `_predict` may return.
_COLUMN_NAMES = ("time", "x", "y", "ci_low", "ci_high", "pi_low", "pi_high", "extrapolated")


def build_request(result_set: ResultSet, level: float, derivative: int) -> EvalRequest:
    """Check the options of `predict`, and return the request that they describe."""
    inference.check_level(level)
    derivative = check_derivative(result_set.spec.model, derivative)
    return EvalRequest(result_set, "x", partial(_predict, level, derivative), _COLUMN_NAMES)


def check_derivative(model: Model, order: int) -> int:
    """Return `--derivative` as an int, or raise UsageError if this model does not allow it."""
    order = parse_int("derivative", order, 0, MAX_DEGREE)
    if order and (model.x_transform or model.y_transform):
        raise UsageError(
            "--derivative needs a fit without a transform: the coefficients in `results` are the "
            "rates on the transformed scale"
        )
    return order


def _predict(level: float, derivative: int, pairs: Pairs) -> Evaluation:
    """Evaluate each pair's fit at its x. A derivative has no prediction interval."""
    fits, fit_indices = pairs.fits, pairs.fit_indices
    x = fits.to_numbers(fit_indices, pairs.values)
    t_critical = fits.compute_t_critical(level)[fit_indices]
    scaled_y, error = fits.evaluate(fit_indices, x, derivative)
    y = fits.y_scale.inverse(scaled_y)
    noise = np.nan if derivative else fits.compute_noise(fit_indices, x, y, pairs.weights)
    ci_low, ci_high = fits.y_scale.invert_interval(scaled_y, t_critical * error)
    pi_low, pi_high = fits.y_scale.invert_interval(scaled_y, t_critical * np.hypot(error, noise))
    y_column = build_finite_column("y", y)
    extrapolated = pl.Series("extrapolated", fits.is_extrapolated(fit_indices, x))
    columns = [
        build_finite_column("x", x),
        y_column,
        build_finite_column("ci_low", ci_low),
        build_finite_column("ci_high", ci_high),
        build_finite_column("pi_low", pi_low),
        build_finite_column("pi_high", pi_high),
        extrapolated.set(y_column.is_null(), None),
    ]
    if isinstance(pairs.values, Instants):
        columns.insert(0, pairs.values.format_iso().alias("time"))
    return Evaluation(columns)
