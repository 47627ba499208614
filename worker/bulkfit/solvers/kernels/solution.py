"""From a triangle to a solution: its residuals, its covariance, and the error bound.

Let F = U⁻¹D^-½, so that (CᵀC)⁻¹ = FFᵀ, and let M expand a polynomial in t to powers of x. Row i of
MF has the norm sᵢ, the standard error of coefficient i at unit variance. With W = Σ u², τ = max|t|:

    K = √W·Σₖ ‖row k of F‖·τᵏ       the sensitivity, a condition number
    Z = ‖z‖ + √W·Σₖ |cₖ|·τᵏ          the size of what is added up

Each solver says how far its rounding moves the equations, as ε·P(K, Z, ‖r‖). By Cauchy and Schwarz,
coefficient i then moves by at most sᵢ·ε·P, to first order in ε.
"""

from __future__ import annotations

from math import inf, isnan
from typing import NamedTuple

from bulkfit.solvers.kernels.double_double import (
    DD,
    add,
    dd,
    exact,
    loose_mul,
    mul,
    mul_add,
    reciprocal,
    root,
)
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    fill,
    fma,
    highest,
    inline,
    lanes,
    magnitude,
    most,
    negate,
    routine,
    scratch,
    sqrt,
    total,
    two_to,
    where,
)
from bulkfit.solvers.kernels.points import Frame, Problem, new_tile, tile_at
from bulkfit.solvers.kernels.teams import TILE
from bulkfit.solvers.kernels.triangle import (
    back_substitute,
    cell,
    column_square,
    explained,
    inverse_column,
    new_vector,
    translate,
)
from bulkfit.solvers.layout import MAX_TERMS, UNWEIGHTED

# A coefficient whose term stays below this share of max|y| is measured against that size.
SMALL_TERM = 1e-6

# A first-order bound holds only while the factorisation is nearly right. Past this relative error,
# as on every rank-deficient series, the solve has broken down.
FIRST_ORDER_LIMIT = 1e-2

SENSITIVITY, CONDITION = range(2)

new_sizes = scratch(lanes, MAX_TERMS)
new_entries = scratch(dd, MAX_TERMS * (MAX_TERMS + 1) // 2)


class Factor(NamedTuple):
    """What follows from x and the weights alone."""

    entries: Pointer  # of F, column by column
    spreads: Pointer  # each sᵢ
    facts: Pointer  # K and the condition number


class Residuals(NamedTuple):
    squares: Lanes
    greatest: Lanes


class Solved(NamedTuple):
    residuals: Residuals
    moved: Lanes  # ε·P; infinite after a breakdown
    # By what share of its terms the expansion to the user's x errs, where ε·P does not cover that.
    expansion_roundoff: float


@inline
def new_factor() -> Factor:
    return Factor(new_entries(), new_sizes(), new_sizes())


@inline
def bounded(moved: Lanes, factor_error: Lanes) -> Lanes:
    """ε·P, if the relative error of the factorisation itself allows a first-order bound."""
    return where(factor_error < FIRST_ORDER_LIMIT, moved, inf)


@inline
def substitute(triangle: Pointer, p: int, c: Pointer) -> None:
    for k in range(p):
        c[k] = triangle[cell(p, k, p)]
    back_substitute(triangle, p, p, c)


@inline
def _horner_step(q: DD, t: DD, start: Lanes, shifted: DD) -> DD:
    """q·t + c, where `shifted` is c + `start`, which is three times a bound on the result.

    As in a dot product of `kernels.normal`, sums so near the start have exact differences.
    """
    raised = fma(q.hi, t.hi, shifted.hi)
    lost = fma(q.hi, t.hi, shifted.hi - raised)
    return DD(raised - start, fma(q.lo, t.hi, fma(q.hi, t.lo, lost + shifted.lo)))


@routine
def measure(problem: Problem, p: int, c: Pointer) -> Residuals:
    """Evaluate every residual in double-double: on near-exact data, a shortcut gives noise."""
    q, starts, shifted = new_tile(), new_sizes(), new_vector()
    size = fill(0.0)
    for k in range(p - 1, -1, -1):
        size = fma(size, problem.frame.reach, magnitude(c[k].hi))
        starts[k] = 3.0 * size
        raised = starts[k] + c[k].hi
        shifted[k] = DD(raised, (c[k].hi - (raised - starts[k])) + c[k].lo)

    squares, greatest = exact(0.0), fill(0.0)
    for first in range(0, problem.team.rows, TILE):
        tile = tile_at(problem, first)
        top = c[p - 1]
        if p == 1:
            for row in range(tile.rows):
                q[row] = top
        else:
            start, term = starts[p - 2], shifted[p - 2]
            for row in range(tile.rows):
                q[row] = _horner_step(top, tile.t[row], start, term)
        for k in range(p - 3, -1, -1):
            start, term = starts[k], shifted[k]
            for row in range(tile.rows):
                q[row] = _horner_step(q[row], tile.t[row], start, term)
        tile_squares = fill(0.0)
        for row in range(tile.rows):
            fitted, v = loose_mul(tile.g[row], q[row]), tile.v[row]
            residual = (v.hi - fitted.hi) + (v.lo - fitted.lo)
            greatest = most(magnitude(residual), greatest)
            if problem.batch.weighting != UNWEIGHTED:
                residual *= tile.root_w[row].hi
            tile_squares = fma(residual, residual, tile_squares)
        squares = add(squares, exact(tile_squares))
    return gathered(problem, Residuals(squares.hi, greatest))


@inline
def gathered(problem: Problem, own: Residuals) -> Residuals:
    """Those of each lane's whole series, from those of the lane."""
    return Residuals(total(own.squares), highest(own.greatest)) if problem.team.stranded else own


@routine
def expand(frame: Frame, anchor_x: float, size: int, vector: Pointer) -> int:
    """Rewrite g·q(t) in powers of the scaled, unshifted x; return the number of coefficients."""
    scale = two_to(negate(frame.x_exponent))
    translate(vector, size, exact(negate(frame.centre * scale)))
    if isnan(anchor_x):
        return size
    anchor = exact(-anchor_x * scale)
    vector[size] = vector[size - 1]
    for k in range(size - 1, 0, -1):
        vector[k] = mul_add(anchor, vector[k], vector[k - 1])
    vector[0] = mul(anchor, vector[0])
    return size + 1


@routine
def analyse(problem: Problem, p: int, triangle: Pointer, factor: Factor) -> Lanes:
    """Fill the factor, and return K."""
    if problem.repeats:
        return factor.facts[SENSITIVITY]
    column, row_squares, variances = new_vector(), new_sizes(), factor.spreads
    frame, anchor_x = problem.frame, problem.batch.anchor_x
    count = p if isnan(anchor_x) else p + 1
    for k in range(count):
        variances[k] = row_squares[k] = fill(0.0)
    for j in range(p):
        inverse_column(triangle, p, j, column)
        shrink = reciprocal(root(triangle[cell(p, j, j)]))
        for k in range(j + 1):
            entry = factor.entries[j * (j + 1) // 2 + k] = column[k] = mul(column[k], shrink)
            row_squares[k] = fma(entry.hi, entry.hi, row_squares[k])
        for k in range(expand(frame, anchor_x, j + 1, column)):
            variances[k] = fma(column[k].hi, column[k].hi, variances[k])
    for k in range(count):
        factor.spreads[k] = sqrt(variances[k])

    sensitivity = condition = fill(0.0)
    for k in range(p - 1, -1, -1):
        sensitivity = fma(sensitivity, frame.reach, sqrt(row_squares[k]))
        condition = fma(row_squares[k], column_square(triangle, p, k), condition)
    factor.facts[CONDITION] = sqrt(p * condition)
    factor.facts[SENSITIVITY] = sensitivity * sqrt(triangle[0].hi)
    return factor.facts[SENSITIVITY]


@routine
def size_of(frame: Frame, p: int, triangle: Pointer, c: Pointer, residuals: Residuals) -> Lanes:
    """Z."""
    z_square, terms = residuals.squares, fill(0.0)
    for k in range(p - 1, -1, -1):
        z_square += explained(triangle, p, k)
        terms = fma(terms, frame.reach, magnitude(c[k].hi))
    return sqrt(z_square) + sqrt(triangle[0].hi) * terms
