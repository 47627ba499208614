"""The kernel that turns what the solvers measured into the result fields of each fit.

For n points and p free coefficients, with i = 1 if the fit has an intercept and 0 if not:

    residual_sd = √(rss / (n − p))        adj_r2 = 1 − (1 − r2)·(n − i) / (n − p)
    deviance = n·ln(2πe·rss/n) − Σ ln w   aic = deviance + 2p      bic = deviance + p·ln n

A robust fit has its robust scale as residual_sd, and no aic or bic. What is undefined becomes NaN.
"""

from __future__ import annotations

from math import e, inf, isfinite, isnan, log, nan, pi, sqrt

from bulkfit.solvers import layout
from bulkfit.solvers.kernels.jit import inline
from bulkfit.solvers.kernels.memory import Pointer, doubles_at, integers_at
from bulkfit.solvers.layout import (
    FINAL_ROUNDING,
    DiagnosisInput,
    DiagnosisTables,
    SolutionTables,
    Status,
)

OK, NOT_CONVERGED = int(Status.ok), int(Status.not_converged)

MAX_DIGITS = 15
# The greatest error bounds that leave 15, 14, … correct digits.
DIGIT_LIMITS = tuple(float(f"1e-{digits}") - FINAL_ROUNDING for digits in range(MAX_DIGITS, 0, -1))


@inline
def _finite_or_nan(value: float) -> float:
    """Return the value if it is finite, and NaN if not."""
    return value if isfinite(value) else nan


@inline
def _count_digits(error: float) -> int:
    """Return the number of digits that a bound on the relative error guarantees, from 0 to 15."""
    lost = 0
    while lost < MAX_DIGITS and not error <= DIGIT_LIMITS[lost]:
        lost += 1
    return MAX_DIGITS - lost


@inline
def _blank_unused(
    coefficients: Pointer, stderr: Pointer, width: int, degree: int, is_fitted: bool
) -> None:
    """Set a series' coefficients and errors to zero past its degree, or to NaN if it has no fit."""
    has_errors = is_fitted and not isnan(stderr[0])
    for k in range(width):
        if k > degree or not is_fitted:
            coefficients[k] = 0.0 if is_fitted else nan
        stderr[k] = nan if not has_errors else 0.0 if k > degree else _finite_or_nan(stderr[k])


def kernel(tables: SolutionTables, inputs: DiagnosisInput, out: DiagnosisTables) -> None:
    """Fill `out` for every series, and blank what is undefined in `tables`."""
    count, width = tables.series_count, tables.width
    cached_n = log_n = normaliser = nan
    for series in range(count):
        # The tables have a column for each series, so a row's entry is at [row * count].
        summary, status = doubles_at(tables.summary, series), inputs.status[series]
        degree, is_fitted = inputs.degree[series], status in (OK, NOT_CONVERGED)
        n, p = summary[layout.N * count], degree + inputs.intercepts
        row = series * width
        _blank_unused(
            doubles_at(tables.coefficients, row),
            doubles_at(tables.stderr, row),
            width,
            degree,
            is_fitted,
        )
        norm = summary[layout.RESIDUAL_NORM * count] if is_fitted else nan
        for field in range(layout.RSS, layout.SUMMARY_ROWS):
            summary[field * count] = _finite_or_nan(summary[field * count]) if is_fitted else nan
        for field in (layout.X_MIN, layout.X_MAX):
            summary[field * count] = _finite_or_nan(summary[field * count] + 0.0)

        if n != cached_n:  # neighbouring series often have the same n, and logarithms are slow
            cached_n, log_n, normaliser = n, log(n), log(2 * pi * e / n)
        freedom = n - p if n > p else nan
        residual_sd = norm / sqrt(freedom)
        deviance = n * (2 * log(norm) + normaliser)
        if inputs.is_weighted:
            deviance -= inputs.log_weights[series]
        outliers = 0.0
        if inputs.is_robust:
            deviance, outliers = nan, inputs.scatter[layout.OUTLIERS * count + series]
            if not isnan(residual_sd):
                residual_sd = inputs.scatter[layout.ROBUST_SCALE * count + series]
        unexplained = (n - inputs.intercepts) / freedom * (1 - summary[layout.R2 * count])

        measures, counts = doubles_at(out.measures, series), integers_at(out.counts, series)
        measures[layout.RESIDUAL_SD * count] = _finite_or_nan(residual_sd)
        measures[layout.ADJUSTED_R2 * count] = _finite_or_nan(1 - unexplained)
        measures[layout.AIC * count] = _finite_or_nan(deviance + 2 * p)
        measures[layout.BIC * count] = _finite_or_nan(deviance + log_n * p)
        rows = inputs.offsets[series + 1] - inputs.offsets[series]
        counts[layout.USED * count], counts[layout.DROPPED * count] = int(n), rows - int(n)
        counts[layout.DOWNWEIGHTED * count] = int(outliers)
        error = summary[layout.ERROR_BOUND * count] if status == OK else inf
        counts[layout.DIGITS * count] = _count_digits(error)
        counts[layout.TERMS * count] = p if is_fitted else 0
