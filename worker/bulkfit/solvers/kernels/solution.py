"""From a triangle to a fit: residuals, coefficients in the user's x, and the error bound.

Let F = U⁻¹D^-½, so that (CᵀC)⁻¹ = FFᵀ, and let M expand a polynomial in t to powers of x. Row i of
MF has the norm sᵢ, the standard error of coefficient i at unit variance. With W = Σ u², τ = max|t|:

    K = √W·Σₖ ‖row k of F‖·τᵏ       the sensitivity, a condition number
    Z = ‖z‖ + √W·Σₖ |cₖ|·τᵏ          the size of what is added up

Each solver says how far its rounding moves the equations, as ε·P(K, Z, ‖r‖). By Cauchy and Schwarz,
coefficient i then moves by at most sᵢ·ε·P, to first order in ε.
"""

from __future__ import annotations

from math import inf, isnan, nan
from typing import NamedTuple

from bulkfit.solvers import layout
from bulkfit.solvers.kernels.double_double import (
    DD,
    U2,
    add,
    exact,
    loose_add,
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
    lane,
    lanes,
    ldexp,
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
from bulkfit.solvers.kernels.points import (
    TILE,
    Frame,
    Team,
    bound_memory,
    new_tile,
    point,
    root_weight,
)
from bulkfit.solvers.kernels.triangle import (
    cell,
    column_square,
    explained,
    inverse_column,
    new_vector,
    translate,
)
from bulkfit.solvers.layout import CURVE_HEADER, LANES, MAX_TERMS, SIGMA, UNWEIGHTED, Points, Tables

# A coefficient whose term stays below this share of max|y| is measured against that size.
SMALL_TERM = 1e-6
SMALLEST_NORMAL = 2.0**-1022

new_sizes = scratch(lanes, MAX_TERMS)


class Output(NamedTuple):
    members: Pointer  # the eight series to write
    tables: Tables


class Residuals(NamedTuple):
    squares: Lanes
    greatest: Lanes
    weight: Lanes


@routine
def _scatter(members: Pointer, target: Pointer, stride: int, index: int, value: Lanes) -> None:
    # Backwards: the eight strands of one series differ in rounding, and the first is the one kept.
    for member in range(LANES - 1, -1, -1):
        target[members[member] * stride + index] = lane(value, member)


@inline
def _summarise(out: Output, field: int, value: Lanes) -> None:
    _scatter(out.members, out.tables.summary, 1, field * out.tables.series, value)


@inline
def _to_curve(out: Output, index: int, value: Lanes) -> None:
    _scatter(out.members, out.tables.curves, out.tables.curve_width, index, value)


@routine
def measure(batch: Points, team: Team, frame: Frame, p: int, c: Pointer) -> Residuals:
    """Evaluate every residual in double-double: on near-exact data, a shortcut gives noise."""
    t, g, v, q, weight = new_tile(), new_tile(), new_tile(), new_tile(), new_tile()
    squares = exact(0.0)
    greatest = weights = fill(0.0)
    for first in range(0, team.rows, TILE):
        bound_memory(batch, first)
        count = min(TILE, team.rows - first)
        for row in range(count):
            it = point(batch, team, frame, first + row)
            t[row], g[row], v[row], q[row] = it.t, it.g, it.v, c[p - 1]
            if batch.weighting == UNWEIGHTED:
                weight[row] = exact(most(it.w, 0.0))
            else:
                weight[row] = root_weight(batch, frame, it)
        for k in range(p - 2, -1, -1):
            term = c[k]
            for row in range(count):
                q[row] = loose_add(loose_mul(q[row], t[row]), term)
        tile_squares = fill(0.0)
        for row in range(count):
            fitted = loose_mul(g[row], q[row])
            residual = (v[row].hi - fitted.hi) + (v[row].lo - fitted.lo)
            greatest = most(magnitude(residual), greatest)
            weighted = weight[row].hi * residual
            tile_squares = fma(weighted, weighted, tile_squares)
            weights = fma(weight[row].hi, weight[row].hi, weights)
        squares = add(squares, exact(tile_squares))
    if team.stranded:
        return Residuals(total(squares.hi), highest(greatest), total(weights))
    return Residuals(squares.hi, greatest, weights)


@routine
def _expand(batch: Points, frame: Frame, size: int, vector: Pointer) -> int:
    """Rewrite g·q(t) in powers of the scaled, unshifted x; return the number of coefficients."""
    scale = two_to(negate(frame.x_exponent))
    translate(vector, size, exact(negate(frame.centre * scale)))
    if isnan(batch.anchor_x):
        return size
    anchor = exact(-batch.anchor_x * scale)
    vector[size] = vector[size - 1]
    for k in range(size - 1, 0, -1):
        vector[k] = mul_add(anchor, vector[k], vector[k - 1])
    vector[0] = mul(anchor, vector[0])
    return size + 1


@routine
def write_factor(
    batch: Points, frame: Frame, p: int, triangle: Pointer, out: Output, variances: Pointer
) -> Lanes:
    """Store F and the condition number, write each sᵢ² to `variances`, and return K."""
    column, row_squares = new_vector(), new_sizes()
    for k in range(MAX_TERMS):
        variances[k] = row_squares[k] = fill(0.0)
    unit = ldexp(fill(1.0), negate(frame.g_exponent))
    place = CURVE_HEADER + 2 * p
    for j in range(p):
        inverse_column(triangle, p, j, column)
        shrink = reciprocal(root(triangle[cell(p, j, j)]))
        for k in range(j + 1):
            entry = column[k] = mul(column[k], shrink)
            row_squares[k] = fma(entry.hi, entry.hi, row_squares[k])
            _to_curve(out, place, entry.hi * unit)
            _to_curve(out, place + p * (p + 1) // 2, entry.lo * unit)
            place += 1
        for k in range(_expand(batch, frame, j + 1, column)):
            variances[k] = fma(column[k].hi, column[k].hi, variances[k])

    sensitivity = condition = fill(0.0)
    for k in range(p - 1, -1, -1):
        sensitivity = fma(sensitivity, frame.reach, sqrt(row_squares[k]))
        condition = fma(row_squares[k], column_square(triangle, p, k), condition)
    _summarise(out, layout.CONDITION, sqrt(p * condition))
    return sensitivity * sqrt(triangle[0].hi)


@routine
def size_of(frame: Frame, p: int, triangle: Pointer, c: Pointer, residuals: Residuals) -> Lanes:
    """Z."""
    z_square, terms = residuals.squares, fill(0.0)
    for k in range(p - 1, -1, -1):
        z_square += explained(triangle, p, k)
        terms = fma(terms, frame.reach, magnitude(c[k].hi))
    return sqrt(z_square) + sqrt(triangle[0].hi) * terms


@routine
def write_diagnostics(
    batch: Points, frame: Frame, p: int, triangle: Pointer, residuals: Residuals, out: Output
) -> None:
    # Sums of squares are built from positive parts only, so nothing cancels.
    gained = fill(0.0)
    y_size = most(frame.y_size, magnitude(frame.y_offset)) * two_to(negate(frame.y_exponent))
    for k in range(p - 1, -1, -1):
        if out.tables.wants_misfits:
            misfit = (residuals.squares + gained) / (residuals.weight * y_size * y_size)
            _scatter(
                out.members,
                out.tables.misfits,
                out.tables.width,
                k,
                where(y_size > 0.0, misfit, 0.0),
            )
        if k > 0 or not isnan(batch.anchor_x):
            gained += explained(triangle, p, k)
    unit = frame.y_exponent + frame.w_exponent
    _summarise(out, layout.R2, gained / (gained + residuals.squares))
    _summarise(out, layout.RSS, ldexp(residuals.squares, unit + unit))
    _summarise(out, layout.RESIDUAL_NORM, ldexp(sqrt(residuals.squares), unit))
    _summarise(out, layout.MAX_RESIDUAL, residuals.greatest * two_to(frame.y_exponent))
    _summarise(out, layout.N, frame.n)
    _summarise(out, layout.INVALID_WEIGHT, frame.invalid)
    _summarise(out, layout.X_MIN, frame.x_min)
    _summarise(out, layout.X_MAX, frame.x_max)


@routine
def write_curve(
    batch: Points, frame: Frame, p: int, c: Pointer, residuals: Residuals, out: Output
) -> Lanes:
    """Store all of the curve but F, and return the scaled standard deviation of the noise."""
    if batch.weighting == SIGMA:
        noise = ldexp(fill(1.0), negate(frame.y_exponent + frame.w_exponent))
    else:
        noise = where(frame.n > p, sqrt(residuals.squares / (frame.n - p)), nan)
    _to_curve(out, layout.CENTRE, frame.centre)
    _to_curve(out, layout.X_SCALE, two_to(negate(frame.x_exponent)))
    _to_curve(out, layout.Y_OFFSET, frame.y_offset)
    _to_curve(out, layout.ANCHOR, fill(batch.anchor_x))
    _to_curve(out, layout.SPREAD, noise * two_to(frame.y_exponent))
    unit = ldexp(fill(1.0), frame.y_exponent - frame.g_exponent)
    for k in range(p):
        _to_curve(out, CURVE_HEADER + k, c[k].hi * unit)
        _to_curve(out, CURVE_HEADER + p + k, c[k].lo * unit)
    return noise


@routine
def write_coefficients(
    batch: Points,
    frame: Frame,
    p: int,
    c: Pointer,
    variances: Pointer,
    noise: Lanes,
    perturbation: Lanes,
    out: Output,
) -> None:
    """Expand c in place, round it once, and store it with its standard errors and its bound."""
    count = _expand(batch, frame, p, c)
    unit = frame.y_exponent
    if count > p:
        unit += frame.x_exponent - frame.g_exponent
    offset = ldexp(frame.y_offset, negate(unit))
    c[0] = add(c[0], DD(offset, fill(0.0)))

    floor = SMALL_TERM * ldexp(frame.y_size, negate(unit))
    x_size = most(magnitude(frame.x_min), magnitude(frame.x_max)) * two_to(negate(frame.x_exponent))
    worst = where(perturbation < inf, 0.0, inf)
    out_of_range = fill(0.0)
    for k in range(count):
        spread = sqrt(variances[k])
        error = spread * perturbation + (4.0 * U2 * magnitude(offset) if k == 0 else fill(0.0))
        # What rounding alone can explain is reported as the zero that it most likely is.
        vanishes = (magnitude(c[k].hi) <= error) & (error < 1e-16 * floor)
        value = where(vanishes, 0.0, c[k].hi)
        relative = where(vanishes, 2.0, 1.0) * error / most(magnitude(value) - error, floor)
        relative = where(error <= 0.0, 0.0, relative)
        worst = where((relative < inf) & (magnitude(value) < inf), most(relative, worst), inf)

        coefficient = ldexp(value, unit) + 0.0
        held = (magnitude(coefficient) < inf) & (magnitude(coefficient) > SMALLEST_NORMAL)
        out_of_range = where(held | (magnitude(value) <= 0.0), out_of_range, 1.0)
        _scatter(out.members, out.tables.coefficients, out.tables.width, k, coefficient)
        _scatter(out.members, out.tables.stderr, out.tables.width, k, ldexp(spread * noise, unit))
        unit -= frame.x_exponent
        floor = floor / x_size
    _summarise(out, layout.ERROR, worst)
    _summarise(out, layout.OUT_OF_RANGE, out_of_range)
