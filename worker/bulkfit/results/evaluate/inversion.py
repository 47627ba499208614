"""Fits read backwards: the x at which a curve, or its derivative, has a given y.

By the delta method, for the mean of M new readings whose standard deviation is s/√w,

    x_se = √(s²/(w·M) + var ŷ(x)) / |ŷ′(x)|

With a transform this holds on the fitted scale, from which the interval's ends are mapped back.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.values import durations, origins
from bulkfit.results.evaluate.eval_request import EvalRequest
from bulkfit.results.evaluate.evaluator import FitEvaluator, finite
from bulkfit.results.evaluate.prediction import checked_derivative
from bulkfit.results.evaluate.query_points import Pairs
from bulkfit.results.query import inference
from bulkfit.results.query.result_set import ResultSet
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.solvers.preparation import End
from bulkfit.solvers.roots import Roots
from bulkfit.spec.checks import spans, whole

_NUMBERS = ("y", "x", "x_se", "x_low", "x_high")
_TIMES = ("time", "time_low", "time_high")


def question(
    fitted: ResultSet,
    level: float,
    derivative: int,
    within: Any,
    replicates: int | None,
    mean: bool,
) -> EvalRequest:
    inference.check_level(level)
    derivative = checked_derivative(fitted, derivative)
    is_exact = bool(mean or derivative)
    if is_exact and replicates is not None:
        raise UsageError(
            "--replicates counts new readings, and --mean and --derivative take y as exact: "
            "leave one out"
        )
    count = whole("replicates", 1 if replicates is None else replicates, 1, 10**9)
    window = () if within is None else spans("within", within)
    if len(window) > 1:
        raise UsageError("--within takes one range: ask again for each other")
    if unit := fitted.roles.duration_unit:
        window = durations.as_numbers(window, unit)
    answer = _Inversion(level, derivative, window, None if is_exact else count)
    return EvalRequest(fitted, "y", answer, [*_NUMBERS, "extrapolated", *_TIMES])


@dataclass(frozen=True)
class _Search:
    """Where some fits are searched. Each array has a row a fit."""

    fits: FitEvaluator
    roots: Roots
    marks: Floats  # the ends of the data, then those of the window, which may be infinite


@dataclass
class _Inversion:
    level: float
    derivative: int
    window: tuple[str, ...]
    replicates: int | None  # None if y is exact
    _latest: _Search | None = field(default=None, repr=False)

    def __call__(self, pairs: Pairs) -> tuple[Indices, list[pl.Series]]:
        assert isinstance(pairs.values, np.ndarray)
        fits = pairs.fits
        pair, u, x = _chosen(self._search(fits), pairs.which, fits.y_scale.forward(pairs.values))
        which, y = pairs.which[pair], pairs.values[pair]
        error = np.empty(len(u))
        fits.derivative(self.derivative).each(which, u, errors=error)
        if self.replicates:
            noise = fits.noise(which, x, y, None if pairs.weights is None else pairs.weights[pair])
            error = np.hypot(error, noise / np.sqrt(self.replicates))
        error /= abs(fits.derivative(self.derivative + 1).each(which, u))
        low, high = fits.x_scale.interval(u, fits.reach(self.level)[which] * error)
        columns = list(map(finite, _NUMBERS, [y, x, error / fits.x_scale.slope(x), low, high]))
        outside = pl.Series("extrapolated", fits.is_outside(which, x))
        columns.append(outside.set(columns[1].is_null(), None))
        if fits.fitted.is_dated:
            times = (fits.times(which, it).iso() for it in (x, low, high))
            columns += map(pl.Series.alias, times, _TIMES)
        return pair, columns

    def _search(self, fits: FitEvaluator) -> _Search:
        if self._latest is None or self._latest.fits is not fits:
            ends = fits.column("x_min"), fits.column("x_max")
            window: tuple[End, End] = ends
            if self.window and len(fits):
                (window,) = origins.ranges(
                    "--within", self.window, fits.rows, fits.fitted.spec.read_options
                )
            marks = np.column_stack(np.broadcast_arrays(*ends, *window))
            knots = fits.x_scale.forward(np.where(np.isinf(marks), np.nan, marks))
            self._latest = _Search(fits, Roots.of(fits.derivative(self.derivative), knots), marks)
        return self._latest


def _chosen(search: _Search, which: Indices, values: Floats) -> tuple[Indices, Floats, Floats]:
    """Each root in the window, else the nearest, else NaN: its pair, its fitted x and its x."""
    scale, marks = search.fits.x_scale, search.marks[which]
    u = search.roots.at(which, values)
    x = scale.back(u)
    if search.fits.fitted.spec.model.x_transform:
        for mark in marks.T:  # there and back, an end of the range must not leave it
            x = np.where(u == scale.forward(mark)[:, None], mark[:, None], x)
        order = np.argsort(x)
        u, x = np.take_along_axis(u, order, 1), np.take_along_axis(x, order, 1)
    distance = np.maximum(marks[:, 2:3] - x, x - marks[:, 3:])
    kept = distance <= 0
    kept[np.arange(len(x)), np.where(np.isnan(distance), np.inf, distance).argmin(axis=1)] = True
    pair, place = np.nonzero(kept)
    return pair, np.where(np.isnan(x), np.nan, u)[pair, place], x[pair, place]
