"""`bulkfit.Fits`: the fits of an array, with each result field in the shape of its series."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from bulkfit.api.arrays import time_axis
from bulkfit.errors import UsageError
from bulkfit.results.query import inference
from bulkfit.solvers import array_conversion
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.solvers.batch_fits import BatchFits
from bulkfit.solvers.solutions import Status
from bulkfit.solvers.transforms import TRANSFORMS_BY_NAME
from bulkfit.spec import Model, ReadOptions, Spec

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.evaluate.single_fit import Fit

_ARRAY_NAMES = [field.name for field in dataclasses.fields(BatchFits) if field.name != "curves"]


class FitContext(NamedTuple):
    """What all the fits of one call to `bulkfit.fit` have in common."""

    model: Model
    has_sigma: bool
    x_unit: Any  # the physical unit of x, or None unless x was a quantity
    shape: tuple[int, ...]  # the shape of y without its fitted axis
    names: list[str] | None  # the series' names, if y was a data frame


@dataclass(frozen=True, eq=False, repr=False)
class Fits(BatchFits):
    """The fits of many series, as `bulkfit.fit` returns them.

    Each result field is an array in the shape of y without its fitted axis. What is undefined is
    NaN. Call the fits to evaluate them, and index them like an array: one series is a `Fit`.

    Attributes
    ----------
    shape : tuple of int
        The shape of the series, and so of each field.
    status, message : numpy.ndarray of object
        ``"ok"`` and None, or what went wrong and what to do about it.
    n, n_dropped : numpy.ndarray of int
        How many points were used, and how many were dropped for a missing value, a zero weight,
        `x_range` or a transform.
    degree : numpy.ndarray of int
        The degree of each polynomial.
    solver : numpy.ndarray of object
        The method that was used: ``"normal"``, ``"givens"``, ``"extended"``, or None.
    coefficients, stderr : numpy.ndarray of float
        The coefficients and their standard errors, with a last axis of ascending powers of x. With
        ``degree="auto"`` it is as long as the highest degree allows, and is padded with zeros.
    t, tvalues : numpy.ndarray of float
        Each coefficient divided by its standard error. The two are the same.
    p, pvalues : numpy.ndarray of float
        The two-sided p-value of each t. The two are the same.
    rss, residual_sd, max_residual : numpy.ndarray of float
        The residual sum of squares, the residuals' standard deviation, and the largest one's size.
    r2, adj_r2, aic, bic : numpy.ndarray of float
        The measures of fit, as statsmodels defines them.
    x_min, x_max : numpy.ndarray of float
        The range of x that was fitted.
    condition : numpy.ndarray of float
        The condition number of the scaled problem.
    digits : numpy.ndarray of int
        How many significant digits of every coefficient are right, at least: 0 to 15.
    n_downweighted : numpy.ndarray of int
        In a robust fit, how many points lie beyond the tuning constant.
    time_unit : str or None
        If x held dates or durations, the unit that the polynomials' x counts.
    time_origin : numpy.ndarray of datetime64 or None
        If x held dates, the time in UTC at which each polynomial's x is 0.
    status_code, method_code : numpy.ndarray of int8
        `status` and `solver` as numbers. The code of ``"ok"`` is 0.
    curves : object
        The scaled form of the polynomials, from which they are evaluated.

    Examples
    --------
    >>> fits = bulkfit.fit([0, 1, 2], [[1, 3, 5], [4, 3, 2]])
    >>> fits.coefficients
    array([[ 1.,  2.],
           [ 4., -1.]])
    >>> fits.status.tolist()
    ['ok', 'ok']
    """

    _context: FitContext
    _time_axis: time_axis.TimeAxis | None  # None unless x held dates or durations
    _selection: Indices | None  # after indexing: each fit's flat index among those of the call

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the series, and so of each field."""
        return self.n.shape

    @property
    def time_unit(self) -> str | None:
        """The unit that x counts, if it held dates or durations."""
        return None if self._time_axis is None else self._time_axis.unit

    @property
    def time_origin(self) -> np.ndarray | None:
        """The time in UTC at which each series' x is 0, if x held dates."""
        if self._time_axis is None or self._time_axis.origins is None:
            return None
        return self._time_axis.origins.reshape(self.shape)

    @cached_property
    def t(self) -> Floats:
        """Each coefficient divided by its standard error."""
        return inference.compute_t_values(self.coefficients, self.stderr)

    @cached_property
    def p(self) -> Floats:
        """The two-sided p-values: by Student's t, or by the normal with `sigma`, Huber or Tukey."""
        context = self._context
        dof = inference.compute_dof(self.n, self.degree, context.model, context.has_sigma)
        return inference.compute_p_values(self.t, dof[..., None])

    @property
    def tvalues(self) -> Floats:
        """The same as `t`, under its name in a job's results."""
        return self.t

    @property
    def pvalues(self) -> Floats:
        """The same as `p`, under its name in a job's results."""
        return self.p

    def __call__(self, x: ArrayLike) -> Floats:
        """Evaluate every curve at every x, in double-double arithmetic.

        Parameters
        ----------
        x : array_like
            Where to evaluate them. Fits over dates or durations take those, or numbers of
            `time_unit` (since `time_origin`, for dates).

        Returns
        -------
        numpy.ndarray
            The values in the units of the data. Their shape is `shape` followed by that of `x`. A
            series that has no fit gives NaN.

        Raises
        ------
        UsageError
            `x` holds times and the fitted x did not, or it has another physical unit.

        Examples
        --------
        >>> fits = bulkfit.fit([0, 1, 2], [[1, 3, 5], [4, 3, 2]])
        >>> fits([10, 20])
        array([[ 21.,  41.],
               [ -6., -16.]])
        """
        array_conversion.check_unit("x", x, "the fitted x was", self._context.x_unit)
        is_dated = self._time_axis is not None and self._time_axis.origins is not None
        x_array = array_conversion.to_array("x", time_axis.parse_date_strings(x) if is_dated else x)
        numbers = x_array.ravel()
        if x_array.dtype.kind != "f":
            if self._time_axis is None:
                raise UsageError("these fits are over numbers, not times: give numbers")
            numbers = self._time_axis.convert_times(numbers)
        model = self._context.model
        numbers = TRANSFORMS_BY_NAME[model.x_transform].forward(numbers)
        points = np.broadcast_to(numbers, (self.n.size, x_array.size)).ravel()
        values, _ = self.curves.at(points, np.arange(self.n.size + 1) * x_array.size)
        return (
            TRANSFORMS_BY_NAME[model.y_transform]
            .inverse(values)
            .reshape(self.shape + x_array.shape)
        )

    @overload
    def __getitem__(self, index: slice | list[int] | np.ndarray) -> Fits: ...
    @overload
    def __getitem__(self, index: Any) -> Any: ...
    def __getitem__(self, index: Any) -> Fit | Fits:
        """Select series, as numpy would from an array of shape `shape`.

        Parameters
        ----------
        index : int, slice, array_like or tuple of these
            Any index that numpy accepts, including a boolean mask.

        Returns
        -------
        Fit or Fits
            A `Fit` if the index names a single series, and otherwise a `Fits`.

        Raises
        ------
        IndexError
            The index is out of range.

        Examples
        --------
        >>> fits = bulkfit.fit([0, 1, 2], [[1, 3, 5], [4, 3, 2]])
        >>> fits[1].coefficients
        [4.0, -1.0]
        >>> fits[fits.coefficients[:, 1] > 0].shape
        (1,)
        """
        indices = self._flat_indices[index]
        selected = self._take(np.atleast_1d(indices))
        return selected if np.ndim(indices) else selected._to_single_fit()

    def __iter__(self) -> Iterator[Any]:
        """Iterate along the first axis. With only one axis, each item is a `Fit`."""
        return map(self.__getitem__, range(len(self)))

    def to_frame(self, flat: bool = False) -> pl.DataFrame:
        """Return the fits as a table, with one row for each series.

        Parameters
        ----------
        flat : bool, default False
            Give each entry of a list its own column: c0, c1, ... for `coefficients`, and likewise
            se0, t0 and p0.

        Returns
        -------
        polars.DataFrame
            The columns of a job's results, without `source`. What is undefined is null. `series`
            has the names from a data frame, or else indices such as ``"2/3"``.

        Examples
        --------
        >>> fits = bulkfit.fit([0, 1, 2], [[1, 3, 5], [4, 3, 2]])
        >>> fits.to_frame(flat=True).select("series", "c0", "c1").rows()
        [('0', 1.0, 2.0), ('1', 4.0, -1.0)]
        """
        from bulkfit.api.arrays import fits_frame

        return fits_frame.build_frame(self, self._list_labels(), flat)

    def __repr__(self) -> str:
        from bulkfit.render import previews

        return previews.format_text(*self._build_preview())

    def _repr_html_(self) -> str:
        """Return a table of the first fits, for a notebook."""
        from bulkfit.render import previews

        return previews.format_html(*self._build_preview())

    def _build_preview(self) -> tuple[str, pl.DataFrame, int]:
        """Return the arguments of a preview: a title, the first fits, and the number of all."""
        from bulkfit.render import previews

        count, ok_count = self.n.size, np.count_nonzero(self.status_code == Status.ok)
        size = " × ".join(f"{length:,}" for length in self.shape)
        title = f"Fits of {size} series, {ok_count:,} ok. Coefficients ascend in power"
        names = ["series", "status", "n", "degree", "r2", "digits", "coefficients"]
        if self._time_axis is not None:
            title += f" of x in {previews.TIME_UNIT_NAMES[self._time_axis.unit]}"
            if self._time_axis.origins is not None:
                title += " since time_origin"
                names.insert(names.index("r2"), "time_origin")
        first = self._take(np.arange(min(count, previews.MAX_ROWS))).to_frame()
        return title, first.select(names), count

    @cached_property
    def _flat_indices(self) -> Indices:
        """The flat index of each series, in the shape of the series."""
        return np.arange(self.n.size).reshape(self.shape)

    def _flatten(self, name: str) -> np.ndarray:
        """Return one of the arrays, with all the series along its first axis."""
        values: np.ndarray = getattr(self, name)
        return values.reshape(self.n.size, *values.shape[self.n.ndim :])

    def _take(self, indices: Indices) -> Fits:
        """Return the fits at these flat indices, in the shape of `indices`."""
        times = None if self._time_axis is None else self._time_axis[indices.ravel()]
        return Fits(
            **{name: self._flatten(name)[indices] for name in _ARRAY_NAMES},
            curves=self.curves[indices.ravel()],
            _context=self._context,
            _time_axis=times,
            _selection=indices if self._selection is None else self._selection.ravel()[indices],
        )

    def _to_single_fit(self) -> Fit:
        """Convert the fits of exactly one series to a `Fit`."""
        from bulkfit.results.evaluate.single_fit import build_fit

        values = {"source": "", **self.to_frame().row(0, named=True)}
        return build_fit(values, self.curves, Spec(self._context.model, ReadOptions()))

    def _list_labels(self) -> list[str]:
        """Return each series' name in the user's data frame, or else its index, such as "2/3"."""
        indices = (self._flat_indices if self._selection is None else self._selection).ravel()
        names = self._context.names
        if names is not None:
            return [names[index] for index in indices.tolist()]
        axes = np.unravel_index(indices, self._context.shape) if len(indices) else ()
        return list(map("/".join, zip(*(map(str, axis.tolist()) for axis in axes), strict=True)))


def build_fits(
    batch_fits: BatchFits, context: FitContext, times: time_axis.TimeAxis | None
) -> Fits:
    """Wrap the solver's fits as a `Fits`, with its arrays in the shape of the user's series."""
    fits = object.__new__(Fits)  # a frozen `__init__` would cost as much as a short fit
    attributes = vars(fits)
    attributes.update(vars(batch_fits), _context=context, _time_axis=times, _selection=None)
    if len(context.shape) > 1:
        for name in _ARRAY_NAMES:
            attributes[name] = attributes[name].reshape(context.shape + attributes[name].shape[1:])
    return fits
