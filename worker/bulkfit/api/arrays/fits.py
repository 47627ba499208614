"""`bulkfit.Fits`: the fits of an array, in the shape of its series."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from bulkfit.api.arrays import time_axis
from bulkfit.errors import UsageError
from bulkfit.solvers import batch_fits as solved
from bulkfit.solvers import student, wrappers
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.solvers.scales import SCALES
from bulkfit.spec import Model, ReadOptions, Spec

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.evaluate.single_fit import Fit

_ARRAYS = [field.name for field in fields(solved.BatchFits) if field.name != "curves"]


class Setting(NamedTuple):
    """What the fits of one call have in common."""

    model: Model
    has_sigma: bool
    x_unit: Any  # if x was a quantity
    shape: tuple[int, ...]
    names: list[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Fits(solved.BatchFits):
    """The result fields as arrays, in y's shape without its axis. What is undefined is NaN.

    `coefficients`, `stderr`, `t` and `p` add a last axis, of ascending powers of x. With
    ``degree="auto"`` it is as long as the highest degree allows, and `coefficients` and `stderr`
    are zero past a series' own `degree`.

    Call the fits to evaluate them. Index them like an array: one series is a `Fit`.
    """

    _setting: Setting
    _clock: time_axis.Clock | None
    _chosen: Indices | None  # the places among the call's fits, if these are only some of them

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n.shape

    @property
    def time_unit(self) -> str | None:
        """What x counts, where it was dates or durations."""
        return None if self._clock is None else self._clock.unit

    @property
    def time_origin(self) -> np.ndarray | None:
        """Where x was dates: for each series, the time in UTC at which x is 0."""
        if self._clock is None or self._clock.origins is None:
            return None
        return self._clock.origins.reshape(self.shape)

    @cached_property
    def t(self) -> Floats:
        """Each coefficient over its standard error."""
        with np.errstate(all="ignore"):
            t = self.coefficients / self.stderr
        return np.where(np.isfinite(t), t, np.nan)

    @cached_property
    def p(self) -> Floats:
        """Two-sided: by Student's t, or by the normal with `sigma`, Huber or Tukey."""
        model = self._setting.model
        freedom = self.n - (self.degree + 1 - model.lowest_degree)
        is_normal = self._setting.has_sigma or model.robust in ("huber", "tukey")
        return student.tails(self.t, np.where(is_normal, np.inf, freedom)[..., None])

    @property
    def tvalues(self) -> Floats:
        """`t`, by its name in a job's results."""
        return self.t

    @property
    def pvalues(self) -> Floats:
        """`p`, by its name in a job's results."""
        return self.p

    def __call__(self, x: ArrayLike) -> Floats:
        """Every curve at every x, in double-double. The shape is `shape`, then that of x.

        Fits over dates or durations take those, or numbers that count as their own x does.
        """
        wrappers.check_unit("x", x, "the fitted x was", self._setting.x_unit)
        is_dated = self._clock is not None and self._clock.origins is not None
        given = wrappers.unwrapped("x", time_axis.spelled_out(x) if is_dated else x)
        numbers = given.ravel()
        if given.dtype.kind != "f":
            if self._clock is None:
                raise UsageError("these fits are over numbers, not times: give numbers")
            numbers = self._clock.numbers(numbers)
        model = self._setting.model
        numbers = SCALES[model.x_transform].forward(numbers)
        points = np.broadcast_to(numbers, (self.n.size, given.size)).ravel()
        values, _ = self.curves.at(points, np.arange(self.n.size + 1) * given.size)
        return SCALES[model.y_transform].back(values).reshape(self.shape + given.shape)

    @overload
    def __getitem__(self, index: slice | list[int] | np.ndarray) -> Fits: ...
    @overload
    def __getitem__(self, index: Any) -> Any: ...
    def __getitem__(self, index: Any) -> Fit | Fits:
        places = self._places[index]
        some = self._take(np.atleast_1d(places))
        return some if np.ndim(places) else some._only()

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def _places(self) -> Indices:
        return np.arange(self.n.size).reshape(self.shape)

    def _flat(self, name: str) -> np.ndarray:
        values: np.ndarray = getattr(self, name)
        return values.reshape(self.n.size, *values.shape[self.n.ndim :])

    def _take(self, places: Indices) -> Fits:
        return Fits(
            **{name: self._flat(name)[places] for name in _ARRAYS},
            curves=self.curves[places.ravel()],
            _setting=self._setting,
            _clock=self._clock and self._clock[places.ravel()],
            _chosen=places if self._chosen is None else self._chosen.ravel()[places],
        )

    def _only(self) -> Fit:
        from bulkfit.results.evaluate.single_fit import Fit

        row = self.to_frame().row(0, named=True)
        row["t"], row["p"] = row.pop("tvalues"), row.pop("pvalues")
        return Fit(
            source="", **row, _curves=self.curves, _spec=Spec(self._setting.model, ReadOptions())
        )

    def _labels(self) -> list[str]:
        """A frame's names for its series, or else their indices, as in 2/3."""
        chosen = (self._places if self._chosen is None else self._chosen).ravel()
        if (names := self._setting.names) is not None:
            return [names[place] for place in chosen.tolist()]
        indices = np.unravel_index(chosen, self._setting.shape) if len(chosen) else ()
        return list(map("/".join, zip(*(map(str, part.tolist()) for part in indices), strict=True)))

    def to_frame(self, flat: bool = False) -> pl.DataFrame:
        """One row a series, with the columns of a job's results. `flat` spreads the lists out."""
        return _as_frame(self, self._labels(), flat)

    def __repr__(self) -> str:
        from bulkfit.render import previews

        return previews.text(*self._preview())

    def _repr_html_(self) -> str:
        from bulkfit.render import previews

        return previews.html(*self._preview())

    def _preview(self) -> tuple[str, pl.DataFrame, int]:
        from bulkfit.render import previews

        count, ok = self.n.size, np.count_nonzero(self.status_code == 0)
        size = " × ".join(f"{length:,}" for length in self.shape)
        title = f"Fits of {size} series, {ok:,} ok. Coefficients ascend in power"
        names = ["series", "status", "n", "degree", "r2", "digits", "coefficients"]
        if self._clock is not None:
            title += f" of x in {previews.UNITS[self._clock.unit]}"
            if self._clock.origins is not None:
                title += " since time_origin"
                names.insert(4, "time_origin")
        first = self._take(np.arange(min(count, previews.ROWS))).to_frame()
        return title, first.select(names), count


def shaped(flat: solved.BatchFits, setting: Setting, clock: time_axis.Clock | None) -> Fits:
    fits = object.__new__(Fits)  # a frozen `__init__` would cost as much as a short fit
    found = vars(fits)
    found.update(vars(flat), _setting=setting, _clock=clock, _chosen=None)
    if len(setting.shape) > 1:
        for name in _ARRAYS:
            found[name] = found[name].reshape(setting.shape + found[name].shape[1:])
    return fits


def _as_frame(fits: Fits, labels: list[str], flat: bool) -> pl.DataFrame:
    import polars as pl

    from bulkfit.api.arrays import time_axis
    from bulkfit.results.query.fields import AFTER, BEFORE, LISTS

    count = len(labels)
    degree = pl.lit(pl.Series(fits.degree.ravel()))

    def column(name: str) -> list[pl.Expr]:
        values = getattr(fits, name)
        if name in LISTS:
            table = values.reshape(count, values.shape[-1])
            parts = [
                pl.when(degree >= k).then(pl.Series(f"{LISTS[name]}{k}", part, nan_to_null=True))
                for k, part in enumerate(table.T)
            ]
            basis = fits.coefficients if name == "coefficients" else fits.stderr
            listed = pl.concat_list(parts).list.head(degree + 1).alias(name)
            is_known = pl.Series(~np.isnan(basis[..., 0].ravel()))
            return [*parts] if flat else [pl.when(is_known).then(listed)]
        if not isinstance(values, np.ndarray):
            return [pl.repeat(values, count, dtype=pl.String).alias(name)]
        values = values.ravel()
        if name == "time_origin":
            return [pl.lit(time_axis.instants(values).iso().alias(name))]
        if values.dtype == object:
            return [pl.lit(pl.Series(name, values.tolist(), pl.String))]
        found = pl.lit(pl.Series(name, values, nan_to_null=True))
        is_fitted = pl.Series(~np.isnan(fits.coefficients[..., 0].ravel()))
        return [pl.when(is_fitted).then(found) if name in ("degree", "digits") else found]

    names = (*BEFORE, "coefficients", "stderr", *AFTER, "tvalues", "pvalues")
    series = pl.Series("series", labels, pl.String)
    return pl.select(series, *(part for name in names for part in column(name)))
