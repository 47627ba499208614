"""`bulkfit.Fit`: the fit of one series."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike, NDArray

from bulkfit.errors import UsageError
from bulkfit.solvers.curves import Curves

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.answers.fitted import Fitted


@dataclass(frozen=True)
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

    @classmethod
    def _of(cls, fitted: Fitted, row: pl.DataFrame) -> Fit:
        from bulkfit.answers.fields import RESERVED

        values = fitted.presented(row).select(*RESERVED, t="tvalues", p="pvalues")
        return cls(**values.row(0, named=True), _curves=fitted.curves(row))

    def __call__(self, x: ArrayLike) -> NDArray[np.float64]:
        """The curve at x, in double-double. For dates, x is in time units since the origin."""
        self._require_curve()
        points = np.asarray(x, np.float64)
        values, _ = self._curves.at(points.ravel(), np.array([0, points.size]))
        return values.reshape(points.shape)

    def to_polynomial(self) -> Polynomial:
        """The curve with a `domain` around the data, so that numpy evaluates it accurately.

        Its `coef` are therefore not `coefficients`; `convert()` expands them, with some loss.
        """
        self._require_curve()
        return self._curves.polynomial(0)

    def _require_curve(self) -> None:
        if self.coefficients is None:
            raise UsageError(f"series {self.series!r} has no fit: {self.message}")
