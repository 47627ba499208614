"""The normal equations, followed by one step of iterative refinement with quad-double residuals.

This serves points that lie on a polynomial, exactly or but for their rounding. Its higher
coefficients are then almost zero, and far from the origin their errors swamp the lower ones. The
error of a solve is proportional to its right-hand side. So this solves again, for the small
residuals of the first solution c:

    r = v − g·c(t), to about 60 digits        CᵀC·δ = Cᵀ(√w·r)        the solution is c + δ

In the terms of `error_analysis`, the equations are then perturbed by ε·K·Z(δ) + η·Z(c), where η is
the relative rounding error of r. That gains nothing on noisy points, whose r is as large as their
v.
"""

from __future__ import annotations

from typing import NamedTuple

from bulkfit.solvers.kernels.double_double import DD, U2, add, neg, to_dd, two_sum
from bulkfit.solvers.kernels.driver import make_kernel
from bulkfit.solvers.kernels.error_analysis import (
    CovarianceFactor,
    ResidualSizes,
    SolverResult,
    compute_factor,
    compute_size,
    guard_bound,
    merge_residuals,
)
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lane_groups import TILE_ROWS
from bulkfit.solvers.kernels.lanes import Lanes, absolute, broadcast, fma, maximum, negate
from bulkfit.solvers.kernels.memory import Pointer
from bulkfit.solvers.kernels.normal import (
    add_moments,
    clear_sums,
    solve_for_moments,
    solve_normal_equations,
)
from bulkfit.solvers.kernels.scaling import Problem, Tile, apply_weights, load_tile, new_tile
from bulkfit.solvers.kernels.triangle import new_triangle, new_vector
from bulkfit.solvers.layout import UNWEIGHTED


class QuadDouble(NamedTuple):
    """A sum of four doubles, of about 1, u, u² and u³ times the size of its terms; u = 2⁻⁵³."""

    first: Lanes
    second: Lanes
    third: Lanes
    fourth: Lanes


@inline
def _two_product(a: Lanes, b: Lanes) -> DD:
    """Return a·b exactly, as the rounded product and its rounding error."""
    hi = a * b
    return DD(hi, fma(a, b, negate(hi)))


@routine
def _quad_mul_add(q: QuadDouble, t: DD, c: DD) -> QuadDouble:
    """Return q·t + c.

    Each word but the last is summed exactly, and passes its rounding errors on to the next.
    """
    top, left, right = (
        _two_product(q.first, t.hi),
        _two_product(q.second, t.hi),
        _two_product(q.first, t.lo),
    )
    low, cross = _two_product(q.third, t.hi), _two_product(q.second, t.lo)
    first = two_sum(top.hi, c.hi)
    second, third = first.lo, low.hi
    fourth = fma(q.fourth, t.hi, fma(q.third, t.lo, low.lo + cross.lo))
    for term in (top.lo, c.lo, left.hi, right.hi):
        second, lost = two_sum(second, term)
        third, lost = two_sum(third, lost)
        fourth += lost
    for term in (left.lo, right.lo, cross.hi):
        third, lost = two_sum(third, term)
        fourth += lost
    return QuadDouble(first.hi, second, third, fourth)


@routine
def _write_residuals(tile: Tile, p: int, c: Pointer, r: Pointer) -> None:
    """Write v − g·c(t) for a tile to r, evaluated in quad-double and rounded to double-double."""
    for row in range(tile.rows):
        q = QuadDouble(c[p - 1].hi, c[p - 1].lo, broadcast(0.0), broadcast(0.0))
        for k in range(p - 2, -1, -1):
            q = _quad_mul_add(q, tile.t[row], c[k])
        q = _quad_mul_add(q, neg(tile.g[row]), tile.v[row])
        r[row] = add(add(two_sum(q.first, q.second), to_dd(q.third)), to_dd(q.fourth))


@routine
def _measure_refined(problem: Problem, p: int, c: Pointer, step: Pointer) -> ResidualSizes:
    """Return the sizes of the residuals of c + δ, where δ is `step`.

    The two are subtracted from v in turn, because a double-double cannot hold their sum exactly.
    """
    r, squares, max_abs = new_tile(), to_dd(0.0), broadcast(0.0)
    for first in range(0, problem.group.rows, TILE_ROWS):
        tile = load_tile(problem, first)
        _write_residuals(tile, p, c, r)
        _write_residuals(Tile(tile.rows, tile.t, tile.g, r, tile.root_w), p, step, r)
        for row in range(tile.rows):
            residual = r[row].hi
            max_abs = maximum(absolute(residual), max_abs)
            if problem.batch.weighting != UNWEIGHTED:
                residual *= tile.root_w[row].hi
            squares = add(squares, to_dd(residual * residual))
    return merge_residuals(problem, ResidualSizes(squares.hi, max_abs))


@routine
def solve(
    problem: Problem, p: int, triangle: Pointer, c: Pointer, factor: CovarianceFactor
) -> SolverResult:
    """Fit a lane group, and refine the solution once. `driver` describes the arguments."""
    roundoff = solve_normal_equations(problem, p, triangle, c)
    sensitivity = compute_factor(problem, p, triangle, factor)

    # Solve for the step δ, in a copy of the triangle: the original must keep the θ of the data.
    r, spare_u, spare_z = new_tile(), new_tile(), new_tile()
    moments, step, step_triangle = new_vector(), new_vector(), new_triangle()
    clear_sums(moments, p)
    for first in range(0, problem.group.rows, TILE_ROWS):
        tile = load_tile(problem, first)
        _write_residuals(tile, p, c, r)
        u, z = (
            apply_weights(problem, tile, tile.g, spare_u),
            apply_weights(problem, tile, r, spare_z),
        )
        add_moments(tile, u, z, problem.scaling.t_max, p, moments)
    for index in range(p * (p + 1)):
        step_triangle[index] = triangle[index]
    solve_for_moments(problem, p, step_triangle, moments, step)

    residuals = _measure_refined(problem, p, c, step)
    perturbation = (
        roundoff * sensitivity * compute_size(problem.scaling, p, step_triangle, step, residuals)
    )
    # Add η·Z(c). After p steps of Horner's rule, word j stays below (3pu)ʲ of the sum's size, and
    # the last word has been rounded p times.
    perturbation += (
        (4.0 * p + 4.0) ** 4 * U2 * U2 * compute_size(problem.scaling, p, triangle, c, residuals)
    )
    for k in range(p):
        c[k] = _add_accurately(c[k], step[k])
    factor_error = roundoff * sensitivity * sensitivity
    return SolverResult(residuals, guard_bound(perturbation, factor_error), (8.0 * p + 16.0) * U2)


@inline
def _add_accurately(a: DD, b: DD) -> DD:
    """Return a + b to within a few u² of the result, however much they cancel."""
    lows = two_sum(a.lo, b.lo)
    return add(add(two_sum(a.hi, b.hi), to_dd(lows.hi)), to_dd(lows.lo))


kernel = make_kernel(solve)
