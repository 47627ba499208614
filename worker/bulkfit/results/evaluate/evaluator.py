"""`FitEvaluator`: some fits in memory, ready to be evaluated at many points at once.

With `--x-transform` or `--y-transform`, the polynomial relates the transformed x and y. Values in
those terms are said to be on the fitted scale.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from bulkfit.fields import Y_COLUMN
from bulkfit.ingest.values import origins
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.query.derived_columns import compute_row_dof
from bulkfit.results.query.result_set import ResultSet
from bulkfit.solvers import student, transforms
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.transforms import TRANSFORMS_BY_NAME, Transform
from bulkfit.spec import Spec
from bulkfit.spec.query import Query

# The fit index of a point that has no fit. It selects the evaluator's last row, which is all null.
NO_FIT = -1

_NEEDED_COLUMNS = (
    *("source", "series", "keys", "n", "degree", "residual_sd", "x_min", "x_max", "condition"),
    *("time_unit", "time_origin", "curve"),
)
# Past this condition number, a stored curve may be too inexact to differentiate or to invert.
_MAX_TRUSTED_CONDITION = 1e22


@dataclass(frozen=True)
class FitEvaluator:
    """Fits and their curves, with one more at the end that stands for "no fit".

    Its methods work on arrays of points. `fit_indices` gives the fit of each point, as an index
    into `rows`, or `NO_FIT`.
    """

    result_set: ResultSet
    rows: pl.DataFrame  # stored columns, without `curve`
    curves: Curves  # one for each row
    # Caches: by column name, by confidence level, and by the order of the derivative.
    _numbers: dict[str, Floats] = field(default_factory=dict, repr=False)
    _t_critical: dict[float, Floats] = field(default_factory=dict, repr=False)
    _derivatives: dict[int, Curves] = field(default_factory=dict, repr=False)

    @classmethod
    def from_batches(cls, result_set: ResultSet, batches: Iterable[pl.DataFrame]) -> FitEvaluator:
        """Build an evaluator from one or more batches of stored rows.

        The curves are unpacked and copied a batch at a time, so that they are never all held twice.
        """
        frames, batch_curves = [], []
        for batch in batches:
            frames.append(batch.drop("curve"))
            batch_curves.append(result_set.unpack_curves(batch))
        null_row = frames[0].clear(1)
        rows = pl.concat([*frames, null_row], rechunk=True)
        width = max(part.words.shape[1] for part in batch_curves)
        curves = Curves(np.zeros((len(rows), width)), np.zeros(len(rows), np.int64))
        end = len(rows) - 1
        while batch_curves:
            part = batch_curves.pop()
            frames.pop()
            start = end - len(part.terms)
            curves.words[start:end, : part.words.shape[1]] = part.words
            curves.terms[start:end] = part.terms
            end = start
        return cls(result_set, rows, curves)

    @classmethod
    def load(cls, result_set: ResultSet, query: Query, *extra_columns: str) -> FitEvaluator:
        """Load all the fits that a query chooses into one evaluator."""
        batches = result_set.fetch_batches(query, [*_NEEDED_COLUMNS, *extra_columns])
        return cls.from_batches(result_set, batches)

    @classmethod
    def load_batches(cls, result_set: ResultSet, query: Query, size: int) -> Iterator[FitEvaluator]:
        """Yield the fits that a query chooses, up to `size` at a time, and at least once."""
        for batch in result_set.fetch_batches(query, _NEEDED_COLUMNS):
            for rows in list(batch.iter_slices(size)) or [batch]:
                yield cls.from_batches(result_set, [rows])

    def __len__(self) -> int:
        """Count the fits, without the one that stands for "no fit"."""
        return len(self.rows) - 1

    @property
    def spec(self) -> Spec:
        """The model and the read options of the job."""
        return self.result_set.spec

    @property
    def x_scale(self) -> Transform:
        """The transform of x, which may be the identity."""
        return TRANSFORMS_BY_NAME[self.spec.model.x_transform]

    @property
    def y_scale(self) -> Transform:
        """The transform of y, which may be the identity."""
        return TRANSFORMS_BY_NAME[self.spec.model.y_transform]

    @property
    def time_unit(self) -> str:
        """The unit that x counts, if it is a date."""
        return self.spec.read_options.time_unit or "d"

    @cached_property
    def time_origins(self) -> Instants:
        """The time at which each row's x is 0, if x is a date."""
        return origins.parse_origins(self.rows)

    @cached_property
    def keys(self) -> list[pl.Series]:
        """Each row's values of the --by columns."""
        return self.result_set.labels.extract_keys(self.rows)

    @cached_property
    def y_names(self) -> pl.Series:
        """The name of each row's y column."""
        return self.result_set.labels.extract_y_names(self.rows).alias(Y_COLUMN)

    def get_numbers(self, name: str) -> Floats:
        """Return a numeric column of `rows` as floats, with NaN for null."""
        if name not in self._numbers:
            self._numbers[name] = self.rows[name].cast(pl.Float64).to_numpy()
        return self._numbers[name]

    def compute_t_critical(self, level: float) -> Floats:
        """Return each row's half-width of an interval at this level, in standard errors."""
        if level not in self._t_critical:
            dof = compute_row_dof(self.rows, self.spec)
            self._t_critical[level] = student.t_critical(level, dof)
        return self._t_critical[level]

    def differentiate(self, order: int) -> Curves:
        """Return each row's derivative. It is NaN where the curve is too ill-conditioned for it."""
        if order not in self._derivatives:
            is_untrusted = self.get_numbers("condition") > _MAX_TRUSTED_CONDITION
            terms = np.where(is_untrusted, 0, self.curves.terms)
            self._derivatives[order] = Curves(self.curves.words, terms).derivative(order)
        return self._derivatives[order]

    def to_numbers(self, fit_indices: Indices, x: Floats | Instants) -> Floats:
        """Convert dates to the x of each point's fit. Numbers are returned as they are."""
        if isinstance(x, Instants):
            return x.measure_from(
                origins.gather_instants(self.time_origins, fit_indices), self.time_unit
            )
        return x

    def to_instants(self, fit_indices: Indices, x: Floats) -> Instants:
        """Convert the x of each point's fit back to a date."""
        return origins.add_elapsed(
            origins.gather_instants(self.time_origins, fit_indices), x, self.time_unit
        )

    def evaluate(
        self, fit_indices: Indices, x: Floats, derivative: int = 0
    ) -> tuple[Floats, Floats]:
        """Return the curve's value at each x, and its standard error, both on the fitted scale."""
        curves = self.differentiate(derivative) if derivative else self.curves
        errors = np.empty(len(x))
        values = curves.each(fit_indices, self.x_scale.forward(x), errors=errors)
        return values, errors

    def compute_scaled_residuals(self, fit_indices: Indices, x: Floats, y: Floats) -> Floats:
        """Return y minus the curve at each point, on the fitted scale and rounded only once."""
        return -self.curves.each(fit_indices, self.x_scale.forward(x), self.y_scale.forward(y))

    def compute_residuals(self, fit_indices: Indices, x: Floats, y: Floats) -> Floats:
        """Return y minus the curve at each point, in the user's units."""
        scaled_x = self.x_scale.forward(x)
        if self.spec.model.y_transform:
            return y - self.y_scale.inverse(self.curves.each(fit_indices, scaled_x))
        return 0.0 - self.curves.each(fit_indices, scaled_x, y)  # negating could give -0.0

    def compute_noise(
        self, fit_indices: Indices, x: Floats, y: Floats, weights: Floats | None
    ) -> Floats:
        """Return the standard deviation of a reading at each point, on the fitted scale.

        `weights` has the readings' weights or, if the job used --sigma, their sigmas. The result is
        NaN where one is invalid, or where a sigma is needed and none is passed.
        """
        if self.spec.read_options.sigma is not None:
            sigma = np.full(len(x), np.nan) if weights is None else weights
            return np.where(sigma > 0, sigma * self.y_scale.slope(y), np.nan)
        residual_sd = self.get_numbers("residual_sd")[fit_indices]
        if formula := self.spec.model.weight_formula:
            weights = transforms.compute_weights(formula, x, y)
        if weights is None:
            return residual_sd
        is_valid = (weights > 0) & (weights < np.inf)
        noise: Floats = residual_sd / np.sqrt(np.where(is_valid, weights, np.nan))
        return noise

    def is_extrapolated(self, fit_indices: Indices, x: Floats) -> np.ndarray:
        """Tell for each x whether it lies outside the range that was fitted."""
        x_min, x_max = self.get_numbers("x_min"), self.get_numbers("x_max")
        return (x < x_min[fit_indices]) | (x > x_max[fit_indices])

    def gather_labels(self, fit_indices: Indices, key_names: Sequence[str]) -> list[pl.Series]:
        """Return the `source`, the `series` and the key columns of each point's fit."""
        keys = map(pl.Series.alias, self.keys, key_names)
        return self.gather(fit_indices, [self.rows["source"], self.rows["series"], *keys])

    def gather(self, fit_indices: Indices, columns: list[pl.Series]) -> list[pl.Series]:
        """Turn columns with a value for each of `rows` into columns with one for each point."""
        indices = pl.Series(np.where(fit_indices < 0, len(self), fit_indices).astype(np.uint32))
        return [column.gather(indices) for column in columns]


def build_finite_column(name: str, values: Floats) -> pl.Series:
    """Return the values as a column in which NaN and infinity are null."""
    is_infinite = np.isinf(values)
    values = np.where(is_infinite, np.nan, values) if is_infinite.any() else values
    return pl.Series(name, values, nan_to_null=True)
