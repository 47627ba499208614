"""The last step of a fitting kernel: convert the solution to the user's units, and write it out.

For each series, this writes the coefficients and their standard errors, the stored curve, and a
column of the summary table with the error bound. `layout` describes these tables, and
`error_analysis` derives the bound.
"""

from __future__ import annotations

from math import inf, isnan, nan

from numba import types

from bulkfit.solvers import layout
from bulkfit.solvers.kernels.double_double import U2, add, to_dd
from bulkfit.solvers.kernels.error_analysis import (
    CONDITION_NUMBER,
    NEGLIGIBLE_ERROR,
    SMALL_TERM,
    CovarianceFactor,
    ResidualSizes,
    SolverResult,
    expand_to_x,
    new_lanes_vector,
)
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lane_groups import TILE_ROWS, new_indices
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    absolute,
    broadcast,
    exp2,
    fma,
    ldexp,
    maximum,
    negate,
    sqrt,
    sum_lanes,
    where,
)
from bulkfit.solvers.kernels.memory import Pointer, doubles_at, scratch, store
from bulkfit.solvers.kernels.scaling import Problem, load_tile
from bulkfit.solvers.kernels.triangle import explained_squares
from bulkfit.solvers.layout import CURVE_HEADER, LANES, MAX_TERMS, SIGMA, UNWEIGHTED, SolutionTables

SMALLEST_NORMAL = 2.0**-1022

# A staging array collects what goes to one table. It has a row of eight lanes for each word.
new_staging = scratch(types.float64, MAX_TERMS * LANES)
new_curve_staging = scratch(types.float64, layout.curve_length(MAX_TERMS) * LANES)


@inline
def _stage(staging: Pointer, word: int, value: Lanes) -> None:
    """Write one word of all eight lanes to a staging array."""
    store(doubles_at(staging, word * LANES), value)


@routine
def _copy_to_table(
    staging: Pointer,
    words: int,
    members: Pointer,
    table: Pointer,
    series_stride: int,
    word_stride: int,
) -> None:
    """Copy each lane of a staging array to the place of its series in a table."""
    # The compiler knows that no store below changes this local array. It cannot know that of
    # `members`, and would read them again each time.
    starts = new_indices()
    for member in range(LANES):
        starts[member] = members[member] * series_stride
    # The lanes of a striped series may differ in rounding. Going backwards keeps the first lane.
    for word in range(words):
        target, source = doubles_at(table, word * word_stride), doubles_at(staging, word * LANES)
        for member in range(LANES - 1, -1, -1):
            target[starts[member]] = source[member]


@routine
def write_fits(
    problem: Problem,
    p: int,
    triangle: Pointer,
    c: Pointer,
    factor: CovarianceFactor,
    result: SolverResult,
    members: Pointer,
    out: SolutionTables,
) -> None:
    """Write the fits of a lane group's members to the tables. This overwrites c."""
    summary, coefficients, stderr = new_staging(), new_staging(), new_staging()
    curve = new_curve_staging()
    scaling = problem.scaling
    # Residuals that rounding alone can explain are those of an exact fit.
    is_exact = (sqrt(result.residuals.squares) <= result.perturbation) | (scaling.n <= p)
    squares = where(is_exact, 0.0, result.residuals.squares)
    max_abs = where(is_exact, 0.0, result.residuals.max_abs)
    # The standard deviation of the noise in the scaled problem: known from sigma, or estimated.
    if problem.batch.weighting == SIGMA:
        noise = ldexp(broadcast(1.0), negate(scaling.y_exponent + scaling.w_exponent))
    else:
        noise = where(scaling.n > p, sqrt(squares / (scaling.n - p)), nan)

    if out.wants_misfits:
        _stage_misfits(problem, p, triangle, squares, coefficients)
        _copy_to_table(coefficients, p, members, out.misfits, out.width, 1)
    _stage_summary(problem, p, triangle, ResidualSizes(squares, max_abs), summary)
    _stage(summary, layout.CONDITION, factor.conditioning[CONDITION_NUMBER])
    _stage_curve(problem, p, c, factor, noise, curve)
    count = _stage_coefficients(problem, p, c, factor, result, noise, coefficients, stderr, summary)
    _copy_to_table(summary, layout.SUMMARY_ROWS, members, out.summary, 1, out.series_count)
    _copy_to_table(curve, CURVE_HEADER + p * (p + 3), members, out.curves, out.curve_width, 1)
    _copy_to_table(coefficients, count, members, out.coefficients, out.width, 1)
    _copy_to_table(stderr, count, members, out.stderr, out.width, 1)


@routine
def _stage_misfits(
    problem: Problem, p: int, triangle: Pointer, squares: Lanes, staging: Pointer
) -> None:
    """Stage the misfits of the fits with 1 to p terms, from which a degree is chosen.

    A misfit is the weighted mean of the squared residuals, divided by max|y|².
    """
    scaling, total_weight = problem.scaling, problem.scaling.n
    if problem.batch.weighting != UNWEIGHTED:
        total_weight = broadcast(0.0)
        for first in range(0, problem.group.rows, TILE_ROWS):
            tile = load_tile(problem, first)
            for row in range(tile.rows):
                total_weight = fma(tile.root_w[row].hi, tile.root_w[row].hi, total_weight)
        total_weight = sum_lanes(total_weight) if problem.group.is_striped else total_weight
    y_size = maximum(scaling.y_size, absolute(scaling.y_offset)) * exp2(negate(scaling.y_exponent))
    for k in range(p - 1, -1, -1):
        _stage(staging, k, where(y_size > 0.0, squares / (total_weight * y_size * y_size), 0.0))
        squares += explained_squares(triangle, p, k)


@routine
def _stage_summary(
    problem: Problem, p: int, triangle: Pointer, residuals: ResidualSizes, summary: Pointer
) -> None:
    """Stage the rows of the summary table that describe the points and their residuals."""
    # Sums of squares are built from positive parts only, so nothing cancels.
    scaling, explained = problem.scaling, broadcast(0.0)
    for k in range(p - 1, 0 if isnan(problem.batch.anchor_x) else -1, -1):
        explained += explained_squares(triangle, p, k)
    power = scaling.y_exponent + scaling.w_exponent
    _stage(summary, layout.R2, explained / (explained + residuals.squares))
    _stage(summary, layout.RSS, ldexp(residuals.squares, power + power))
    _stage(summary, layout.RESIDUAL_NORM, ldexp(sqrt(residuals.squares), power))
    _stage(summary, layout.MAX_RESIDUAL, residuals.max_abs * exp2(scaling.y_exponent))
    _stage(summary, layout.N, scaling.n)
    _stage(summary, layout.INVALID_WEIGHT, scaling.invalid_weight)
    _stage(summary, layout.X_MIN, scaling.x_min)
    _stage(summary, layout.X_MAX, scaling.x_max)


@routine
def _stage_curve(
    problem: Problem, p: int, c: Pointer, factor: CovarianceFactor, noise: Lanes, curve: Pointer
) -> None:
    """Stage the stored curve, in the layout that `layout` describes."""
    scaling, entries = problem.scaling, p * (p + 1) // 2
    _stage(curve, layout.CENTRE, scaling.centre)
    _stage(curve, layout.X_SCALE, exp2(negate(scaling.x_exponent)))
    _stage(curve, layout.Y_OFFSET, scaling.y_offset)
    _stage(curve, layout.ANCHOR, broadcast(problem.batch.anchor_x))
    _stage(curve, layout.STDERR_SCALE, noise * exp2(scaling.y_exponent))
    unit = ldexp(broadcast(1.0), scaling.y_exponent - scaling.g_exponent)
    for k in range(p):
        _stage(curve, CURVE_HEADER + k, c[k].hi * unit)
        _stage(curve, CURVE_HEADER + p + k, c[k].lo * unit)
    unit = exp2(negate(scaling.g_exponent))
    for k in range(entries):
        _stage(curve, CURVE_HEADER + 2 * p + k, factor.entries[k].hi * unit)
        _stage(curve, CURVE_HEADER + 2 * p + entries + k, factor.entries[k].lo * unit)


@routine
def _bound_expansion(problem: Problem, p: int, c: Pointer, sizes: Pointer) -> None:
    """Write Σ|term| over the terms that `expand_to_x` adds up for each coefficient."""
    scale = exp2(negate(problem.scaling.x_exponent))
    shift = absolute(problem.scaling.centre * scale)
    for k in range(p):
        sizes[k] = absolute(c[k].hi)
    for done in range(p - 1):
        for k in range(p - 2, done - 1, -1):
            sizes[k] = fma(shift, sizes[k + 1], sizes[k])
    if not isnan(problem.batch.anchor_x):
        shift, sizes[p] = abs(problem.batch.anchor_x) * scale, broadcast(0.0)
        for k in range(p, 0, -1):
            sizes[k] = fma(shift, sizes[k], sizes[k - 1])
        sizes[0] *= shift


@routine
def _stage_coefficients(
    problem: Problem,
    p: int,
    c: Pointer,
    factor: CovarianceFactor,
    result: SolverResult,
    noise: Lanes,
    values: Pointer,
    stderr: Pointer,
    summary: Pointer,
) -> int:
    """Stage the coefficients of the powers of x and their standard errors, and return their number.

    c is expanded in place and rounded once. The summary gets the error bound, and whether a
    coefficient is out of range.
    """
    scaling, sizes = problem.scaling, new_lanes_vector()
    if result.expansion_roundoff:
        _bound_expansion(problem, p, c, sizes)
    count = expand_to_x(scaling, problem.batch.anchor_x, p, c)
    power = scaling.y_exponent  # c[k]·2^power is in the user's units
    if count > p:
        power += scaling.x_exponent - scaling.g_exponent
    offset = ldexp(scaling.y_offset, negate(power))
    c[0] = add(c[0], to_dd(offset))

    # The error of a coefficient that is smaller than `floor` is measured against `floor`.
    floor = SMALL_TERM * ldexp(scaling.y_size, negate(power))
    x_size = maximum(absolute(scaling.x_min), absolute(scaling.x_max))
    x_size *= exp2(negate(scaling.x_exponent))
    worst = where((result.perturbation < inf) & (scaling.n > p - 1), 0.0, inf)
    out_of_range = broadcast(0.0)
    for k in range(count):
        unit_stderr = factor.unit_stderrs[k]
        error = unit_stderr * result.perturbation + (
            4.0 * U2 * absolute(offset) if k == 0 else broadcast(0.0)
        )
        if result.expansion_roundoff:
            error += result.expansion_roundoff * sizes[k]
        # A coefficient that rounding alone can explain is most likely zero, and is reported so.
        is_zero = (absolute(c[k].hi) <= error) & (error < NEGLIGIBLE_ERROR * floor)
        value = where(is_zero, 0.0, c[k].hi)
        relative = where(is_zero, 2.0, 1.0) * error / maximum(absolute(value) - error, floor)
        relative = where(error <= 0.0, 0.0, relative)
        worst = where((relative < inf) & (absolute(value) < inf), maximum(relative, worst), inf)

        coefficient = ldexp(value, power) + 0.0
        is_in_range = (absolute(coefficient) < inf) & (absolute(coefficient) > SMALLEST_NORMAL)
        out_of_range = where(is_in_range | (absolute(value) <= 0.0), out_of_range, 1.0)
        _stage(values, k, coefficient)
        _stage(stderr, k, ldexp(unit_stderr * noise, power))
        power -= scaling.x_exponent
        floor = floor / x_size
    _stage(summary, layout.ERROR_BOUND, worst)
    _stage(summary, layout.OUT_OF_RANGE, out_of_range)
    return count
