"""The normal equations CᵀC·c = Cᵀz, solved by Gaussian elimination.

Column k of C is u·tᵏ, so CᵀC is a Hankel matrix of the 2p − 1 sums Σ u²tᵏ, and a row costs O(p).

With W = Σ u² and τ = max|t|, sum k errs by at most ε·W·τᵏ. That perturbs the equations by ε·K·Z,
in the terms of `kernels.solution`: the error grows with the square of the condition number.
"""

from __future__ import annotations

from bulkfit.solvers.kernels.double_double import (
    DD,
    U2,
    add,
    dd,
    exact,
    loose_mul,
    rotated,
)
from bulkfit.solvers.kernels.fit import fit_with
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    fill,
    fma,
    inline,
    magnitude,
    negate,
    routine,
    scratch,
)
from bulkfit.solvers.kernels.points import TILE, Frame, Team, load_tile, new_tile
from bulkfit.solvers.kernels.triangle import cell, eliminate
from bulkfit.solvers.layout import LANES, MAX_TERMS, Points

new_sums = scratch(dd, 3 * MAX_TERMS)


@inline
def _dot(a: Pointer, b: Pointer, count: int, bound: Lanes) -> DD:
    """Σ a·b over a tile, given a bound on Σ|a·b|.

    The running sum starts at three times the bound, so it never changes by as much as a factor of
    two. The difference of two such sums is then exact, and one more fma finds what the rounding
    lost: six operations a term, where a general double-double sum of products takes twelve.
    """
    start = 3.0 * bound
    hi, lo = start, fill(0.0)
    for row in range(count):
        left, right = a[row], b[row]
        following = fma(left.hi, right.hi, hi)
        lost = fma(left.hi, right.hi, negate(following - hi))
        hi, lo = following, lo + fma(left.lo, right.hi, fma(left.hi, right.lo, lost))
    return DD(hi - start, lo)


@routine
def _power_sums(batch: Points, team: Team, frame: Frame, p: int, sums: Pointer) -> None:
    """Write Σ u²t²ᵏ, Σ u·tᵏ·z and Σ u²t²ᵏ⁺¹, for each k in turn."""
    t, z, column, following = new_tile(), new_tile(), new_tile(), new_tile()
    for k in range(3 * p - 1):
        sums[k] = exact(0.0)
    for first in range(0, team.rows, TILE):
        count = load_tile(batch, team, frame, first, t, column, z)
        square_bound = z_bound = fill(0.0)
        for row in range(count):
            square_bound = fma(column[row].hi, column[row].hi, square_bound)
            z_bound += magnitude(column[row].hi * z[row].hi)
        for k in range(p):
            sums[3 * k] = add(sums[3 * k], _dot(column, column, count, square_bound))
            sums[3 * k + 1] = add(sums[3 * k + 1], _dot(column, z, count, z_bound))
            if k == p - 1:
                break
            for row in range(count):
                following[row] = loose_mul(column[row], t[row])
            square_bound *= frame.reach
            sums[3 * k + 2] = add(sums[3 * k + 2], _dot(column, following, count, square_bound))
            square_bound *= frame.reach
            z_bound *= frame.reach
            column, following = following, column
    if team.stranded:
        for k in range(3 * p - 1):
            strand = sums[k]
            for _ in range(LANES - 1):
                strand = rotated(strand)
                sums[k] = add(sums[k], strand)


@routine
def factorise(batch: Points, team: Team, frame: Frame, p: int, triangle: Pointer) -> Lanes:
    sums = new_sums()
    _power_sums(batch, team, frame, p, sums)
    for row in range(p):
        for column in range(row, p):
            power = row + column
            triangle[cell(p, row, column)] = sums[3 * (power // 2) + 2 * (power % 2)]
        triangle[cell(p, row, p)] = sums[3 * row + 1]
    eliminate(triangle, p)
    return U2 * (64.0 + frame.n / 128.0)


@inline
def perturbation(sensitivity: Lanes, size: Lanes, residual: Lanes) -> tuple[Lanes, Lanes]:
    return sensitivity * size, sensitivity * sensitivity


kernel = fit_with(factorise, perturbation)
