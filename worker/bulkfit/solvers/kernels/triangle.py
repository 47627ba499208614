"""The factorisation in which every solver ends, and what follows from it.

With C the design matrix of p columns, CᵀC = UᵀDU for a unit upper triangle U, and the solution of
U·c = θ is the fit. A triangle is p rows of p + 1 double-doubles: D on the diagonal, U above it and
θ in the last column.
"""

from __future__ import annotations

from bulkfit.solvers.kernels.double_double import DD, dd, exact, minus, mul, mul_add, reciprocal
from bulkfit.solvers.kernels.lanes import Lanes, Pointer, inline, routine, scratch
from bulkfit.solvers.layout import MAX_TERMS

new_triangle = scratch(dd, MAX_TERMS * (MAX_TERMS + 1))
new_vector = scratch(dd, MAX_TERMS + 1)


@inline
def cell(p: int, row: int, column: int) -> int:
    return row * (p + 1) + column


@routine
def decompose(triangle: Pointer, p: int) -> None:
    """Turn the upper half of CᵀC into D and U. Being positive definite, it needs no pivoting."""
    pivot_row = new_vector()
    for pivot in range(p - 1):
        inverse = reciprocal(triangle[cell(p, pivot, pivot)])
        for column in range(pivot + 1, p):
            pivot_row[column] = triangle[cell(p, pivot, column)]
            triangle[cell(p, pivot, column)] = mul(pivot_row[column], inverse)
        for row in range(pivot + 1, p):
            multiplier = minus(triangle[cell(p, pivot, row)])
            for column in range(row, p):
                here = cell(p, row, column)
                triangle[here] = mul_add(multiplier, pivot_row[column], triangle[here])


@routine
def forward_substitute(triangle: Pointer, p: int) -> None:
    """Turn Cᵀz, in the last column, into θ."""
    for pivot in range(p):
        value = triangle[cell(p, pivot, p)]
        triangle[cell(p, pivot, p)] = mul(value, reciprocal(triangle[cell(p, pivot, pivot)]))
        for row in range(pivot + 1, p):
            here = cell(p, row, p)
            triangle[here] = mul_add(minus(triangle[cell(p, pivot, row)]), value, triangle[here])


@routine
def back_substitute(triangle: Pointer, p: int, size: int, vector: Pointer) -> None:
    """Overwrite the first `size` entries of a vector b with U⁻¹b."""
    for row in range(size - 2, -1, -1):
        value = vector[row]
        for column in range(row + 1, size):
            value = mul_add(minus(triangle[cell(p, row, column)]), vector[column], value)
        vector[row] = value


@inline
def inverse_column(triangle: Pointer, p: int, column: int, vector: Pointer) -> None:
    """Write a column of U⁻¹: the monic polynomial orthogonal, on the data, to all lower ones."""
    for row in range(column):
        vector[row] = minus(triangle[cell(p, row, column)])
    back_substitute(triangle, p, column, vector)
    vector[column] = exact(1.0)


@inline
def explained(triangle: Pointer, p: int, term: int) -> Lanes:
    """By how much this term lowers the sum of squares that the terms before it leave."""
    theta = triangle[cell(p, term, p)].hi
    return triangle[cell(p, term, term)].hi * theta * theta


@inline
def column_square(triangle: Pointer, p: int, column: int) -> Lanes:
    """The squared norm of a column of C."""
    result = triangle[cell(p, column, column)].hi
    for row in range(column):
        entry = triangle[cell(p, row, column)].hi
        result += triangle[cell(p, row, row)].hi * entry * entry
    return result


@inline
def translate(vector: Pointer, size: int, shift: DD) -> None:
    """Overwrite the coefficients of q(t) with those of q(t + shift)."""
    for done in range(size - 1):
        for k in range(size - 2, done - 1, -1):
            vector[k] = mul_add(shift, vector[k + 1], vector[k])
