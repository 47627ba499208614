"""The triangular factorisation that every solver produces, and the operations on it.

Let C be the design matrix, with p columns, and z the right-hand side. Then CᵀC = UᵀDU, where D is
diagonal and U is upper triangular with ones on its diagonal. The least-squares coefficients c solve

    U·c = θ        where θ = D⁻¹U⁻ᵀCᵀz

A "triangle" stores all this as p rows of p + 1 double-doubles: D on the diagonal, U above it, and θ
in the last column. The cells below the diagonal are not used.
"""

from __future__ import annotations

from bulkfit.solvers.kernels.double_double import DD, dd_type, mul, mul_add, neg, reciprocal, to_dd
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.lanes import Lanes
from bulkfit.solvers.kernels.memory import Pointer, scratch
from bulkfit.solvers.layout import MAX_TERMS

new_triangle = scratch(dd_type, MAX_TERMS * (MAX_TERMS + 1))
new_vector = scratch(dd_type, MAX_TERMS + 1)


@inline
def cell_index(p: int, row: int, column: int) -> int:
    """Return the position of a cell in a triangle's flat array."""
    return row * (p + 1) + column


@routine
def decompose(triangle: Pointer, p: int) -> None:
    """Overwrite the upper half of CᵀC with D and U, by Gaussian elimination.

    The matrix is positive definite, so it needs no pivoting.
    """
    pivot_row = new_vector()
    for pivot in range(p - 1):
        inverse = reciprocal(triangle[cell_index(p, pivot, pivot)])
        for column in range(pivot + 1, p):
            pivot_row[column] = triangle[cell_index(p, pivot, column)]
            triangle[cell_index(p, pivot, column)] = mul(pivot_row[column], inverse)
        for row in range(pivot + 1, p):
            multiplier = neg(triangle[cell_index(p, pivot, row)])
            for column in range(row, p):
                here = cell_index(p, row, column)
                triangle[here] = mul_add(multiplier, pivot_row[column], triangle[here])


@routine
def forward_substitute(triangle: Pointer, p: int) -> None:
    """Overwrite Cᵀz, in the triangle's last column, with θ."""
    for pivot in range(p):
        value = triangle[cell_index(p, pivot, p)]
        triangle[cell_index(p, pivot, p)] = mul(
            value, reciprocal(triangle[cell_index(p, pivot, pivot)])
        )
        for row in range(pivot + 1, p):
            here = cell_index(p, row, p)
            triangle[here] = mul_add(
                neg(triangle[cell_index(p, pivot, row)]), value, triangle[here]
            )


@routine
def back_substitute(triangle: Pointer, p: int, size: int, vector: Pointer) -> None:
    """Overwrite the first `size` entries of a vector b with U⁻¹b."""
    for row in range(size - 2, -1, -1):
        value = vector[row]
        for column in range(row + 1, size):
            value = mul_add(neg(triangle[cell_index(p, row, column)]), vector[column], value)
        vector[row] = value


@inline
def write_inverse_column(triangle: Pointer, p: int, column: int, vector: Pointer) -> None:
    """Write a column of U⁻¹ to `vector`, down to the diagonal.

    It holds the coefficients of the monic polynomial of that degree which is orthogonal, on the
    data, to all polynomials of lower degree.
    """
    for row in range(column):
        vector[row] = neg(triangle[cell_index(p, row, column)])
    back_substitute(triangle, p, column, vector)
    vector[column] = to_dd(1.0)


@inline
def explained_squares(triangle: Pointer, p: int, term: int) -> Lanes:
    """Return by how much a term lowers the residual sum of squares of the terms before it."""
    theta = triangle[cell_index(p, term, p)].hi
    return triangle[cell_index(p, term, term)].hi * theta * theta


@inline
def column_norm_squared(triangle: Pointer, p: int, column: int) -> Lanes:
    """Return the squared norm of a column of C."""
    result = triangle[cell_index(p, column, column)].hi
    for row in range(column):
        entry = triangle[cell_index(p, row, column)].hi
        result += triangle[cell_index(p, row, row)].hi * entry * entry
    return result


@inline
def shift_origin(vector: Pointer, size: int, shift: DD) -> None:
    """Overwrite the coefficients of q(t) with those of q(t + shift), by Horner's scheme."""
    for done in range(size - 1):
        for k in range(size - 2, done - 1, -1):
            vector[k] = mul_add(shift, vector[k + 1], vector[k])
