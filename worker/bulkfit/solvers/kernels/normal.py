"""The normal equations CᵀC·c = Cᵀz, solved by Gaussian elimination.

Column k of C is u·tᵏ, so CᵀC is a Hankel matrix of the 2p − 1 sums Σ u²tᵏ, and a row costs O(p).

With W = Σ u² and τ = max|t|, sum k errs by at most ε·W·τᵏ. That perturbs the equations by ε·K·Z,
in the terms of `kernels.solution`: the error grows with the square of the condition number.
"""

from __future__ import annotations

from bulkfit.solvers.kernels.double_double import DD, U2, add, dd, exact, loose_mul, rotated
from bulkfit.solvers.kernels.fit import fit_with
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    fill,
    fma,
    inline,
    lane,
    magnitude,
    negate,
    routine,
    scratch,
)
from bulkfit.solvers.kernels.points import Problem, Tile, new_tile, tile_at, weighted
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
from bulkfit.solvers.kernels.triangle import cell, decompose, forward_substitute, new_vector
from bulkfit.solvers.layout import LANES, MAX_TERMS

new_sums = scratch(dd, 2 * MAX_TERMS)


@inline
def _accumulate(running: DD, a: DD, b: DD) -> DD:
    """running + a·b, in a sum that started at three times a bound on Σ|a·b|.

    Such a sum never changes by as much as a factor of two. The difference of two of its values is
    then exact, and one more fma finds what the rounding lost: six operations a term, where a
    general double-double sum of products takes twelve.
    """
    following = fma(a.hi, b.hi, running.hi)
    lost = fma(a.hi, b.hi, negate(following - running.hi))
    return DD(following, running.lo + fma(a.lo, b.hi, fma(a.hi, b.lo, lost)))


@inline
def _dot(a: Pointer, b: Pointer, rows: int, bound: Lanes) -> DD:
    running = exact(3.0 * bound)
    for row in range(rows):
        running = _accumulate(running, a[row], b[row])
    return DD(running.hi - 3.0 * bound, running.lo)


@inline
def _bound(a: Pointer, b: Pointer, rows: int) -> Lanes:
    bound = fill(0.0)
    for row in range(rows):
        bound += magnitude(a[row].hi * b[row].hi)
    return bound


@inline
def add_moments(tile: Tile, u: Pointer, z: Pointer, reach: Lanes, p: int, moments: Pointer) -> None:
    """Add a tile to each Σ u·tᵏ·z."""
    column, following = u, new_tile()
    bound = _bound(u, z, tile.rows)
    moments[0] = add(moments[0], _dot(u, z, tile.rows, bound))
    for k in range(1, p):
        bound *= reach
        running = exact(3.0 * bound)
        for row in range(tile.rows):
            entry = following[row] = loose_mul(column[row], tile.t[row])
            running = _accumulate(running, entry, z[row])
        moments[k] = add(moments[k], DD(running.hi - 3.0 * bound, running.lo))
        column = following


@inline
def _add_all(
    tile: Tile, u: Pointer, z: Pointer, reach: Lanes, p: int, moments: Pointer, powers: Pointer
) -> None:
    """Add a tile to the moments, with the very roundings of `add_moments`, and to each Σ u²tᵏ."""
    column, following = u, new_tile()
    bound, z_bound = _bound(u, u, tile.rows), _bound(u, z, tile.rows)
    for k in range(p):
        square, moment = exact(3.0 * bound), exact(3.0 * z_bound)
        for row in range(tile.rows):
            square = _accumulate(square, column[row], column[row])
            moment = _accumulate(moment, column[row], z[row])
        powers[2 * k] = add(powers[2 * k], DD(square.hi - 3.0 * bound, square.lo))
        moments[k] = add(moments[k], DD(moment.hi - 3.0 * z_bound, moment.lo))
        if k == p - 1:
            break
        bound *= reach
        odd = exact(3.0 * bound)
        for row in range(tile.rows):
            entry = column[row]
            raised = following[row] = loose_mul(entry, tile.t[row])
            odd = _accumulate(odd, entry, raised)
        powers[2 * k + 1] = add(powers[2 * k + 1], DD(odd.hi - 3.0 * bound, odd.lo))
        column, bound, z_bound = following, bound * reach, z_bound * reach


@routine
def clear(sums: Pointer, count: int) -> None:
    for k in range(count):
        sums[k] = exact(0.0)


@routine
def _merge_strands(sums: Pointer, count: int) -> None:
    """All lanes get the very same sums: refinement needs the residuals of one solution."""
    for k in range(count):
        whole = strand = sums[k]
        for _ in range(LANES - 1):
            strand = rotated(strand)
            whole = add(whole, strand)
        sums[k] = DD(fill(lane(whole.hi, 0)), fill(lane(whole.lo, 0)))


@routine
def solve_for(problem: Problem, p: int, triangle: Pointer, moments: Pointer, c: Pointer) -> None:
    """With the decomposition in the triangle, solve for these moments."""
    if problem.team.stranded:
        _merge_strands(moments, p)
    for row in range(p):
        triangle[cell(p, row, p)] = moments[row]
    forward_substitute(triangle, p)
    substitute(triangle, p, c)


@routine
def estimate(problem: Problem, p: int, triangle: Pointer, c: Pointer) -> Lanes:
    """Fill the triangle and c, and return ε."""
    moments, powers, spare_u, spare_z = new_vector(), new_sums(), new_tile(), new_tile()
    clear(moments, p)
    clear(powers, 2 * p - 1)
    for first in range(0, problem.team.rows, TILE):
        tile = tile_at(problem, first)
        u, z = weighted(problem, tile, tile.g, spare_u), weighted(problem, tile, tile.v, spare_z)
        if problem.repeats:
            add_moments(tile, u, z, problem.frame.reach, p, moments)
        else:
            _add_all(tile, u, z, problem.frame.reach, p, moments, powers)
    if not problem.repeats:
        if problem.team.stranded:
            _merge_strands(powers, 2 * p - 1)
        for row in range(p):
            for column in range(row, p):
                triangle[cell(p, row, column)] = powers[row + column]
        decompose(triangle, p)
    solve_for(problem, p, triangle, moments, c)
    return U2 * (64.0 + problem.frame.n / 128.0)


@routine
def solve(problem: Problem, p: int, triangle: Pointer, c: Pointer, factor: Factor) -> Solved:
    roundoff = estimate(problem, p, triangle, c)
    sensitivity = analyse(problem, p, triangle, factor)
    residuals = measure(problem, p, c)
    moved = roundoff * (sensitivity * size_of(problem.frame, p, triangle, c, residuals))
    return Solved(residuals, bounded(moved, roundoff * (sensitivity * sensitivity)), 0.0)


kernel = fit_with(solve)
