"""`bulkfit.fit`: one polynomial for each series of an array."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal

from numpy.typing import ArrayLike

from bulkfit.api.arrays import time_axis
from bulkfit.api.arrays.arguments import arrange, warn
from bulkfit.api.arrays.fits import Fits, Setting, shaped
from bulkfit.errors import UsageError, naming_keywords
from bulkfit.solvers import wrappers
from bulkfit.solvers.batch_fits import fit_batch
from bulkfit.spec import Model
from bulkfit.spec.model import Span


@naming_keywords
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
    x_range: Span | Sequence[Span] | None = None,
    time_unit: str | None = None,
    time_origin: Any = None,
    threads: int = 1,
) -> Fits:
    """Fit a polynomial to each series.

    The series of `y` run along `axis`, so by default a 2-D `y` holds one a row. `x` is one row for
    all of them, or has the shape of `y`. With `offsets`, series i of a 1-D `y` is
    ``y[offsets[i]:offsets[i + 1]]``.

    `x` may be dates or durations. They count in `time_unit` (s, min, h, d or y; default d), and
    dates from `time_origin`, by default the earliest usable time of each series.

    `weight` multiplies the squared residual, and `sigma` is the absolute uncertainty of y; either
    is one row or broadcasts to the shape of `y`. A row with a NaN, an infinity, a masked cell or a
    zero weight is dropped. A series that cannot be fitted gets a status, and stops no other.

    The options of the model are those of a job. So `weight` may also be a formula such as "1/x".
    """
    formula, weight = (weight, None) if isinstance(weight, str) else (None, weight)
    model = _model(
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
    points = arrange(x, y, axis, offsets, weight, sigma)
    numbers, clock = time_axis.as_numbers(points, time_unit, time_origin)
    ranges = clock.ranges(model.x_range) if clock and model.x_range else None
    notes: Counter[str] = Counter()
    found = fit_batch(points.batch(numbers), model, threads, ranges, notes)
    for reason, count in notes.items():
        warn(f"{reason}: {count:,}")
    shape = points.shape or (len(found),)
    setting = Setting(model, sigma is not None, wrappers.unit_of(x), shape, _names(y, axis))
    return shaped(found, setting, clock)


_known_model = lru_cache(typed=True)(Model.of)


def _model(**options: Any) -> Model:
    """To check the options takes longer than to fit a short series."""
    try:
        is_plain = options["through"] is None and options["x_range"] is None
        return (_known_model if is_plain else Model.of)(**options)
    except TypeError:  # an option that cannot be hashed is a wrong one
        return Model.of(**options)


def _names(y: Any, axis: int) -> list[str] | None:
    """What a data frame calls its series."""
    if len(getattr(y, "shape", ())) != 2 or not hasattr(type(y), "columns"):
        return None
    names = y.columns if axis % 2 == 0 else getattr(y, "index", None)
    return None if names is None else list(map(str, names))
