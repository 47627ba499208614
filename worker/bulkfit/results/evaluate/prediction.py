"""Fits at new x, with confidence and prediction intervals."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.evaluate.eval_request import EvalRequest
from bulkfit.results.evaluate.evaluator import finite
from bulkfit.results.evaluate.query_points import Pairs
from bulkfit.results.query import inference
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec.checks import whole
from bulkfit.spec.model import MAX_DEGREE

_FIELDS = ("time", "x", "y", "ci_low", "ci_high", "pi_low", "pi_high", "extrapolated")


def question(fitted: ResultSet, level: float, derivative: int) -> EvalRequest:
    inference.check_level(level)
    answer = partial(_predicted, level, checked_derivative(fitted, derivative))
    return EvalRequest(fitted, "x", answer, _FIELDS)


def checked_derivative(fitted: ResultSet, order: int) -> int:
    model, order = fitted.spec.model, whole("derivative", order, 0, MAX_DEGREE)
    if order and (model.x_transform or model.y_transform):
        raise UsageError(
            "--derivative needs a fit without a transform: the coefficients in `results` are the "
            "rates on the transformed scale"
        )
    return order


def _predicted(level: float, derivative: int, pairs: Pairs) -> tuple[None, list[pl.Series]]:
    fits, which, at = pairs.fits, pairs.which, pairs.values
    x, reach = fits.numbers(which, at), fits.reach(level)[which]
    value, error = fits.band(which, x, derivative)
    y = fits.y_scale.back(value)
    noise = np.nan if derivative else fits.noise(which, x, y, pairs.weights)
    confidence = fits.y_scale.interval(value, reach * error)
    prediction = fits.y_scale.interval(value, reach * np.hypot(error, noise))
    columns = list(map(finite, _FIELDS[1:], [x, y, *confidence, *prediction]))
    outside = pl.Series("extrapolated", fits.is_outside(which, x)).set(columns[1].is_null(), None)
    time = [at.iso().alias("time")] if isinstance(at, Instants) else []
    return None, [*time, *columns, outside]
