"""`bulkfit.Fit`: the fit of one series, as a plain Python object."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from bulkfit.errors import UsageError
from bulkfit.fields import FIT_FIELDS
from bulkfit.solvers import array_conversion
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.transforms import TRANSFORMS_BY_NAME
from bulkfit.spec import Model, ReadOptions, Spec
from bulkfit.spec.read_options import SECONDS_PER_UNIT

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.query.result_set import ResultSet

# The result fields that the dataclass declares under another name.
_ATTRIBUTE_NAMES = {"tvalues": "t", "pvalues": "p"}


@dataclass(frozen=True, repr=False)
class Fit:
    """The fit of one series: its coefficients, their tests, and its diagnostics.

    Get one from `Job.fit` or `TableFits.fit`, or by indexing a `Fits`. Call it to evaluate the
    curve. An attribute that is undefined for this series is None.

    Attributes
    ----------
    source : str
        The name of the series' file. It is empty for the fit of an array.
    series : str
        The series' label.
    status : str
        ``"ok"``, or what went wrong, such as ``"too_few_points"``.
    message : str or None
        What to do about a status other than ``"ok"``.
    n, n_dropped : int
        How many rows were used, and how many were dropped for a missing value, a zero weight,
        `x_range` or a transform.
    degree : int or None
        The degree of the polynomial.
    solver : str or None
        The method that was used: ``"normal"``, ``"givens"`` or ``"extended"``.
    coefficients, stderr : list of float or None
        The coefficients in ascending powers of x, and their standard errors.
    t, tvalues : list of float or None
        Each coefficient divided by its standard error. The two are the same.
    p, pvalues : list of float or None
        The two-sided p-value of each t. The two are the same.
    rss, residual_sd, max_residual : float or None
        The residual sum of squares, the residuals' standard deviation, and the largest one's size.
    r2, adj_r2, aic, bic : float or None
        The measures of fit, as statsmodels defines them.
    x_min, x_max : float or None
        The range of x that was fitted.
    condition : float or None
        The condition number of the scaled problem.
    digits : int or None
        How many significant digits of every coefficient are right, at least: 0 to 15.
    n_downweighted : int
        In a robust fit, how many points lie beyond the tuning constant.
    time_unit, time_origin : str or None
        If x was a date, the polynomial's x counts this unit since this time, which is in ISO 8601.
        A duration has only the unit.

    Examples
    --------
    >>> fit = bulkfit.fit([0, 1, 2, 3], [1, 2, 5, 6])[0]
    >>> fit.coefficients
    [0.8, 1.8]
    >>> fit.status, fit.n, round(fit.r2, 3)
    ('ok', 4, 0.953)
    """

    # The order is released. A new field goes after the private ones, with the default None.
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
    _curves: Curves = field(repr=False, compare=False)  # holds one curve
    _spec: Spec = field(default=Spec(Model(), ReadOptions()), repr=False, compare=False)
    # The names of x and y.
    _names: tuple[str, str] = field(default=("x", "y"), repr=False, compare=False)

    @property
    def tvalues(self) -> list[float | None] | None:
        """The same as `t`, under its name in a job's results."""
        return self.t

    @property
    def pvalues(self) -> list[float | None] | None:
        """The same as `p`, under its name in a job's results."""
        return self.p

    def __call__(self, x: Any) -> NDArray[np.float64]:
        """Evaluate the curve, in double-double arithmetic and in the units of the data.

        Parameters
        ----------
        x : array_like
            Where to evaluate it. A fit over dates or durations takes those, or numbers of
            `time_unit` (since `time_origin`, for dates).

        Returns
        -------
        numpy.ndarray
            The values, in the shape of `x`. A masked x gives NaN.

        Raises
        ------
        UsageError
            The series has no fit, or `x` holds times and the fitted x did not.

        Examples
        --------
        >>> fit = bulkfit.fit([0, 1, 2], [1, 3, 5])[0]
        >>> fit([10, 20])
        array([21., 41.])
        """
        self._require_curve()
        model, numbers = self._spec.model, self._to_numbers(x)
        scaled_x = TRANSFORMS_BY_NAME[model.x_transform].forward(numbers.ravel())
        values = self._curves.each(np.zeros(len(scaled_x), np.int64), scaled_x)
        return TRANSFORMS_BY_NAME[model.y_transform].inverse(values).reshape(numbers.shape)

    def to_polynomial(self) -> Polynomial:
        """Return the curve as a numpy polynomial.

        Its `domain` lies around the data, so that numpy evaluates it accurately. Its `coef` are
        therefore not `coefficients`; ``convert()`` expands them, with some loss of accuracy.

        Returns
        -------
        numpy.polynomial.Polynomial
            The curve. Like `coefficients`, it is on the scale of any transform.

        Raises
        ------
        UsageError
            The series has no fit.

        Examples
        --------
        >>> fit = bulkfit.fit([0, 1, 2, 3], [-4, -3, 0, 5], degree=2)[0]
        >>> fit.to_polynomial().roots().round(9)
        array([-2.,  2.])
        """
        self._require_curve()
        return self._curves.polynomial(0)

    def summary(self) -> str:
        """Describe the fit in text, which is also its ``repr``.

        Returns
        -------
        str
            The equation, each coefficient's standard error, t and p, and the diagnostics.

        Examples
        --------
        >>> fit = bulkfit.fit([0, 1, 2, 3], [1, 2, 5, 6])[0]
        >>> fit.summary().splitlines()[2]
        'y = 0.8 + 1.8 x'
        """
        from bulkfit.render import equations

        return equations.format_summary(vars(self), *self._names, self._spec.model)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        """Return the summary for a notebook."""
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _require_curve(self) -> None:
        """Raise UsageError if the series has no fit."""
        if self.coefficients is None:
            raise UsageError(f"series {self.series!r} has no fit: {self.message}")

    def _to_numbers(self, x: Any) -> NDArray[np.float64]:
        """Convert numbers, dates or durations to the polynomial's x, keeping their shape."""
        if self.time_origin is not None:
            from bulkfit.results.evaluate import coercion

            if coercion.has_dates(x):
                origin = coercion.to_instants("time_origin", self.time_origin, ReadOptions())
                times = coercion.to_instants("x", x, self._spec.read_options)
                return times.measure_from(origin, str(self.time_unit)).reshape(np.shape(x))
        values = array_conversion.to_array("x", [x] if np.ndim(x) == 0 else x).reshape(np.shape(x))
        if values.dtype.kind == "m" and self.time_unit:
            values = values / np.timedelta64(SECONDS_PER_UNIT[self.time_unit], "s")
        if values.dtype.kind != "f":
            kind = "date" if values.dtype.kind == "M" else "duration"
            raise UsageError(f"this fit's x is no {kind}: give numbers, not {kind}s")
        return values


def build_fit(
    values: Mapping[str, Any], curves: Curves, spec: Spec, axis_names: tuple[str, str] = ("x", "y")
) -> Fit:
    """Build a `Fit` from the value of each result field, and the series' curve."""
    attributes = {_ATTRIBUTE_NAMES.get(name, name): value for name, value in values.items()}
    return Fit(**attributes, _curves=curves, _spec=spec, _names=axis_names)


def build_fit_from_row(result_set: ResultSet, row: pl.DataFrame) -> Fit:
    """Build a `Fit` from one row that has the result set's stored columns and `curve`."""
    values = {
        result_field.name: result_set.build_field(row, result_field).to_list()[0]
        for result_field in FIT_FIELDS
    }
    curves = result_set.unpack_curves(row)
    return build_fit(values, curves, result_set.spec, result_set.labels.name_axes(row))
