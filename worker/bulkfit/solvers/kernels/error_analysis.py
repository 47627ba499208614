"""The steps that all solvers share: coefficients, residuals, covariance and the error bound.

`scaling` defines C, u, z and t, and `triangle` defines U and D. Let F = U⁻¹D^-½, so that
(CᵀC)⁻¹ = FFᵀ, and let the matrix M expand a polynomial in t to powers of x. Row i of MF has the
norm sᵢ, which is the standard error of coefficient i at unit variance. With W = Σ u² and τ =
max|t|:

    K = √W·Σₖ ‖row k of F‖·τᵏ       the sensitivity, a condition number
    Z = ‖z‖ + √W·Σₖ |cₖ|·τᵏ          the size of what is added up

Each solver states how far its rounding perturbs the equations, in the form ε·P(K, Z, ‖r‖). Here ε
is its relative rounding error, and r the residuals. By the Cauchy–Schwarz inequality, coefficient i
then errs by at most sᵢ·ε·P, to first order in ε.
"""

from __future__ import annotations

from math import inf, isnan
from typing import NamedTuple

from bulkfit.solvers.kernels.double_double import (
    DD,
    add,
    dd_sqrt,
    dd_type,
    loose_mul,
    mul,
    mul_add,
    reciprocal,
    to_dd,
)
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lane_groups import TILE_ROWS
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    absolute,
    broadcast,
    exp2,
    fma,
    lanes_type,
    max_of_lanes,
    maximum,
    negate,
    sqrt,
    sum_lanes,
    where,
)
from bulkfit.solvers.kernels.memory import Pointer, scratch
from bulkfit.solvers.kernels.scaling import Problem, Scaling, load_tile, new_tile
from bulkfit.solvers.kernels.triangle import (
    back_substitute,
    cell_index,
    column_norm_squared,
    explained_squares,
    new_vector,
    shift_origin,
    write_inverse_column,
)
from bulkfit.solvers.layout import MAX_TERMS, UNWEIGHTED

# If a coefficient's term stays below this fraction of max|y|, its error is measured against that
# size rather than its own. Otherwise a coefficient of zero could have no correct digit.
SMALL_TERM = 1e-6

# A coefficient within its error of zero is reported as zero, if that error is below this fraction
# of the size just described.
NEGLIGIBLE_ERROR = 1e-16

# A first-order bound holds only while the factorisation is nearly right. Past this relative error,
# as on every rank-deficient series, the solve has broken down.
FIRST_ORDER_LIMIT = 1e-2

# Positions in `CovarianceFactor.conditioning`: of K, and of the result field `condition`.
SENSITIVITY, CONDITION_NUMBER = range(2)

new_lanes_vector = scratch(lanes_type, MAX_TERMS)
new_entries = scratch(dd_type, MAX_TERMS * (MAX_TERMS + 1) // 2)


class CovarianceFactor(NamedTuple):
    """F and the numbers that follow from it. They depend on x and the weights, but not on y."""

    entries: Pointer  # the upper triangle of F, column by column
    unit_stderrs: Pointer  # each sᵢ
    conditioning: Pointer  # two values, at SENSITIVITY and CONDITION_NUMBER


class ResidualSizes(NamedTuple):
    """How large the residuals r of the scaled problem are."""

    squares: Lanes  # Σ w·r²
    max_abs: Lanes  # max|r|, without weights


class SolverResult(NamedTuple):
    """What a solver returns, besides the arrays that it fills."""

    residuals: ResidualSizes
    perturbation: Lanes  # ε·P; infinite after a breakdown
    # The rounding error of `expand_to_x`, relative to the terms that it adds up. A solver gives
    # zero if ε·P is large enough to cover that.
    expansion_roundoff: float


@inline
def new_factor() -> CovarianceFactor:
    """Reserve a `CovarianceFactor` on the caller's stack."""
    return CovarianceFactor(new_entries(), new_lanes_vector(), new_lanes_vector())


@inline
def guard_bound(perturbation: Lanes, factor_error: Lanes) -> Lanes:
    """Return the perturbation ε·P, or infinity where a first-order bound does not hold.

    `factor_error` bounds the relative error of the factorisation itself.
    """
    return where(factor_error < FIRST_ORDER_LIMIT, perturbation, inf)


@inline
def solve_triangle(triangle: Pointer, p: int, c: Pointer) -> None:
    """Write the solution of U·c = θ to c."""
    for k in range(p):
        c[k] = triangle[cell_index(p, k, p)]
    back_substitute(triangle, p, p, c)


@inline
def _horner_step(q: DD, t: DD, bias: Lanes, biased_c: DD) -> DD:
    """Return q·t + c, one step of Horner's rule.

    `biased_c` is c + `bias`, and `bias` is three times a bound on the result. Two sums so near the
    bias have an exact difference, which makes the rounding error cheap to find.
    `normal._accumulate` works in the same way.
    """
    biased = fma(q.hi, t.hi, biased_c.hi)
    lost = fma(q.hi, t.hi, biased_c.hi - biased)
    return DD(biased - bias, fma(q.lo, t.hi, fma(q.hi, t.lo, lost + biased_c.lo)))


@routine
def measure_residuals(problem: Problem, p: int, c: Pointer) -> ResidualSizes:
    """Return the sizes of the residuals of the coefficients c, in a pass over the points.

    Each residual is evaluated in double-double. To subtract sums of squares would be quicker, but
    would give only rounding noise for points that lie almost on their curve.
    """
    q, biases, biased_c = new_tile(), new_lanes_vector(), new_vector()
    size = broadcast(0.0)
    for k in range(p - 1, -1, -1):
        size = fma(size, problem.scaling.t_max, absolute(c[k].hi))
        biases[k] = 3.0 * size
        biased = biases[k] + c[k].hi
        biased_c[k] = DD(biased, (c[k].hi - (biased - biases[k])) + c[k].lo)

    squares, max_abs = to_dd(0.0), broadcast(0.0)
    for first in range(0, problem.group.rows, TILE_ROWS):
        tile = load_tile(problem, first)
        leading = c[p - 1]
        if p == 1:
            for row in range(tile.rows):
                q[row] = leading
        else:
            bias, term = biases[p - 2], biased_c[p - 2]
            for row in range(tile.rows):
                q[row] = _horner_step(leading, tile.t[row], bias, term)
        for k in range(p - 3, -1, -1):
            bias, term = biases[k], biased_c[k]
            for row in range(tile.rows):
                q[row] = _horner_step(q[row], tile.t[row], bias, term)
        tile_squares = broadcast(0.0)
        for row in range(tile.rows):
            fitted, v = loose_mul(tile.g[row], q[row]), tile.v[row]
            residual = (v.hi - fitted.hi) + (v.lo - fitted.lo)
            max_abs = maximum(absolute(residual), max_abs)
            if problem.batch.weighting != UNWEIGHTED:
                residual *= tile.root_w[row].hi
            tile_squares = fma(residual, residual, tile_squares)
        squares = add(squares, to_dd(tile_squares))
    return merge_residuals(problem, ResidualSizes(squares.hi, max_abs))


@inline
def merge_residuals(problem: Problem, sizes: ResidualSizes) -> ResidualSizes:
    """Return the residual sizes of each lane's whole series, from those of that lane's points."""
    return (
        ResidualSizes(sum_lanes(sizes.squares), max_of_lanes(sizes.max_abs))
        if problem.group.is_striped
        else sizes
    )


@routine
def expand_to_x(scaling: Scaling, anchor_x: float, size: int, vector: Pointer) -> int:
    """Overwrite the coefficients of q(t) with those of g·q(t) in powers of x / 2^x_exponent.

    Return their number, which is `size`, or one more for a fit through a fixed point.
    """
    scale = exp2(negate(scaling.x_exponent))
    shift_origin(vector, size, to_dd(negate(scaling.centre * scale)))
    if isnan(anchor_x):
        return size
    anchor = to_dd(-anchor_x * scale)
    vector[size] = vector[size - 1]
    for k in range(size - 1, 0, -1):
        vector[k] = mul_add(anchor, vector[k], vector[k - 1])
    vector[0] = mul(anchor, vector[0])
    return size + 1


@routine
def compute_factor(problem: Problem, p: int, triangle: Pointer, factor: CovarianceFactor) -> Lanes:
    """Fill `factor` from the triangle, and return the sensitivity K."""
    if problem.reuses_x:
        return factor.conditioning[SENSITIVITY]
    column, row_squares, variances = new_vector(), new_lanes_vector(), factor.unit_stderrs
    scaling, anchor_x = problem.scaling, problem.batch.anchor_x
    count = p if isnan(anchor_x) else p + 1
    for k in range(count):
        variances[k] = row_squares[k] = broadcast(0.0)
    for j in range(p):
        write_inverse_column(triangle, p, j, column)
        inverse_root = reciprocal(dd_sqrt(triangle[cell_index(p, j, j)]))
        for k in range(j + 1):
            entry = factor.entries[j * (j + 1) // 2 + k] = column[k] = mul(column[k], inverse_root)
            row_squares[k] = fma(entry.hi, entry.hi, row_squares[k])
        for k in range(expand_to_x(scaling, anchor_x, j + 1, column)):
            variances[k] = fma(column[k].hi, column[k].hi, variances[k])
    for k in range(count):
        factor.unit_stderrs[k] = sqrt(variances[k])

    sensitivity = condition = broadcast(0.0)
    for k in range(p - 1, -1, -1):
        sensitivity = fma(sensitivity, scaling.t_max, sqrt(row_squares[k]))
        condition = fma(row_squares[k], column_norm_squared(triangle, p, k), condition)
    factor.conditioning[CONDITION_NUMBER] = sqrt(p * condition)
    factor.conditioning[SENSITIVITY] = sensitivity * sqrt(triangle[0].hi)
    return factor.conditioning[SENSITIVITY]


@routine
def compute_size(
    scaling: Scaling, p: int, triangle: Pointer, c: Pointer, residuals: ResidualSizes
) -> Lanes:
    """Return Z, the size of what is added up."""
    z_square, terms = residuals.squares, broadcast(0.0)
    for k in range(p - 1, -1, -1):
        z_square += explained_squares(triangle, p, k)
        terms = fma(terms, scaling.t_max, absolute(c[k].hi))
    return sqrt(z_square) + sqrt(triangle[0].hi) * terms
