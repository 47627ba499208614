"""Givens rotations without square roots (Gentleman, 1973), one row at a time.

A row a of weight δ meets row i of the triangle, for i = 0 to p − 1:

    d' = d + δ·aᵢ²      c = d/d'      s = δ·aᵢ/d'      δ' = c·δ
    Uᵢₖ' = c·Uᵢₖ + s·aₖ      aₖ' = aₖ − aᵢ·Uᵢₖ      for k > i

A row costs O(p²). The result is exact for columns that are off by ε of their norms, which perturbs
the equations by ε·(Z + K·‖r‖), in the terms of `kernels.solution`: the square of the condition
number multiplies only the residual.
"""

from __future__ import annotations

from bulkfit.solvers.kernels.double_double import (
    DD,
    U2,
    choose,
    exact,
    loose_mul,
    minus,
    mul,
    mul_add,
    reciprocal,
    rotated,
)
from bulkfit.solvers.kernels.fit import fit_with
from bulkfit.solvers.kernels.lanes import Pointer, routine, sqrt
from bulkfit.solvers.kernels.points import Problem, new_tile, tile_at, weighted
from bulkfit.solvers.kernels.solution import (
    Factor,
    Solved,
    analyse,
    bounded,
    measure,
    size_of,
    substitute,
)
from bulkfit.solvers.kernels.teams import TILE
from bulkfit.solvers.kernels.triangle import cell, new_triangle, new_vector
from bulkfit.solvers.layout import LANES

NEGLIGIBLE = 2.0**-900  # below this, a reciprocal's low word would leave the range of a double


@routine
def _rotate_in(triangle: Pointer, p: int, row: Pointer, weight: DD, first: int) -> None:
    """Take in a row that is zero before column `first`. The row is overwritten."""
    for i in range(first, p):
        lead, pivot = row[i], triangle[cell(p, i, i)]
        pull = loose_mul(weight, lead)
        grown = mul_add(pull, lead, pivot)
        inverse = reciprocal(grown)
        turns = pull.hi * lead.hi > NEGLIGIBLE
        c = choose(turns, loose_mul(pivot, inverse), exact(1.0))
        s = choose(turns, loose_mul(pull, inverse), exact(0.0))
        triangle[cell(p, i, i)] = choose(turns, grown, pivot)
        weight = mul(weight, c)
        for k in range(i + 1, p + 1):
            above, below = triangle[cell(p, i, k)], row[k]
            row[k] = mul_add(minus(lead), above, below)
            triangle[cell(p, i, k)] = mul_add(c, above, loose_mul(s, below))


@routine
def _merge_strands(triangle: Pointer, p: int) -> None:
    """A triangle's rows, weighted by D, stand for all the rows that it has taken in."""
    other, row = new_triangle(), new_vector()
    for index in range(p * (p + 1)):
        other[index] = triangle[index]
    for _ in range(LANES - 1):
        for i in range(p):
            for k in range(i, p + 1):
                row[k] = other[cell(p, i, k)] = rotated(other[cell(p, i, k)])
            weight, row[i] = row[i], exact(1.0)
            _rotate_in(triangle, p, row, weight, i)


@routine
def _factorise(problem: Problem, p: int, triangle: Pointer) -> None:
    spare_u, spare_z, row = new_tile(), new_tile(), new_vector()
    for index in range(p * (p + 1)):
        triangle[index] = exact(0.0)
    for first in range(0, problem.team.rows, TILE):
        tile = tile_at(problem, first)
        u, z = weighted(problem, tile, tile.g, spare_u), weighted(problem, tile, tile.v, spare_z)
        for index in range(tile.rows):
            row[0], row[p] = u[index], z[index]
            for k in range(1, p):
                row[k] = mul(row[k - 1], tile.t[index])
            _rotate_in(triangle, p, row, exact(1.0), 0)
    if problem.team.stranded:
        _merge_strands(triangle, p)


@routine
def solve(problem: Problem, p: int, triangle: Pointer, c: Pointer, factor: Factor) -> Solved:
    _factorise(problem, p, triangle)
    substitute(triangle, p, c)
    sensitivity = analyse(problem, p, triangle, factor)
    residuals = measure(problem, p, c)
    size = size_of(problem.frame, p, triangle, c, residuals)
    roundoff = U2 * (16.0 + problem.frame.n / 8.0)
    moved = roundoff * (size + sensitivity * sqrt(residuals.squares))
    return Solved(residuals, bounded(moved, roundoff * sensitivity), 0.0)


kernel = fit_with(solve)
