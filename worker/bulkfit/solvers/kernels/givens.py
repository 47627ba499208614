"""Least squares by Givens rotations without square roots (Gentleman, 1973), one row at a time.

A row a of [C | z], with weight δ, is rotated into row i of the triangle, for i = 0 to p − 1. With d
for that row's entry of D:

    d' = d + δ·aᵢ²      c = d/d'      s = δ·aᵢ/d'      δ' = c·δ
    Uᵢₖ' = c·Uᵢₖ + s·aₖ      aₖ' = aₖ − aᵢ·Uᵢₖ      for k > i

A row costs O(p²). The result is exact for columns that are off by ε of their norms. That perturbs
the equations by ε·(Z + K·‖r‖), in the terms of `error_analysis`. So the square of the condition
number multiplies only the residual.
"""

from __future__ import annotations

from bulkfit.solvers.kernels.double_double import (
    DD,
    U2,
    dd_rotate,
    dd_where,
    loose_mul,
    mul,
    mul_add,
    neg,
    reciprocal,
    to_dd,
)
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
from bulkfit.solvers.kernels.jit import routine
from bulkfit.solvers.kernels.lane_groups import TILE_ROWS
from bulkfit.solvers.kernels.lanes import sqrt
from bulkfit.solvers.kernels.memory import Pointer
from bulkfit.solvers.kernels.scaling import Problem, apply_weights, load_tile, new_tile
from bulkfit.solvers.kernels.triangle import cell_index, new_triangle, new_vector
from bulkfit.solvers.layout import LANES

# A rotation that adds less than this to d is skipped. Below it, a reciprocal's low word would
# leave the range of a double.
NEGLIGIBLE = 2.0**-900


@routine
def _rotate_in(triangle: Pointer, p: int, row: Pointer, weight: DD, first: int) -> None:
    """Rotate a row that is zero before column `first` into the triangle. The row is overwritten."""
    for i in range(first, p):
        lead, pivot = row[i], triangle[cell_index(p, i, i)]
        weighted_lead = loose_mul(weight, lead)
        new_pivot = mul_add(weighted_lead, lead, pivot)
        inverse = reciprocal(new_pivot)
        is_significant = weighted_lead.hi * lead.hi > NEGLIGIBLE
        c = dd_where(is_significant, loose_mul(pivot, inverse), to_dd(1.0))
        s = dd_where(is_significant, loose_mul(weighted_lead, inverse), to_dd(0.0))
        triangle[cell_index(p, i, i)] = dd_where(is_significant, new_pivot, pivot)
        weight = mul(weight, c)
        for k in range(i + 1, p + 1):
            above, below = triangle[cell_index(p, i, k)], row[k]
            row[k] = mul_add(neg(lead), above, below)
            triangle[cell_index(p, i, k)] = mul_add(c, above, loose_mul(s, below))


@routine
def _merge_stripes(triangle: Pointer, p: int) -> None:
    """Rotate the triangles of all other lanes into each lane's triangle, for a striped series.

    A triangle's rows, weighted by D, are equivalent to all the rows that were rotated into it.
    """
    other, row = new_triangle(), new_vector()
    for index in range(p * (p + 1)):
        other[index] = triangle[index]
    for _ in range(LANES - 1):
        for i in range(p):
            for k in range(i, p + 1):
                row[k] = other[cell_index(p, i, k)] = dd_rotate(other[cell_index(p, i, k)])
            weight, row[i] = row[i], to_dd(1.0)
            _rotate_in(triangle, p, row, weight, i)


@routine
def _factorise(problem: Problem, p: int, triangle: Pointer) -> None:
    """Fill the triangle by rotating in every row of the problem."""
    spare_u, spare_z, row = new_tile(), new_tile(), new_vector()
    for index in range(p * (p + 1)):
        triangle[index] = to_dd(0.0)
    for first in range(0, problem.group.rows, TILE_ROWS):
        tile = load_tile(problem, first)
        u, z = (
            apply_weights(problem, tile, tile.g, spare_u),
            apply_weights(problem, tile, tile.v, spare_z),
        )
        for index in range(tile.rows):
            row[0], row[p] = u[index], z[index]
            for k in range(1, p):
                row[k] = mul(row[k - 1], tile.t[index])
            _rotate_in(triangle, p, row, to_dd(1.0), 0)
    if problem.group.is_striped:
        _merge_stripes(triangle, p)


@routine
def solve(
    problem: Problem, p: int, triangle: Pointer, c: Pointer, factor: CovarianceFactor
) -> SolverResult:
    """Fit a lane group by Givens rotations. `driver` describes the arguments."""
    _factorise(problem, p, triangle)
    solve_triangle(triangle, p, c)
    sensitivity = compute_factor(problem, p, triangle, factor)
    residuals = measure_residuals(problem, p, c)
    size = compute_size(problem.scaling, p, triangle, c, residuals)
    roundoff = U2 * (16.0 + problem.scaling.n / 8.0)
    perturbation = roundoff * (size + sensitivity * sqrt(residuals.squares))
    return SolverResult(residuals, guard_bound(perturbation, roundoff * sensitivity), 0.0)


kernel = make_kernel(solve)
