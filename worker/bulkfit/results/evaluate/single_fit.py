"""`bulkfit.Fit`: the fit of one series."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from bulkfit.errors import UsageError
from bulkfit.solvers import wrappers
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.scales import SCALES
from bulkfit.spec import Model, ReadOptions, Spec
from bulkfit.spec.read_options import SECONDS_IN

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.query.result_set import ResultSet


@dataclass(frozen=True, repr=False)
class Fit:
    """A row of `Job.results`, with each coefficient's t and p. What is undefined is None."""

    source: str
    series: str
    status: str
    message: str | None
    n: int
    n_dropped: int
    degree: int | None
    solver: str | None
    coefficients: list[float] | None
    stderr: list[float] | None
    t: list[float | None] | None
    p: list[float | None] | None
    rss: float | None
    residual_sd: float | None
    max_residual: float | None
    r2: float | None
    adj_r2: float | None
    aic: float | None
    bic: float | None
    x_min: float | None
    x_max: float | None
    condition: float | None
    digits: int | None
    n_downweighted: int
    time_unit: str | None
    time_origin: str | None
    _curves: Curves = field(repr=False, compare=False)
    _spec: Spec = field(default=Spec(Model(), ReadOptions()), repr=False, compare=False)
    _names: tuple[str, str] = field(default=("x", "y"), repr=False, compare=False)

    @property
    def tvalues(self) -> list[float | None] | None:
        """`t`, by its name in the results."""
        return self.t

    @property
    def pvalues(self) -> list[float | None] | None:
        """`p`, by its name in the results."""
        return self.p

    def __call__(self, x: Any) -> NDArray[np.float64]:
        """The curve at x, in double-double and in the units of the data. A masked x gives NaN.

        A fit over dates takes dates, or numbers of `time_unit` since `time_origin`.
        """
        self._require_curve()
        model, points = self._spec.model, self._numbers(x)
        u = SCALES[model.x_transform].forward(points.ravel())
        values = self._curves.each(np.zeros(len(u), np.int64), u)
        return SCALES[model.y_transform].back(values).reshape(points.shape)

    def _numbers(self, x: Any) -> NDArray[np.float64]:
        if self.time_origin is not None:
            from bulkfit.results.evaluate import coercion

            if coercion.are_dates(x):
                origin = coercion.instants("time_origin", self.time_origin, ReadOptions())
                times = coercion.instants("x", x, self._spec.read_options)
                return times.since(origin, str(self.time_unit)).reshape(np.shape(x))
        found = wrappers.unwrapped("x", [x] if np.ndim(x) == 0 else x).reshape(np.shape(x))
        if found.dtype.kind == "m" and self.time_unit:
            found = found / np.timedelta64(SECONDS_IN[self.time_unit], "s")
        if found.dtype.kind != "f":
            kind = "dates" if found.dtype.kind == "M" else "durations"
            raise UsageError(f"this fit's x is no {kind[:-1]}: give numbers, not {kind}")
        return found

    def to_polynomial(self) -> Polynomial:
        """The curve with a `domain` around the data, so that numpy evaluates it accurately.

        Its `coef` are therefore not `coefficients`; `convert()` expands them, with some loss. Like
        `coefficients`, it is on the scale of any transform.
        """
        self._require_curve()
        return self._curves.polynomial(0)

    def summary(self) -> str:
        """The equation, each coefficient's standard error, t and p, and the diagnostics."""
        from bulkfit.render import equations

        return equations.summary(vars(self), *self._names, self._spec.model)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _require_curve(self) -> None:
        if self.coefficients is None:
            raise UsageError(f"series {self.series!r} has no fit: {self.message}")


def fit_of(fitted: ResultSet, row: pl.DataFrame) -> Fit:
    from bulkfit.results.query.fields import RESERVED

    values = fitted.presented(row, columns=[*RESERVED, "tvalues", "pvalues"])
    return Fit(
        **values.rename({"tvalues": "t", "pvalues": "p"}).row(0, named=True),
        _curves=fitted.curves(row),
        _spec=fitted.spec,
        _names=fitted.labels.axis_names(row),
    )
