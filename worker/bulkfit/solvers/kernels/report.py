"""From a solution to a fit in the user's units: diagnostics, the curve, and the coefficients."""

from __future__ import annotations

from math import inf, isnan, nan

from numba import types

from bulkfit.solvers import layout
from bulkfit.solvers.kernels.double_double import U2, add, exact
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Pointer,
    at,
    fill,
    fma,
    inline,
    ldexp,
    magnitude,
    most,
    negate,
    routine,
    scratch,
    sqrt,
    store,
    total,
    two_to,
    where,
)
from bulkfit.solvers.kernels.points import Problem, tile_at
from bulkfit.solvers.kernels.solution import (
    CONDITION,
    SMALL_TERM,
    Factor,
    Residuals,
    Solved,
    expand,
    new_sizes,
)
from bulkfit.solvers.kernels.teams import TILE, new_indices
from bulkfit.solvers.kernels.triangle import explained
from bulkfit.solvers.layout import CURVE_HEADER, LANES, MAX_TERMS, SIGMA, UNWEIGHTED, Tables

SMALLEST_NORMAL = 2.0**-1022

# A sheet has a row of eight for each word that is to go to one table.
new_sheet = scratch(types.float64, MAX_TERMS * LANES)
new_curve_sheet = scratch(types.float64, layout.curve_length(MAX_TERMS) * LANES)


@inline
def _put(sheet: Pointer, word: int, value: Lanes) -> None:
    store(at(sheet, word * LANES), value)


@routine
def _deliver(
    sheet: Pointer, words: int, members: Pointer, table: Pointer, by_member: int, by_word: int
) -> None:
    starts = new_indices()  # which, unlike the members, no store can be feared to change
    for member in range(LANES):
        starts[member] = members[member] * by_member
    # Backwards: the eight strands of one series may differ in rounding, and the first is kept.
    for word in range(words):
        target, source = at(table, word * by_word), at(sheet, word * LANES)
        for member in range(LANES - 1, -1, -1):
            target[starts[member]] = source[member]


@routine
def report(
    problem: Problem,
    p: int,
    triangle: Pointer,
    c: Pointer,
    factor: Factor,
    solved: Solved,
    members: Pointer,
    out: Tables,
) -> None:
    """c is overwritten."""
    summary, coefficients, stderr, curve = new_sheet(), new_sheet(), new_sheet(), new_curve_sheet()
    frame = problem.frame
    # Residuals that rounding alone can explain are those of an exact fit.
    is_exact = (sqrt(solved.residuals.squares) <= solved.moved) | (frame.n <= p)
    squares = where(is_exact, 0.0, solved.residuals.squares)
    greatest = where(is_exact, 0.0, solved.residuals.greatest)
    if problem.batch.weighting == SIGMA:
        noise = ldexp(fill(1.0), negate(frame.y_exponent + frame.w_exponent))
    else:
        noise = where(frame.n > p, sqrt(squares / (frame.n - p)), nan)

    if out.wants_misfits:
        _misfits(problem, p, triangle, squares, coefficients)
        _deliver(coefficients, p, members, out.misfits, out.width, 1)
    _diagnostics(problem, p, triangle, Residuals(squares, greatest), summary)
    _put(summary, layout.CONDITION, factor.facts[CONDITION])
    _curve(problem, p, c, factor, noise, curve)
    count = _coefficients(problem, p, c, factor, solved, noise, coefficients, stderr, summary)
    _deliver(summary, layout.SUMMARY_ROWS, members, out.summary, 1, out.series)
    _deliver(curve, CURVE_HEADER + p * (p + 3), members, out.curves, out.curve_width, 1)
    _deliver(coefficients, count, members, out.coefficients, out.width, 1)
    _deliver(stderr, count, members, out.stderr, out.width, 1)


@routine
def _misfits(problem: Problem, p: int, triangle: Pointer, squares: Lanes, sheet: Pointer) -> None:
    frame, weight = problem.frame, problem.frame.n
    if problem.batch.weighting != UNWEIGHTED:
        weight = fill(0.0)
        for first in range(0, problem.team.rows, TILE):
            tile = tile_at(problem, first)
            for row in range(tile.rows):
                weight = fma(tile.root_w[row].hi, tile.root_w[row].hi, weight)
        weight = total(weight) if problem.team.stranded else weight
    y_size = most(frame.y_size, magnitude(frame.y_offset)) * two_to(negate(frame.y_exponent))
    for k in range(p - 1, -1, -1):
        _put(sheet, k, where(y_size > 0.0, squares / (weight * y_size * y_size), 0.0))
        squares += explained(triangle, p, k)


@routine
def _diagnostics(
    problem: Problem, p: int, triangle: Pointer, residuals: Residuals, summary: Pointer
) -> None:
    # Sums of squares are built from positive parts only, so nothing cancels.
    frame, gained = problem.frame, fill(0.0)
    for k in range(p - 1, 0 if isnan(problem.batch.anchor_x) else -1, -1):
        gained += explained(triangle, p, k)
    unit = frame.y_exponent + frame.w_exponent
    _put(summary, layout.R2, gained / (gained + residuals.squares))
    _put(summary, layout.RSS, ldexp(residuals.squares, unit + unit))
    _put(summary, layout.RESIDUAL_NORM, ldexp(sqrt(residuals.squares), unit))
    _put(summary, layout.MAX_RESIDUAL, residuals.greatest * two_to(frame.y_exponent))
    _put(summary, layout.N, frame.n)
    _put(summary, layout.INVALID_WEIGHT, frame.invalid)
    _put(summary, layout.X_MIN, frame.x_min)
    _put(summary, layout.X_MAX, frame.x_max)


@routine
def _curve(
    problem: Problem, p: int, c: Pointer, factor: Factor, noise: Lanes, curve: Pointer
) -> None:
    frame, entries = problem.frame, p * (p + 1) // 2
    _put(curve, layout.CENTRE, frame.centre)
    _put(curve, layout.X_SCALE, two_to(negate(frame.x_exponent)))
    _put(curve, layout.Y_OFFSET, frame.y_offset)
    _put(curve, layout.ANCHOR, fill(problem.batch.anchor_x))
    _put(curve, layout.SPREAD, noise * two_to(frame.y_exponent))
    unit = ldexp(fill(1.0), frame.y_exponent - frame.g_exponent)
    for k in range(p):
        _put(curve, CURVE_HEADER + k, c[k].hi * unit)
        _put(curve, CURVE_HEADER + p + k, c[k].lo * unit)
    unit = two_to(negate(frame.g_exponent))
    for k in range(entries):
        _put(curve, CURVE_HEADER + 2 * p + k, factor.entries[k].hi * unit)
        _put(curve, CURVE_HEADER + 2 * p + entries + k, factor.entries[k].lo * unit)


@routine
def _expanded_sizes(problem: Problem, p: int, c: Pointer, sizes: Pointer) -> None:
    """What `expand` adds up for each coefficient, were all of its terms positive."""
    scale = two_to(negate(problem.frame.x_exponent))
    shift = magnitude(problem.frame.centre * scale)
    for k in range(p):
        sizes[k] = magnitude(c[k].hi)
    for done in range(p - 1):
        for k in range(p - 2, done - 1, -1):
            sizes[k] = fma(shift, sizes[k + 1], sizes[k])
    if not isnan(problem.batch.anchor_x):
        shift, sizes[p] = abs(problem.batch.anchor_x) * scale, fill(0.0)
        for k in range(p, 0, -1):
            sizes[k] = fma(shift, sizes[k], sizes[k - 1])
        sizes[0] *= shift


@routine
def _coefficients(
    problem: Problem,
    p: int,
    c: Pointer,
    factor: Factor,
    solved: Solved,
    noise: Lanes,
    values: Pointer,
    stderr: Pointer,
    summary: Pointer,
) -> int:
    """Expand c in place and round it once. Write it, its standard errors and its bound."""
    frame, sizes = problem.frame, new_sizes()
    if solved.expansion_roundoff:
        _expanded_sizes(problem, p, c, sizes)
    count = expand(frame, problem.batch.anchor_x, p, c)
    unit = frame.y_exponent
    if count > p:
        unit += frame.x_exponent - frame.g_exponent
    offset = ldexp(frame.y_offset, negate(unit))
    c[0] = add(c[0], exact(offset))

    floor = SMALL_TERM * ldexp(frame.y_size, negate(unit))
    x_size = most(magnitude(frame.x_min), magnitude(frame.x_max)) * two_to(negate(frame.x_exponent))
    worst = where((solved.moved < inf) & (frame.n > p - 1), 0.0, inf)
    out_of_range = fill(0.0)
    for k in range(count):
        spread = factor.spreads[k]
        error = spread * solved.moved + (4.0 * U2 * magnitude(offset) if k == 0 else fill(0.0))
        if solved.expansion_roundoff:
            error += solved.expansion_roundoff * sizes[k]
        # What rounding alone can explain is reported as the zero that it most likely is.
        vanishes = (magnitude(c[k].hi) <= error) & (error < 1e-16 * floor)
        value = where(vanishes, 0.0, c[k].hi)
        relative = where(vanishes, 2.0, 1.0) * error / most(magnitude(value) - error, floor)
        relative = where(error <= 0.0, 0.0, relative)
        worst = where((relative < inf) & (magnitude(value) < inf), most(relative, worst), inf)

        coefficient = ldexp(value, unit) + 0.0
        held = (magnitude(coefficient) < inf) & (magnitude(coefficient) > SMALLEST_NORMAL)
        out_of_range = where(held | (magnitude(value) <= 0.0), out_of_range, 1.0)
        _put(values, k, coefficient)
        _put(stderr, k, ldexp(spread * noise, unit))
        unit -= frame.x_exponent
        floor = floor / x_size
    _put(summary, layout.ERROR, worst)
    _put(summary, layout.OUT_OF_RANGE, out_of_range)
    return count
