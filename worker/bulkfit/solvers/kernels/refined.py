"""The normal equations, and one step of iterative refinement with residuals in four words.

Where points lie on a polynomial, exactly or but for their rounding, its higher coefficients are
next to nothing, and far from the origin their errors swamp the lower ones. The error of a solve is
in proportion to what is solved for. So solve again for the residuals of the first solution c:

    r = v − g·c(t), to about 60 digits        CᵀC·δ = Cᵀ(√w·r)        the solution is c + δ

In the terms of `kernels.solution`, the equations then move by ε·K·Z(δ) + η·Z(c), with η for the
rounding of r. That gains nothing on noisy points, whose r is as large as their v.
"""

from __future__ import annotations

from typing import NamedTuple

from bulkfit.solvers.kernels.double_double import DD, U2, add, exact, minus, two_sum
from bulkfit.solvers.kernels.fit import fit_with
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    fill,
    fma,
    inline,
    magnitude,
    most,
    negate,
    routine,
)
from bulkfit.solvers.kernels.normal import add_moments, clear, estimate, solve_for
from bulkfit.solvers.kernels.points import Problem, Tile, new_tile, tile_at, weighted
from bulkfit.solvers.kernels.solution import (
    Factor,
    Residuals,
    Solved,
    analyse,
    bounded,
    gathered,
    size_of,
)
from bulkfit.solvers.kernels.teams import TILE
from bulkfit.solvers.kernels.triangle import new_triangle, new_vector
from bulkfit.solvers.layout import UNWEIGHTED


class Words(NamedTuple):
    """A sum whose words stand for terms of about 1, u, u² and u³ times its size."""

    first: Lanes
    second: Lanes
    third: Lanes
    fourth: Lanes


@inline
def _product(a: Lanes, b: Lanes) -> DD:
    """a·b, exactly."""
    hi = a * b
    return DD(hi, fma(a, b, negate(hi)))


@routine
def _mul_add(q: Words, t: DD, c: DD) -> Words:
    """q·t + c. Each word is summed exactly, and hands what it cannot hold to the next."""
    top, left, right = _product(q.first, t.hi), _product(q.second, t.hi), _product(q.first, t.lo)
    low, cross = _product(q.third, t.hi), _product(q.second, t.lo)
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
    return Words(first.hi, second, third, fourth)


@routine
def _residuals(tile: Tile, p: int, c: Pointer, r: Pointer) -> None:
    for row in range(tile.rows):
        q = Words(c[p - 1].hi, c[p - 1].lo, fill(0.0), fill(0.0))
        for k in range(p - 2, -1, -1):
            q = _mul_add(q, tile.t[row], c[k])
        q = _mul_add(q, minus(tile.g[row]), tile.v[row])
        r[row] = add(add(two_sum(q.first, q.second), exact(q.third)), exact(q.fourth))


@routine
def _measure(problem: Problem, p: int, c: Pointer, step: Pointer) -> Residuals:
    """Those of c + δ, which double-double could not hold."""
    r, squares, greatest = new_tile(), exact(0.0), fill(0.0)
    for first in range(0, problem.team.rows, TILE):
        tile = tile_at(problem, first)
        _residuals(tile, p, c, r)
        _residuals(Tile(tile.rows, tile.t, tile.g, r, tile.root_w), p, step, r)
        for row in range(tile.rows):
            residual = r[row].hi
            greatest = most(magnitude(residual), greatest)
            if problem.batch.weighting != UNWEIGHTED:
                residual *= tile.root_w[row].hi
            squares = add(squares, exact(residual * residual))
    return gathered(problem, Residuals(squares.hi, greatest))


@routine
def solve(problem: Problem, p: int, triangle: Pointer, c: Pointer, factor: Factor) -> Solved:
    roundoff = estimate(problem, p, triangle, c)
    sensitivity = analyse(problem, p, triangle, factor)

    r, spare_u, spare_z = new_tile(), new_tile(), new_tile()
    moments, step, again = new_vector(), new_vector(), new_triangle()
    clear(moments, p)
    for first in range(0, problem.team.rows, TILE):
        tile = tile_at(problem, first)
        _residuals(tile, p, c, r)
        u, z = weighted(problem, tile, tile.g, spare_u), weighted(problem, tile, r, spare_z)
        add_moments(tile, u, z, problem.frame.reach, p, moments)
    for index in range(p * (p + 1)):
        again[index] = triangle[index]
    solve_for(problem, p, again, moments, step)

    residuals = _measure(problem, p, c, step)
    moved = roundoff * sensitivity * size_of(problem.frame, p, again, step, residuals)
    # Word j of a sum of p steps stays below (3pu)ʲ of its size, and the last is rounded p times.
    moved += (4.0 * p + 4.0) ** 4 * U2 * U2 * size_of(problem.frame, p, triangle, c, residuals)
    for k in range(p):
        c[k] = _sum(c[k], step[k])
    factor_error = roundoff * sensitivity * sensitivity
    return Solved(residuals, bounded(moved, factor_error), (8.0 * p + 16.0) * U2)


@inline
def _sum(a: DD, b: DD) -> DD:
    """a + b to a few u² of the result, however they cancel."""
    lows = two_sum(a.lo, b.lo)
    return add(add(two_sum(a.hi, b.hi), exact(lows.hi)), exact(lows.lo))


kernel = fit_with(solve)
