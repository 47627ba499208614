"""Some fits in memory, ready to be evaluated at many points."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bulkfit.fields import Y_COLUMN
from bulkfit.ingest.values import origins
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.query.derived_columns import compute_row_dof
from bulkfit.results.query.result_set import ResultSet
from bulkfit.solvers import scales, student
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.solvers.curves import Curves
from bulkfit.solvers.scales import SCALES, Scale
from bulkfit.spec.query import Query

NO_FIT = -1
COLUMNS = (
    *("source", "series", "keys", "n", "degree", "residual_sd", "x_min", "x_max", "condition"),
    *("time_unit", "time_origin", "curve"),
)
# Past this condition number, a stored curve may be too wild to differentiate or to invert.
_SOUND = 1e22


@dataclass(frozen=True)
class FitEvaluator:
    """Methods take `which`, the index of each point's fit. The last row, NO_FIT, is all null."""

    fitted: ResultSet
    rows: pl.DataFrame
    curves: Curves
    _known: dict[object, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, fitted: ResultSet, batches: Iterable[pl.DataFrame]) -> FitEvaluator:
        """Batch by batch, so that the curves are never all held in both of their forms."""
        parts = [(rows.drop("curve"), fitted.unpack_curves(rows)) for rows in batches]
        rows = pl.concat([*(it for it, _ in parts), parts[0][0].clear(1)], rechunk=True)
        width = max(curves.words.shape[1] for _, curves in parts)
        every = Curves(np.zeros((len(rows), width)), np.zeros(len(rows), np.int64))
        end = len(rows) - 1
        while parts:
            _, curves = parts.pop()
            own, end = slice(end - len(curves.terms), end), end - len(curves.terms)
            every.words[own, : curves.words.shape[1]], every.terms[own] = curves.words, curves.terms
        return cls(fitted, rows, every)

    @classmethod
    def whole(cls, fitted: ResultSet, query: Query, *more: str) -> FitEvaluator:
        return cls.of(fitted, fitted.batches(query, [*COLUMNS, *more]))

    @classmethod
    def batches(cls, fitted: ResultSet, query: Query, size: int) -> Iterator[FitEvaluator]:
        for batch in fitted.batches(query, COLUMNS):
            yield from (cls.of(fitted, [it]) for it in list(batch.iter_slices(size)) or [batch])

    def __len__(self) -> int:
        return len(self.rows) - 1

    def column(self, name: str) -> Floats:
        if name not in self._known:
            self._known[name] = self.rows[name].cast(pl.Float64).to_numpy()
        values: Floats = self._known[name]
        return values

    def reach(self, level: float) -> Floats:
        """For each fit, how many standard errors an interval reaches to either side."""
        if level not in self._known:
            self._known[level] = student.t_critical(
                level, compute_row_dof(self.rows, self.fitted.spec)
            )
        values: Floats = self._known[level]
        return values

    def derivative(self, order: int) -> Curves:
        """Without the curves whose derivatives and roots could not be trusted."""
        if ("derivative", order) not in self._known:
            terms = np.where(self.column("condition") > _SOUND, 0, self.curves.terms)
            self._known["derivative", order] = Curves(self.curves.words, terms).derivative(order)
        curves: Curves = self._known["derivative", order]
        return curves

    @property
    def x_scale(self) -> Scale:
        return SCALES[self.fitted.spec.model.x_transform]

    @property
    def y_scale(self) -> Scale:
        return SCALES[self.fitted.spec.model.y_transform]

    @cached_property
    def origins(self) -> Instants:
        return origins.of(self.rows)

    @property
    def time_unit(self) -> str:
        return self.fitted.spec.read_options.time_unit or "d"

    def numbers(self, which: Indices, x: Floats | Instants) -> Floats:
        if isinstance(x, Instants):
            return x.since(origins.take(self.origins, which), self.time_unit)
        return x

    def times(self, which: Indices, x: Floats) -> Instants:
        return origins.after(origins.take(self.origins, which), x, self.time_unit)

    def band(self, which: Indices, x: Floats, derivative: int = 0) -> tuple[Floats, Floats]:
        """The value at each x, and its standard error, on the fitted scale."""
        curves, errors = (
            self.derivative(derivative) if derivative else self.curves,
            np.empty(len(x)),
        )
        return curves.each(which, self.x_scale.forward(x), errors=errors), errors

    def noise(self, which: Indices, x: Floats, y: Floats, own: Floats | None) -> Floats:
        """A reading's standard deviation, on the fitted scale. `own` is its weight or sigma."""
        spec = self.fitted.spec
        if spec.read_options.sigma is not None:
            sigma = np.full(len(x), np.nan) if own is None else own
            return np.where(sigma > 0, sigma * self.y_scale.slope(y), np.nan)
        sd = self.column("residual_sd")[which]
        if spec.model.weight_formula:
            own = scales.weights(spec.model.weight_formula, x, y)
        return (
            sd if own is None else sd / np.sqrt(np.where((own > 0) & (own < np.inf), own, np.nan))
        )

    def is_outside(self, which: Indices, x: Floats) -> np.ndarray:
        return (x < self.column("x_min")[which]) | (x > self.column("x_max")[which])

    @cached_property
    def keys(self) -> list[pl.Series]:
        return self.fitted.labels.extract_keys(self.rows)

    @cached_property
    def y_names(self) -> pl.Series:
        return self.fitted.labels.y_names(self.rows).alias(Y_COLUMN)

    def names(self, which: Indices, key_names: Sequence[str]) -> list[pl.Series]:
        """`source`, `series` and the key columns."""
        keys = map(pl.Series.alias, self.keys, key_names)
        return self.gathered(which, [self.rows["source"], self.rows["series"], *keys])

    def gathered(self, which: Indices, columns: list[pl.Series]) -> list[pl.Series]:
        places = pl.Series(np.where(which < 0, len(self), which).astype(np.uint32))
        return [column.gather(places) for column in columns]


def finite(name: str, values: Floats) -> pl.Series:
    """What is undefined is null."""
    is_infinite = np.isinf(values)
    values = np.where(is_infinite, np.nan, values) if is_infinite.any() else values
    return pl.Series(name, values, nan_to_null=True)
