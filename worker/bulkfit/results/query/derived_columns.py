"""Columns that are not stored, but computed from stored ones when the results are read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import polars as pl

from bulkfit.fields import Y_COLUMN
from bulkfit.ingest.values import origins
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.query import inference
from bulkfit.results.query.series_labels import SeriesLabels
from bulkfit.solvers.batch import Floats
from bulkfit.spec import Spec

# The stored `time_origin` is text. Queries compare this number, of seconds since 1970, instead.
TIME_ORIGIN_SECONDS = "time_origin_seconds"

_LABEL_COLUMNS = ("series", "keys")


@dataclass(frozen=True)
class DerivedColumn:
    """How to compute a column from rows of fits."""

    inputs: tuple[str, ...]  # the stored columns that the rows must have
    compute: Callable[[pl.DataFrame], pl.Series]


def define_derived_columns(spec: Spec, labels: SeriesLabels) -> dict[str, DerivedColumn]:
    """Return a job's derived columns by name. No stored column may have one of these names.

    There is one for each flat column of a derived result field, and some that only queries use.
    """
    columns = {
        Y_COLUMN: DerivedColumn(_LABEL_COLUMNS, labels.extract_y_names),
        TIME_ORIGIN_SECONDS: DerivedColumn(("time_origin",), _compute_origin_seconds),
    }
    for index in range(len(labels.roles.by)):
        columns[name_key_column(index)] = DerivedColumn(
            _LABEL_COLUMNS, partial(_extract_key, labels, index)
        )
    for power in range(spec.model.highest_degree + 1):
        inputs = (f"c{power}", f"se{power}")
        columns[f"t{power}"] = DerivedColumn(inputs, partial(_compute_t_column, power))
        columns[f"p{power}"] = DerivedColumn(
            (*inputs, "n", "degree"), partial(_compute_p_column, spec, power)
        )
    return columns


def name_key_column(index: int) -> str:
    """Return the internal name of a --by column. Its own name could be that of a stored column."""
    return f"key_{index}"


def compute_row_dof(rows: pl.DataFrame, spec: Spec) -> Floats:
    """Return the degrees of freedom of each row of fits. Infinity stands for the normal."""
    has_sigma = spec.read_options.sigma is not None
    n, degree = rows["n"].to_numpy(), rows["degree"].to_numpy()
    return inference.compute_dof(n, degree, spec.model, has_sigma)


def to_epoch_seconds(times: Instants) -> Floats:
    """Convert times to seconds since 1970, rounded to doubles."""
    seconds: Floats = times.seconds + times.nanos / 1e9
    return seconds


def _compute_origin_seconds(rows: pl.DataFrame) -> pl.Series:
    """Return each fit's time origin in seconds since 1970."""
    return pl.Series(to_epoch_seconds(origins.parse_origins(rows)), nan_to_null=True)


def _extract_key(labels: SeriesLabels, index: int, rows: pl.DataFrame) -> pl.Series:
    """Return each fit's value of one --by column."""
    return labels.extract_keys(rows)[index]


def _compute_t(power: int, rows: pl.DataFrame) -> Floats:
    """Return the t value of one coefficient of each fit."""
    return inference.compute_t_values(rows[f"c{power}"].to_numpy(), rows[f"se{power}"].to_numpy())


def _compute_t_column(power: int, rows: pl.DataFrame) -> pl.Series:
    """Return the column t<power>."""
    return pl.Series(_compute_t(power, rows), nan_to_null=True)


def _compute_p_column(spec: Spec, power: int, rows: pl.DataFrame) -> pl.Series:
    """Return the column p<power>."""
    p = inference.compute_p_values(_compute_t(power, rows), compute_row_dof(rows, spec))
    return pl.Series(p, nan_to_null=True)
