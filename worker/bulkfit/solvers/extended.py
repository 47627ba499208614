"""The last fallback of "auto": the normal equations, in as many decimal digits as a series needs.

Double-double cannot guarantee 15 digits where the condition number exceeds about 1e16. Nor can it
for a coefficient that is exactly zero far from the origin, such as the curvature of a straight line
over Unix times.

This module follows `kernels.normal` and `kernels.error_analysis` step by step, with their symbols
and their error bound. It doubles the precision until the bound is met. That costs milliseconds for
each series.
"""

from __future__ import annotations

import decimal
import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bulkfit.solvers import layout
from bulkfit.solvers.batch import Batch
from bulkfit.solvers.solutions import Solutions

Decimals = NDArray[Any]  # an array of Decimal objects

MAX_POINTS = 1_000_000  # a longer series keeps the answer of the last kernel, and its `digits`
PRECISIONS = [76 * 2**doubling for doubling in range(9)]  # decimal digits, tried in this order
TOLERANCE = Decimal("1e-25")  # the greatest relative error allowed in a coefficient
SMALL_TERM = Decimal("1e-6")  # as in `kernels.error_analysis`


@dataclass(frozen=True)
class _DecimalProblem:
    """The usable points of a series, and the header of the curve that a kernel made for it."""

    x: Decimals
    y: Decimals
    w: Decimals  # weights, even if the batch has sigmas
    centre: Decimal  # t = (x − centre)·scale
    scale: Decimal
    offset: Decimal  # v = y − offset
    anchor: Decimal | None  # g = x − anchor, or 1 if there is no fixed point


@dataclass(frozen=True)
class _DecimalSolution:
    """The weighted least-squares solution of v ≈ g·q(t)."""

    c: Decimals  # the coefficients of q
    factor: Decimals  # F, such that (CᵀC)⁻¹ = FFᵀ
    coefficients: Decimals  # the coefficients of the powers of x
    unit_stderrs: Decimals  # their standard errors at unit variance
    explained: Decimals  # by how much each term lowers the residual sum of squares
    rss: Decimal
    max_residual: Decimal
    condition: Decimal


def solve(solutions: Solutions, batch: Batch, series: int, terms: int) -> None:
    """Solve one series of full rank again, after a kernel has tried it and chosen its scaling.

    If even the highest precision is not enough, the kernel's answer stays.
    """
    x, y, w = (
        _to_decimals(np.concatenate(parts))
        for parts in zip(*batch.iter_blocks(series), strict=True)
    )
    centre, scale, offset, anchor = _to_decimals(solutions.curves[series, : layout.STDERR_SCALE])
    for precision in PRECISIONS:
        context = decimal.Context(precision, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
        with decimal.localcontext(context):
            weights = 1 / (w * w) if batch.weighting == layout.SIGMA else w
            problem = _DecimalProblem(
                x, y, weights, centre, scale, offset, None if anchor.is_nan() else anchor
            )
            roundoff = (len(x) + 8 * terms + 8) * Decimal(10) ** (1 - precision)
            if solution := _try_solve(problem, terms, roundoff):
                _write_fit(solutions, series, problem, solution, batch.weighting == layout.SIGMA)
                return


def _to_decimals(values: NDArray[np.float64]) -> Decimals:
    """Convert doubles to decimals, exactly."""
    return np.array([Decimal.from_float(value) for value in values.tolist()], dtype=object)


def _try_solve(problem: _DecimalProblem, p: int, roundoff: Decimal) -> _DecimalSolution | None:
    """Solve in the current decimal precision, or return None if that is not enough."""
    t = (problem.x - problem.centre) * problem.scale
    g = Decimal(1) if problem.anchor is None else problem.x - problem.anchor
    v = problem.y - problem.offset
    sums = _sum_powers(problem.w * g * g, t, 2 * p - 1)
    moments = _sum_powers(problem.w * g * v, t, p)

    factor = _factorise(sums, p)
    if factor is None:
        return None
    projections = factor.T @ moments
    c = factor @ projections
    residuals = v - g * np.polynomial.polynomial.polyval(t, c)

    column_bounds = np.cumprod([sums[0].sqrt(), *[abs(t).max()] * (p - 1)])  # √W·τᵏ
    row_squares = (factor * factor).sum(axis=1)
    sensitivity = np.sqrt(row_squares) @ column_bounds
    size = (problem.w * v * v).sum().sqrt() + abs(c) @ column_bounds
    perturbation = roundoff * sensitivity * size
    if roundoff * sensitivity**2 > TOLERANCE:
        return None

    expansion = _build_expansion(problem, p)
    coefficients = expansion @ c
    coefficients[0] += problem.offset
    unit_stderrs = np.sqrt(((expansion @ factor) ** 2).sum(axis=1))
    x_size, y_size = abs(problem.x).max() or Decimal(1), abs(problem.y).max()
    y_size = y_size or abs(problem.offset)
    for k, unit_stderr in enumerate(unit_stderrs):
        error = unit_stderr * perturbation
        if error > TOLERANCE * max(abs(coefficients[k]), SMALL_TERM * y_size / x_size**k):
            return None
        if abs(coefficients[k]) <= error:
            coefficients[k] = Decimal(0)
    rss = (problem.w * residuals * residuals).sum()
    if perturbation > TOLERANCE * y_size * problem.w.min().sqrt():
        return None  # the rounding of heavily weighted points would hide light ones' residuals
    is_exact = rss.sqrt() <= perturbation
    return _DecimalSolution(
        c,
        factor,
        coefficients,
        unit_stderrs,
        explained=projections * projections,
        rss=Decimal(0) if is_exact else rss,
        max_residual=Decimal(0) if is_exact else abs(residuals).max(),
        condition=(p * (row_squares @ sums[::2])).sqrt(),
    )


def _factorise(sums: Decimals, p: int) -> Decimals | None:
    """Return F = U⁻¹D^-½ from the power sums, or None if rounding leaves a pivot not positive."""
    # Eliminating [CᵀC | I] leaves D on the diagonal and U⁻ᵀ on the right.
    matrix = np.array([[*sums[i : i + p], *map(Decimal, np.eye(p)[i])] for i in range(p)])
    for pivot in range(p):
        if matrix[pivot, pivot] <= 0:
            return None
        multipliers = matrix[pivot + 1 :, pivot] / matrix[pivot, pivot]
        matrix[pivot + 1 :] -= np.outer(multipliers, matrix[pivot])
    factor: Decimals = matrix[:, p:].T / np.sqrt(matrix.diagonal())
    return factor


def _sum_powers(terms: Decimals, t: Decimals, count: int) -> Decimals:
    """Return Σ terms·tᵏ for each k below `count`."""
    sums = [terms.sum()]
    for _ in range(count - 1):
        terms = terms * t
        sums.append(terms.sum())
    return np.array(sums)


def _build_expansion(problem: _DecimalProblem, p: int) -> Decimals:
    """Return the matrix M, whose column k holds the coefficients of g·tᵏ in powers of x."""
    columns = [np.array([Decimal(1)] if problem.anchor is None else [-problem.anchor, Decimal(1)])]
    for _ in range(p - 1):
        columns.append(np.convolve(columns[-1], [-problem.centre * problem.scale, problem.scale]))
    height = len(columns[-1])
    return np.array([[*column, *[Decimal(0)] * (height - len(column))] for column in columns]).T


def _write_fit(
    solutions: Solutions,
    series: int,
    problem: _DecimalProblem,
    solution: _DecimalSolution,
    has_sigma: bool,
) -> None:
    """Round a solution to doubles, and overwrite the series' entry in `solutions` with it."""
    p = len(solution.c)
    freedom = int(solutions.summary[layout.N, series]) - p
    if has_sigma:
        noise = Decimal(1)
    else:
        noise = (solution.rss / freedom).sqrt() if freedom else Decimal("NaN")
    explained = solution.explained[1 if problem.anchor is None else 0 :].sum()
    coefficients = solution.coefficients.astype(np.float64)
    solutions.coefficients[series, : len(coefficients)] = coefficients
    solutions.stderr[series, : len(coefficients)] = solution.unit_stderrs * noise
    is_in_range = np.isfinite(coefficients) & (abs(coefficients) > np.finfo(np.float64).tiny)

    summary = solutions.summary[:, series]
    summary[layout.ERROR_BOUND] = 2 * TOLERANCE
    summary[layout.OUT_OF_RANGE] = np.any(~is_in_range & (solution.coefficients != 0))
    summary[layout.RSS] = solution.rss
    summary[layout.RESIDUAL_NORM] = solution.rss.sqrt()
    summary[layout.MAX_RESIDUAL] = solution.max_residual
    summary[layout.R2] = (
        explained / (explained + solution.rss) if explained + solution.rss else math.nan
    )
    summary[layout.CONDITION] = solution.condition

    total_weight = problem.w.sum()
    if len(solutions.misfits):
        y_size = max(abs(problem.y).max(), abs(problem.offset)) or 1
        rss_by_terms = [solution.rss + solution.explained[k + 1 :].sum() for k in range(p)]
        solutions.misfits[series, :p] = np.array(rss_by_terms) / (total_weight * y_size**2)

    triangle = solution.factor.T[np.tril_indices(p)] * total_weight.sqrt()
    curve = [noise / total_weight.sqrt(), *_split_words(solution.c), *_split_words(triangle)]
    solutions.curves[series, layout.STDERR_SCALE : layout.curve_length(p)] = curve


def _split_words(values: Decimals) -> list[float]:
    """Round values to double-doubles, and return all the high words and then all the low words."""
    high = values.astype(np.float64)
    return [*high, *(values - _to_decimals(high)).astype(np.float64)]
