"""Intervals and tests: by Student's t, or by the normal for --sigma and (as in RLM) M-estimates."""

from __future__ import annotations

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.solvers import student
from bulkfit.spec import Spec


def freedom(rows: pl.DataFrame, spec: Spec) -> np.ndarray:
    if spec.read_options.sigma is not None or spec.model.robust in ("huber", "tukey"):
        return np.full(len(rows), np.inf)
    terms = rows["degree"] + 1 - spec.model.lowest_degree
    return (rows["n"] - terms).cast(pl.Float64).to_numpy()


def check_level(level: float) -> None:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise UsageError(f"--level must lie between 0 and 1, such as 0.95, not {level!r}")


def quantiles(rows: pl.DataFrame, spec: Spec, level: float) -> np.ndarray:
    """For each fit, how many standard errors an interval of this level reaches to either side."""
    return student.t_critical(level, freedom(rows, spec))


def t_values(rows: pl.DataFrame, power: int) -> np.ndarray:
    values, errors = rows[f"c{power}"].to_numpy(), rows[f"se{power}"].to_numpy()
    with np.errstate(all="ignore"):
        t = values / errors
    return np.where(np.isfinite(t), t, np.nan)


def p_values(rows: pl.DataFrame, power: int, spec: Spec) -> np.ndarray:
    return student.tails(t_values(rows, power), freedom(rows, spec))
