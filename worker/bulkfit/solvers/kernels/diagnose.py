"""From what the solvers measured to the fields of a fit. What is undefined becomes NaN."""

from __future__ import annotations

from math import e, inf, isfinite, isnan, log, nan, pi, sqrt

from bulkfit.solvers import layout
from bulkfit.solvers.kernels.entry import integers_at
from bulkfit.solvers.kernels.lanes import Pointer, at, inline
from bulkfit.solvers.layout import FINAL_ROUNDING, Diagnosis, Outcome, Status, Tables

OK, NOT_CONVERGED = int(Status.ok), int(Status.not_converged)

# The greatest error that leaves 15, 14, … digits.
LIMITS = tuple(float(f"1e-{digits}") - FINAL_ROUNDING for digits in range(15, 0, -1))


@inline
def _finite(value: float) -> float:
    return value if isfinite(value) else nan


@inline
def _digits(error: float) -> int:
    lost = 0
    while lost < 15 and not error <= LIMITS[lost]:
        lost += 1
    return 15 - lost


@inline
def _tidy(coefficients: Pointer, stderr: Pointer, width: int, degree: int, is_fitted: bool) -> None:
    has_errors = is_fitted and not isnan(stderr[0])
    for k in range(width):
        if k > degree or not is_fitted:
            coefficients[k] = 0.0 if is_fitted else nan
        stderr[k] = nan if not has_errors else 0.0 if k > degree else _finite(stderr[k])


def kernel(tables: Tables, outcome: Outcome, out: Diagnosis) -> None:
    """The tables are tidied in place."""
    count, width = tables.series, tables.width
    known_n = log_n = normaliser = nan
    for series in range(count):
        summary, status = at(tables.summary, series), outcome.status[series]
        degree, is_fitted = outcome.degree[series], status in (OK, NOT_CONVERGED)
        n, p = summary[layout.N * count], degree + outcome.intercepts
        row = series * width
        _tidy(at(tables.coefficients, row), at(tables.stderr, row), width, degree, is_fitted)
        norm = summary[layout.RESIDUAL_NORM * count] if is_fitted else nan
        for field in range(layout.RSS, layout.SUMMARY_ROWS):
            summary[field * count] = _finite(summary[field * count]) if is_fitted else nan
        for field in (layout.X_MIN, layout.X_MAX):
            summary[field * count] = _finite(summary[field * count] + 0.0)

        if n != known_n:
            known_n, log_n, normaliser = n, log(n), log(2 * pi * e / n)
        freedom = n - p if n > p else nan
        residual_sd = norm / sqrt(freedom)
        deviance = n * (2 * log(norm) + normaliser)
        if outcome.is_weighted:
            deviance -= outcome.log_weights[series]
        beyond = 0.0
        if outcome.is_robust:
            deviance, beyond = nan, outcome.scatter[layout.BEYOND * count + series]
            if not isnan(residual_sd):
                residual_sd = outcome.scatter[layout.SCALE * count + series]
        unexplained = (n - outcome.intercepts) / freedom * (1 - summary[layout.R2 * count])

        measures, counts = at(out.measures, series), integers_at(out.counts, series)
        measures[layout.RESIDUAL_SD * count] = _finite(residual_sd)
        measures[layout.ADJUSTED_R2 * count] = _finite(1 - unexplained)
        measures[layout.AIC * count] = _finite(deviance + 2 * p)
        measures[layout.BIC * count] = _finite(deviance + log_n * p)
        rows = outcome.offsets[series + 1] - outcome.offsets[series]
        counts[layout.USED * count], counts[layout.DROPPED * count] = int(n), rows - int(n)
        counts[layout.DOWNWEIGHTED * count] = int(beyond)
        error = summary[layout.ERROR * count] if status == OK else inf
        counts[layout.DIGITS * count] = _digits(error)
        counts[layout.TERMS * count] = p if is_fitted else 0
