"""The last resort of `auto`: the normal equations in as many decimal digits as a series needs.

Double-double cannot vouch for 15 digits of a condition number past about 1e16, nor of an exactly
zero coefficient far from the origin, such as the curvature of a straight line over Unix times.
This follows `kernels.normal` and `kernels.solution` step by step, with their error bound, and
doubles the precision until the bound is met. It costs milliseconds a series.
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

Decimals = NDArray[Any]

LONGEST = 1_000_000  # points; a longer series keeps the answer of `givens`, and its digits
PRECISIONS = [76 * 2**doubling for doubling in range(9)]
TOLERANCE = Decimal("1e-25")
SMALL_TERM = Decimal("1e-6")


@dataclass(frozen=True)
class _Problem:
    """Weighted least squares for v ≈ g·q(t), in the frame that the kernels chose."""

    x: Decimals
    y: Decimals
    w: Decimals
    centre: Decimal
    scale: Decimal
    offset: Decimal
    anchor: Decimal | None


@dataclass(frozen=True)
class _Answer:
    c: Decimals
    factor: Decimals
    coefficients: Decimals
    spreads: Decimals
    explained: Decimals
    rss: Decimal
    max_residual: Decimal
    condition: Decimal


def solve(out: Solutions, batch: Batch, series: int, terms: int) -> None:
    """Improve on a kernel's attempt at one series of full rank."""
    x, y, w = (_exact(np.concatenate(parts)) for parts in zip(*batch.blocks(series), strict=True))
    centre, scale, offset, anchor = _exact(out.curves[series, : layout.SPREAD])
    for precision in PRECISIONS:
        context = decimal.Context(precision, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
        with decimal.localcontext(context):
            weights = 1 / (w * w) if batch.weighting == layout.SIGMA else w
            problem = _Problem(
                x, y, weights, centre, scale, offset, None if anchor.is_nan() else anchor
            )
            roundoff = (len(x) + 8 * terms + 8) * Decimal(10) ** (1 - precision)
            if answer := _attempt(problem, terms, roundoff):
                _store(out, series, problem, answer, batch.weighting == layout.SIGMA)
                return


def _exact(values: NDArray[np.float64]) -> Decimals:
    return np.array([Decimal.from_float(value) for value in values.tolist()], dtype=object)


def _attempt(problem: _Problem, p: int, roundoff: Decimal) -> _Answer | None:
    """Solve in the current precision. None means that it is not enough."""
    t = (problem.x - problem.centre) * problem.scale
    g = Decimal(1) if problem.anchor is None else problem.x - problem.anchor
    v = problem.y - problem.offset
    sums = _power_sums(problem.w * g * g, t, 2 * p - 1)
    moments = _power_sums(problem.w * g * v, t, p)

    # Eliminating [CᵀC | I] leaves D on the diagonal and U⁻ᵀ on the right.
    matrix = np.array([[*sums[i : i + p], *map(Decimal, np.eye(p)[i])] for i in range(p)])
    for pivot in range(p):
        if matrix[pivot, pivot] <= 0:
            return None
        multipliers = matrix[pivot + 1 :, pivot] / matrix[pivot, pivot]
        matrix[pivot + 1 :] -= np.outer(multipliers, matrix[pivot])
    factor = matrix[:, p:].T / np.sqrt(matrix.diagonal())
    projections = factor.T @ moments
    c = factor @ projections
    residuals = v - g * np.polynomial.polynomial.polyval(t, c)

    reaches = np.cumprod([sums[0].sqrt(), *[abs(t).max()] * (p - 1)])
    row_squares = (factor * factor).sum(axis=1)
    sensitivity = np.sqrt(row_squares) @ reaches
    moved = roundoff * sensitivity * ((problem.w * v * v).sum().sqrt() + abs(c) @ reaches)
    if roundoff * sensitivity**2 > TOLERANCE:
        return None

    expansion = _expansion(problem, p)
    coefficients = expansion @ c
    coefficients[0] += problem.offset
    spreads = np.sqrt(((expansion @ factor) ** 2).sum(axis=1))
    x_size, y_size = abs(problem.x).max() or Decimal(1), abs(problem.y).max()
    y_size = y_size or abs(problem.offset)
    for k, spread in enumerate(spreads):
        if spread * moved > TOLERANCE * max(abs(coefficients[k]), SMALL_TERM * y_size / x_size**k):
            return None
        if abs(coefficients[k]) <= spread * moved:
            coefficients[k] = Decimal(0)
    rss = (problem.w * residuals * residuals).sum()
    if moved > TOLERANCE * y_size * problem.w.min().sqrt():
        return None  # the lightest points' residuals would drown in the heaviest ones' rounding
    is_exact = rss.sqrt() <= moved
    return _Answer(
        c,
        factor,
        coefficients,
        spreads,
        explained=projections * projections,
        rss=Decimal(0) if is_exact else rss,
        max_residual=Decimal(0) if is_exact else abs(residuals).max(),
        condition=(p * (row_squares @ sums[::2])).sqrt(),
    )


def _power_sums(first: Decimals, t: Decimals, count: int) -> Decimals:
    sums = [first.sum()]
    for _ in range(count - 1):
        first = first * t
        sums.append(first.sum())
    return np.array(sums)


def _expansion(problem: _Problem, p: int) -> Decimals:
    """The matrix whose column k holds g·tᵏ in powers of x."""
    columns = [np.array([Decimal(1)] if problem.anchor is None else [-problem.anchor, Decimal(1)])]
    for _ in range(p - 1):
        columns.append(np.convolve(columns[-1], [-problem.centre * problem.scale, problem.scale]))
    height = len(columns[-1])
    return np.array([[*column, *[Decimal(0)] * (height - len(column))] for column in columns]).T


def _store(out: Solutions, series: int, problem: _Problem, answer: _Answer, absolute: bool) -> None:
    p = len(answer.c)
    freedom = int(out.summary[layout.N, series]) - p
    noise = Decimal(1) if absolute else (answer.rss / freedom).sqrt() if freedom else Decimal("NaN")
    gained = answer.explained[1 if problem.anchor is None else 0 :].sum()
    coefficients = answer.coefficients.astype(np.float64)
    out.coefficients[series, : len(coefficients)] = coefficients
    out.stderr[series, : len(coefficients)] = answer.spreads * noise
    held = np.isfinite(coefficients) & (abs(coefficients) > np.finfo(np.float64).tiny)

    summary = out.summary[:, series]
    summary[layout.ERROR] = 2 * TOLERANCE
    summary[layout.OUT_OF_RANGE] = np.any(~held & (answer.coefficients != 0))
    summary[layout.RSS] = answer.rss
    summary[layout.RESIDUAL_NORM] = answer.rss.sqrt()
    summary[layout.MAX_RESIDUAL] = answer.max_residual
    summary[layout.R2] = gained / (gained + answer.rss) if gained + answer.rss else math.nan
    summary[layout.CONDITION] = answer.condition

    weight = problem.w.sum()
    if len(out.misfits):
        y_size = max(abs(problem.y).max(), abs(problem.offset)) or 1
        left = [answer.rss + answer.explained[k + 1 :].sum() for k in range(p)]
        out.misfits[series, :p] = np.array(left) / (weight * y_size**2)

    triangle = answer.factor.T[np.tril_indices(p)] * weight.sqrt()
    curve = [noise / weight.sqrt(), *_words(answer.c), *_words(triangle)]
    out.curves[series, layout.SPREAD : layout.curve_length(p)] = curve


def _words(values: Decimals) -> list[float]:
    """The high words of some double-doubles, then their low words."""
    high = values.astype(np.float64)
    return [*high, *(values - _exact(high)).astype(np.float64)]
