"""Solve the normal equations of eight moving windows at once, from their sums.

`moving_window` defines the 3p sums of a window, and collects them in a `WindowGroup`.

The error bound is that of `normal`, with the norm of column k in the place of √W·τᵏ. There is no
pass over the residuals. Their sum of squares is a difference instead, which errs by ε·Z² in the
terms of `error_analysis`. A smaller one is reported as zero.
"""

from __future__ import annotations

from math import inf, nan
from typing import NamedTuple

from bulkfit.solvers.kernels.double_double import (
    DD,
    U2,
    add,
    mul,
    mul_add,
    mul_power_of_two,
    neg,
    to_dd,
    two_sum,
)
from bulkfit.solvers.kernels.error_analysis import (
    FIRST_ORDER_LIMIT,
    NEGLIGIBLE_ERROR,
    SMALL_TERM,
    new_lanes_vector,
)
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    absolute,
    broadcast,
    fma,
    get_lane,
    maximum,
    minimum,
    negate,
    sqrt,
    where,
)
from bulkfit.solvers.kernels.memory import Pointer, doubles_at, load
from bulkfit.solvers.kernels.triangle import (
    back_substitute,
    cell_index,
    decompose,
    explained_squares,
    forward_substitute,
    new_triangle,
    new_vector,
    shift_origin,
    write_inverse_column,
)
from bulkfit.solvers.layout import LANES, WindowTables

MIN_SUM = 2.0**-800  # a smaller sum may have lost its low word to underflow

# The rows of `WindowGroup.properties`.
PROPERTIES = 6
(
    ORIGIN_X,  # the point from which t and v are measured
    ORIGIN_Y,
    T_SCALE,  # t = (x − ORIGIN_X)·T_SCALE
    ABOUT,  # the x about which the polynomial is to be expanded
    RADIUS,  # the greatest distance from ABOUT to an x of the window
    COUNT,  # the number of points
) = range(PROPERTIES)


class WindowGroup(NamedTuple):
    """Eight windows that are ready to be solved, one in each lane."""

    # The sums on either side of the pivot. Each sum is a row of high words and a row of low words.
    left: Pointer
    right: Pointer
    properties: Pointer  # the rows ORIGIN_X to COUNT
    rows: Pointer  # the row of the output that gets each window's fit


@inline
def _load_sum(tile: Pointer, index: int) -> DD:
    """Return one of the 3p sums of a tile, in all eight lanes."""
    return DD(
        load(doubles_at(tile, 2 * index * LANES)), load(doubles_at(tile, (2 * index + 1) * LANES))
    )


@inline
def _load_window_sum(group: WindowGroup, index: int) -> DD:
    """Return one of the 3p sums over each whole window: its left part plus its right part."""
    return add(_load_sum(group.left, index), _load_sum(group.right, index))


@inline
def _load_property(group: WindowGroup, index: int) -> Lanes:
    """Return one row of the group's properties."""
    return load(doubles_at(group.properties, index * LANES))


@routine
def _write_column(
    group: WindowGroup, target: Pointer, stride: int, index: int, value: Lanes
) -> None:
    """Write each window's value to column `index` of its row, in a table of `stride` columns."""
    for member in range(LANES):
        target[group.rows[member] * stride + index] = get_lane(value, member)


@routine
def solve_windows(group: WindowGroup, p: int, has_sigma: bool, out: WindowTables) -> None:
    """Fit p coefficients to each window of a group, and write the fits and their error bounds."""
    triangle, c, column = new_triangle(), new_vector(), new_vector()
    norms, row_squares, variances = new_lanes_vector(), new_lanes_vector(), new_lanes_vector()
    for row in range(p):
        for k in range(row, p):
            triangle[cell_index(p, row, k)] = _load_window_sum(group, row + k)
        triangle[cell_index(p, row, p)] = _load_window_sum(group, 2 * p - 1 + row)
        norms[row] = sqrt(triangle[cell_index(p, row, row)].hi)
        row_squares[row] = variances[row] = broadcast(0.0)
    decompose(triangle, p)
    forward_substitute(triangle, p)

    # Find the residual sum of squares and the variances, term by term, and then c.
    scale, n = _load_property(group, T_SCALE), _load_property(group, COUNT)
    y_origin = _load_property(group, ORIGIN_Y)
    shift = mul_power_of_two(
        two_sum(_load_property(group, ABOUT), negate(_load_property(group, ORIGIN_X))), scale
    )
    squares = unexplained = _load_window_sum(group, 3 * p - 1)
    explained = broadcast(0.0)
    for j in range(p):
        pivot, theta = triangle[cell_index(p, j, j)], triangle[cell_index(p, j, p)]
        c[j], unexplained = theta, mul_add(neg(mul(pivot, theta)), theta, unexplained)
        if j:
            explained += explained_squares(triangle, p, j)
        inverse = 1.0 / pivot.hi
        write_inverse_column(triangle, p, j, column)
        for k in range(j + 1):
            row_squares[k] = fma(column[k].hi * inverse, column[k].hi, row_squares[k])
        shift_origin(column, j + 1, shift)
        for k in range(j + 1):
            variances[k] = fma(column[k].hi * inverse, column[k].hi, variances[k])
    back_substitute(triangle, p, p, c)

    # Bound the error: these are K and Z.
    sensitivity, size, min_sum = broadcast(0.0), sqrt(squares.hi), broadcast(inf)
    for k in range(p):
        sensitivity = fma(sqrt(row_squares[k]), norms[k], sensitivity)
        size = fma(absolute(c[k].hi), norms[k], size)
        min_sum = minimum(norms[k] * norms[k], min_sum)
    roundoff = U2 * (64.0 + 8.0 * p + n / 4.0)
    is_reliable = (roundoff * sensitivity * sensitivity < FIRST_ORDER_LIMIT) & (min_sum > MIN_SUM)
    perturbation = roundoff * sensitivity * size
    worst = where(is_reliable & (squares.hi > MIN_SUM), 0.0, inf)

    # Expand about each window's own x, convert to the user's units, and write the results.
    rss = where((unexplained.hi <= roundoff * size * size) | (n <= p), 0.0, unexplained.hi)
    noise = broadcast(1.0) if has_sigma else where(n > p, sqrt(rss / (n - p)), nan)
    shift_origin(c, p, shift)
    c[0] = add(c[0], to_dd(y_origin))
    # max|y| is not known here. Both of these are lower bounds on it.
    floor = SMALL_TERM * maximum(absolute(y_origin), 0.5 * sqrt(squares.hi) / norms[0])
    unit, inverse_t_max = broadcast(1.0), 1.0 / (_load_property(group, RADIUS) * scale)
    for k in range(p):
        unit_stderr = sqrt(variances[k])
        error = unit_stderr * perturbation
        is_zero = (absolute(c[k].hi) <= error) & (error < NEGLIGIBLE_ERROR * floor)
        relative = 2.0 * error / maximum(absolute(c[k].hi) - error, floor)
        is_in_range = (relative < inf) & (unit > MIN_SUM) & (absolute(c[k].hi * unit) < inf)
        worst = where(is_in_range, maximum(relative, worst), inf)
        _write_column(group, out.coefficients, p, k, where(is_zero, 0.0, c[k].hi) * unit)
        _write_column(group, out.stderr, p, k, unit_stderr * noise * unit)
        unit, floor = unit * scale, floor * inverse_t_max
    _write_column(group, out.rss, 1, 0, rss)
    _write_column(group, out.r2, 1, 0, explained / (explained + rss))
    # Σ w·v² is zero if y is constant, and the fit is then exact. It may also have underflowed. NaN
    # leaves the decision to the caller, which can tell whether y is constant.
    _write_column(
        group, out.error_bound, 1, 0, where(is_reliable & (squares.hi <= 0.0), nan, worst)
    )
