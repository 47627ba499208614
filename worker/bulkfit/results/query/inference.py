"""The rules for t values, p-values and degrees of freedom, for arrays and jobs alike.

Tests and intervals use Student's t. They use the normal distribution where the variance is known
(`--sigma`), and for Huber and Tukey fits, as statsmodels' RLM does.

`bulkfit.fit` loads this module, so it must not import polars.
"""

from __future__ import annotations

import numpy as np

from bulkfit.errors import UsageError
from bulkfit.solvers import student
from bulkfit.solvers.batch import Floats
from bulkfit.spec import Model


def compute_dof(n: np.ndarray, degree: np.ndarray, model: Model, has_sigma: bool) -> Floats:
    """Return each fit's degrees of freedom. Infinity stands for the normal distribution."""
    if has_sigma or model.robust in ("huber", "tukey"):
        return np.full(n.shape, np.inf)
    terms = degree + 1 - model.lowest_degree
    return np.asarray(n - terms, np.float64)


def compute_t_values(coefficients: Floats, stderr: Floats) -> Floats:
    """Divide each coefficient by its standard error. The result is NaN unless it is finite."""
    with np.errstate(all="ignore"):
        t = coefficients / stderr
    return np.where(np.isfinite(t), t, np.nan)


def compute_p_values(t: Floats, dof: Floats) -> Floats:
    """Return the two-sided p-value of each t. It is NaN without a t or a degree of freedom."""
    return student.compute_p_values(t, dof)


def check_level(level: float) -> None:
    """Raise UsageError unless `level` is a valid confidence level."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise UsageError(f"--level must lie between 0 and 1, such as 0.95, not {level!r}")
