"""Intervals and tests: by Student's t, or by the normal for --sigma and (as in RLM) --robust."""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy.special import stdtr, stdtrit

from bulkfit.errors import UsageError
from bulkfit.spec import Spec


def _freedom(rows: pl.DataFrame, spec: Spec) -> np.ndarray:
    if spec.reading.sigma is not None or spec.model.robust:
        return np.full(len(rows), np.inf)
    terms = rows["degree"] + 1 - spec.model.lowest_degree
    return (rows["n"] - terms).cast(pl.Float64).to_numpy()


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise UsageError(f"--level must lie between 0 and 1, such as 0.95, not {level!r}")


def quantiles(rows: pl.DataFrame, spec: Spec, level: float) -> np.ndarray:
    """For each fit, how many standard errors an interval of this level reaches to either side."""
    freedoms, which = np.unique(_freedom(rows, spec), return_inverse=True)
    reach: np.ndarray = -stdtrit(freedoms, (1 - level) / 2)[which]
    return reach


def tests(
    row: pl.DataFrame, spec: Spec, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The t statistic and two-sided p-value of each coefficient of one fit."""
    t = values / np.where(errors > 0, errors, np.nan)
    return t, 2 * stdtr(_freedom(row, spec), -abs(t))
