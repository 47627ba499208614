"""`bulkfit.fit`, which fits one polynomial to each series of an array."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal

from numpy.typing import ArrayLike

from bulkfit.api.arrays import time_axis
from bulkfit.api.arrays.arguments import flatten_series, warn_caller
from bulkfit.api.arrays.fits import FitContext, Fits, build_fits
from bulkfit.errors import UsageError, reword_flags_as_keywords
from bulkfit.solvers import array_conversion
from bulkfit.solvers.batch_fits import fit_batch
from bulkfit.spec import Model
from bulkfit.spec.model import RangeLike


@reword_flags_as_keywords
def fit(
    x: ArrayLike,
    y: ArrayLike,
    degree: int | Literal["auto"] = 1,
    *,
    axis: int = -1,
    offsets: ArrayLike | None = None,
    solver: str = "auto",
    weight: ArrayLike | str | None = None,
    sigma: ArrayLike | None = None,
    no_intercept: bool = False,
    through: tuple[float, float] | None = None,
    robust: str | None = None,
    max_degree: int | None = None,
    tuning: float | None = None,
    criterion: str | None = None,
    x_transform: str | None = None,
    y_transform: str | None = None,
    x_range: RangeLike | Sequence[RangeLike] | None = None,
    time_unit: str | None = None,
    time_origin: Any = None,
    threads: int = 1,
) -> Fits:
    """Fit a least-squares polynomial to each series of an array.

    A point is dropped if it has a NaN, an infinity, a masked cell or a weight of zero. A series
    that cannot be fitted gets a `status` that says why, and does not affect the others.

    Parameters
    ----------
    x : array_like, shape (n,) or that of y
        Numbers, dates or durations: one row that all series share, or one value for each y.
        pandas and xarray objects are paired with y by position, not by label.
    y : array_like, shape (..., n)
        The values to fit. A 1-D array is one series, and by default a 2-D array has one a row.
    degree : int or {"auto"}, default 1
        The highest power, from 0 to 30. "auto" chooses the best degree for each series, up to
        `max_degree`.
    axis : int, default -1
        The axis of y along which each series runs.
    offsets : array_like of int, shape (m + 1,), optional
        Cuts a 1-D x and y into m series of any lengths. Series i is
        ``y[offsets[i]:offsets[i + 1]]``, so the offsets start at 0 and end at ``len(y)``.
    solver : {"auto", "normal", "givens"}, default "auto"
        The method: normal equations or Givens rotations. The default, "auto", takes for each series
        the fastest one that can guarantee 15 digits.
    weight : array_like or {"1/x", "1/x^2", "1/y", "1/y^2"}, optional
        Multiplies each squared residual, so it is the square of the `w` of `numpy.polyfit`. An
        array has the shape (n,), or broadcasts to that of y. By default all weights are 1.
    sigma : array_like, optional
        The absolute uncertainty of y, shaped as `weight` is. The weight is then 1/sigma², the
        standard errors are not rescaled, and `rss` is χ². Cannot be combined with `weight`.
    no_intercept : bool, default False
        Make the curve pass through the origin. With a transform, make the constant term zero.
    through : tuple, optional
        A point (x, y) through which the curve must pass. `r2` is then taken about its y.
    robust : {"huber", "tukey", "clip", "baseline"}, optional
        How to resist outliers; by default they are not resisted. "huber" and "tukey" give them less
        weight. "clip" drops them and fits again. "baseline" finds a curve under the peaks. Cannot
        be combined with `sigma` or ``degree="auto"``.
    max_degree : int, optional
        The highest degree that ``degree="auto"`` tries; default 8.
    tuning : float, optional
        The constant of the `robust` method. The defaults are 1.345 for "huber", 4.685 for "tukey",
        3 for "clip" and 1 for "baseline".
    criterion : {"bicc", "bic"}, optional
        What ``degree="auto"`` minimises. The default, "bicc", is BIC with a correction that keeps
        short series from being overfitted.
    x_transform : {"log", "log10", "reciprocal", "sqrt"}, optional
        Fit against this function of x. A row outside the function's domain is dropped.
    y_transform : {"log", "log10", "reciprocal", "sqrt"}, optional
        Fit this function of y. With either transform, the coefficients and diagnostics are those
        of the transformed values, and all else is in the units of the data.
    x_range : str or tuple or list of these, optional
        Fit only the rows whose x lies in this range or in one of these ranges, ends included. A
        range is "LOW..HIGH" or a pair, and an end that is empty or None is open. Where x is dates,
        the ends may be dates.
    time_unit : {"s", "min", "h", "d", "y"}, optional
        The unit in which dates and durations are counted; default "d". A year is 365.25 days.
    time_origin : str or timestamp, optional
        The date at which x is 0. The default is the earliest usable time of each series.
    threads : int, default 1
        How many threads to use. The result is the same for any number.

    Returns
    -------
    Fits
        Arrays such as `status`, `n`, `r2` and `rss`, in the shape of y without its axis. That is
        (1,) for a 1-D y, and (m,) with `offsets`. `coefficients`, `stderr`, `t` and `p` add a last
        axis of ascending powers, so the constant term comes first. Call the result to evaluate
        the curves, or index it to get one series' `Fit`.

    Raises
    ------
    UsageError
        An option is wrong, or the arrays' shapes, types or units do not suit each other.

    See Also
    --------
    fit_table : Fit the series of a data frame or a file.
    fit_xarray : Fit along a dimension of a labelled array.
    rolling : Fit a moving window.

    Examples
    --------
    Fit a parabola to each of two series, and evaluate both at x = 10:

    >>> import bulkfit
    >>> fits = bulkfit.fit([0, 1, 2, 3], [[1, 2, 5, 10], [0, 2, 4, 6]], degree=2)
    >>> fits.coefficients
    array([[1., 0., 1.],
           [0., 2., 0.]])
    >>> fits(10)
    array([101.,  20.])

    Series of different lengths lie end to end:

    >>> ragged = bulkfit.fit([0, 0, 1, 2], [7, 1, 3, 5], offsets=[0, 1, 4])
    >>> ragged.status.tolist()
    ['too_few_points', 'ok']

    Dates count in days since the start of the series:

    >>> import numpy as np
    >>> dates = np.array(["2024-01-01", "2024-01-03", "2024-01-04"], "datetime64[D]")
    >>> bulkfit.fit(dates, [10, 11, 11.5])[0].coefficients
    [10.0, 0.5]
    """
    formula = None
    if isinstance(weight, str):
        formula, weight = weight, None
    model = _build_model(
        degree=degree,
        max_degree=max_degree,
        solver=solver,
        no_intercept=no_intercept,
        through=through,
        robust=robust,
        tuning=tuning,
        criterion=criterion,
        x_transform=x_transform,
        y_transform=y_transform,
        x_range=x_range,
        weight_formula=formula,
    )
    model.check_weighting(weight=weight is not None, sigma=sigma is not None)
    if not isinstance(threads, int) or threads < 1:
        raise UsageError(f"threads must be a whole number from 1 up, not {threads!r}")
    series = flatten_series(x, y, axis, offsets, weight, sigma)
    numeric_x, times = time_axis.convert_x(series, time_unit, time_origin)
    ranges = times.convert_ranges(model.x_range) if times and model.x_range else None
    notes: Counter[str] = Counter()
    flat_fits = fit_batch(series.to_batch(numeric_x), model, threads, ranges, notes)
    for reason, count in notes.items():
        warn_caller(f"{reason}: {count:,}")
    context = FitContext(
        model,
        has_sigma=sigma is not None,
        x_unit=array_conversion.get_unit(x),
        shape=series.shape or (len(flat_fits),),
        names=_get_series_names(y, axis),
    )
    return build_fits(flat_fits, context, times)


_build_cached_model = lru_cache(typed=True)(Model.from_options)


def _build_model(**options: Any) -> Model:
    """Build the model, from a cache if possible: checking options takes longer than a short fit."""
    if options["through"] is not None or options["x_range"] is not None:
        # The cache cannot tell apart the types within a sequence.
        return Model.from_options(**options)
    try:
        return _build_cached_model(**options)
    except TypeError:  # an unhashable option is invalid, and the uncached call says why
        return Model.from_options(**options)


def _get_series_names(y: Any, axis: int) -> list[str] | None:
    """Return the column or row labels that name the series of a data frame, or else None."""
    if len(getattr(y, "shape", ())) != 2 or not hasattr(type(y), "columns"):
        return None
    names = y.columns if axis % 2 == 0 else getattr(y, "index", None)
    return None if names is None else list(map(str, names))
