"""Least squares by the normal equations CᵀC·c = Cᵀz, solved by Gaussian elimination.

Column k of C is u·tᵏ, in the symbols of `scaling`. So CᵀC is a Hankel matrix, and the equations
need only these sums, at a cost of O(p) for each row:

    power sums    Σ u²tᵏ      for k < 2p − 1      entry (i, j) of CᵀC is sum i + j
    moments       Σ u·tᵏ·z    for k < p           entry k of Cᵀz

With W = Σ u² and τ = max|t|, power sum k errs by at most ε·W·τᵏ. That perturbs the equations by
ε·K·Z, in the terms of `error_analysis`. So the error grows with the square of the condition number.
"""

from __future__ import annotations

from bulkfit.solvers.kernels.double_double import DD, U2, add, dd_rotate, dd_type, loose_mul, to_dd
from bulkfit.solvers.kernels.driver import make_kernel
from bulkfit.solvers.kernels.error_analysis import (
    CovarianceFactor,
    SolverResult,
    compute_factor,
    compute_size,
    guard_bound,
    measure_residuals,
    solve_triangle,
)
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lane_groups import TILE_ROWS
from bulkfit.solvers.kernels.lanes import Lanes, absolute, broadcast, fma, get_lane, negate
from bulkfit.solvers.kernels.memory import Pointer, scratch
from bulkfit.solvers.kernels.scaling import Problem, Tile, apply_weights, load_tile, new_tile
from bulkfit.solvers.kernels.triangle import cell_index, decompose, forward_substitute, new_vector
from bulkfit.solvers.layout import LANES, MAX_TERMS

new_sums = scratch(dd_type, 2 * MAX_TERMS)


@inline
def _accumulate(running: DD, a: DD, b: DD) -> DD:
    """Return running + a·b, for a sum that started at three times a bound on Σ|a·b|.

    Such a sum never changes by as much as a factor of two. The difference of two of its values is
    then exact, and one more fma finds what the rounding lost. That takes six operations for each
    term, where a general double-double sum of products takes twelve. The caller subtracts the start
    at the end.
    """
    updated = fma(a.hi, b.hi, running.hi)
    lost = fma(a.hi, b.hi, negate(updated - running.hi))
    return DD(updated, running.lo + fma(a.lo, b.hi, fma(a.hi, b.lo, lost)))


@inline
def _dot(a: Pointer, b: Pointer, rows: int, bound: Lanes) -> DD:
    """Return Σ a·b over some rows, given a bound on Σ|a·b|."""
    running = to_dd(3.0 * bound)
    for row in range(rows):
        running = _accumulate(running, a[row], b[row])
    return DD(running.hi - 3.0 * bound, running.lo)


@inline
def _sum_abs_products(a: Pointer, b: Pointer, rows: int) -> Lanes:
    """Return Σ|a·b| over some rows, from the high words alone."""
    bound = broadcast(0.0)
    for row in range(rows):
        bound += absolute(a[row].hi * b[row].hi)
    return bound


@inline
def add_moments(tile: Tile, u: Pointer, z: Pointer, t_max: Lanes, p: int, moments: Pointer) -> None:
    """Add a tile's rows to the moments."""
    column, next_column = u, new_tile()
    bound = _sum_abs_products(u, z, tile.rows)
    moments[0] = add(moments[0], _dot(u, z, tile.rows, bound))
    for k in range(1, p):
        bound *= t_max
        running = to_dd(3.0 * bound)
        for row in range(tile.rows):
            entry = next_column[row] = loose_mul(column[row], tile.t[row])
            running = _accumulate(running, entry, z[row])
        moments[k] = add(moments[k], DD(running.hi - 3.0 * bound, running.lo))
        column = next_column


@inline
def _add_moments_and_powers(
    tile: Tile, u: Pointer, z: Pointer, t_max: Lanes, p: int, moments: Pointer, powers: Pointer
) -> None:
    """Add a tile's rows to the moments and to the power sums.

    The moments must be rounded exactly as in `add_moments`, so that reusing x changes no bit of a
    fit.
    """
    column, next_column = u, new_tile()
    bound, z_bound = _sum_abs_products(u, u, tile.rows), _sum_abs_products(u, z, tile.rows)
    for k in range(p):
        square, moment = to_dd(3.0 * bound), to_dd(3.0 * z_bound)
        for row in range(tile.rows):
            square = _accumulate(square, column[row], column[row])
            moment = _accumulate(moment, column[row], z[row])
        powers[2 * k] = add(powers[2 * k], DD(square.hi - 3.0 * bound, square.lo))
        moments[k] = add(moments[k], DD(moment.hi - 3.0 * z_bound, moment.lo))
        if k == p - 1:
            break
        bound *= t_max
        odd = to_dd(3.0 * bound)
        for row in range(tile.rows):
            entry = column[row]
            raised = next_column[row] = loose_mul(entry, tile.t[row])
            odd = _accumulate(odd, entry, raised)
        powers[2 * k + 1] = add(powers[2 * k + 1], DD(odd.hi - 3.0 * bound, odd.lo))
        column, bound, z_bound = next_column, bound * t_max, z_bound * t_max


@routine
def clear_sums(sums: Pointer, count: int) -> None:
    """Set the first `count` sums to zero."""
    for k in range(count):
        sums[k] = to_dd(0.0)


@routine
def _merge_stripes(sums: Pointer, count: int) -> None:
    """Replace each sum's lanes by their total, for a striped series.

    All lanes get the very same bits, since refinement needs the residuals of one single solution.
    """
    for k in range(count):
        merged = stripe = sums[k]
        for _ in range(LANES - 1):
            stripe = dd_rotate(stripe)
            merged = add(merged, stripe)
        sums[k] = DD(broadcast(get_lane(merged.hi, 0)), broadcast(get_lane(merged.lo, 0)))


@routine
def solve_for_moments(
    problem: Problem, p: int, triangle: Pointer, moments: Pointer, c: Pointer
) -> None:
    """Solve for c with these moments on the right-hand side. The triangle must hold D and U."""
    if problem.group.is_striped:
        _merge_stripes(moments, p)
    for row in range(p):
        triangle[cell_index(p, row, p)] = moments[row]
    forward_substitute(triangle, p)
    solve_triangle(triangle, p, c)


@routine
def solve_normal_equations(problem: Problem, p: int, triangle: Pointer, c: Pointer) -> Lanes:
    """Form and solve the normal equations, filling the triangle and c. Return ε."""
    moments, powers, spare_u, spare_z = new_vector(), new_sums(), new_tile(), new_tile()
    clear_sums(moments, p)
    clear_sums(powers, 2 * p - 1)
    for first in range(0, problem.group.rows, TILE_ROWS):
        tile = load_tile(problem, first)
        u, z = (
            apply_weights(problem, tile, tile.g, spare_u),
            apply_weights(problem, tile, tile.v, spare_z),
        )
        if problem.reuses_x:
            add_moments(tile, u, z, problem.scaling.t_max, p, moments)
        else:
            _add_moments_and_powers(tile, u, z, problem.scaling.t_max, p, moments, powers)
    if not problem.reuses_x:
        if problem.group.is_striped:
            _merge_stripes(powers, 2 * p - 1)
        for row in range(p):
            for column in range(row, p):
                triangle[cell_index(p, row, column)] = powers[row + column]
        decompose(triangle, p)
    solve_for_moments(problem, p, triangle, moments, c)
    return U2 * (64.0 + problem.scaling.n / 128.0)


@routine
def solve(
    problem: Problem, p: int, triangle: Pointer, c: Pointer, factor: CovarianceFactor
) -> SolverResult:
    """Fit a lane group by the normal equations. `driver` describes the arguments."""
    roundoff = solve_normal_equations(problem, p, triangle, c)
    sensitivity = compute_factor(problem, p, triangle, factor)
    residuals = measure_residuals(problem, p, c)
    perturbation = roundoff * (
        sensitivity * compute_size(problem.scaling, p, triangle, c, residuals)
    )
    return SolverResult(
        residuals, guard_bound(perturbation, roundoff * (sensitivity * sensitivity)), 0.0
    )


kernel = make_kernel(solve)
