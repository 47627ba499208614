"""Solve least squares in exact rational arithmetic, as the reference for numerical tests.

This shares no code with the solvers.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np


@dataclass
class Exact:
    """The exact solution of a least-squares problem."""

    coefficients: list  # of ascending powers of x
    variances: list  # of the coefficients, at unit noise
    rss: Fraction
    tss: Fraction  # the total sum of squares
    max_residual: Fraction
    freedom: int  # the degrees of freedom of the residuals
    floors: list  # for each coefficient, the size at which its term is a millionth of max|y|

    def digits_of(self, coefficients):
        """Return the number of correct digits in the worst of these coefficients, up to 17.

        The error of a coefficient that is smaller than its floor is measured against the floor.
        """
        errors = [
            abs(Fraction(got) - want) / max(abs(want), floor)
            for got, want, floor in zip(coefficients, self.coefficients, self.floors, strict=True)
            if got != want
        ]
        return min(17, -math.log10(max(float(max(errors, default=0)), 1e-300)))

    def stderr(self, absolute=False):
        """Return the standard errors. `absolute` means that the weights came from known sigmas."""
        noise = 1 if absolute else self.rss / self.freedom
        return [_sqrt(variance * noise) for variance in self.variances]

    def at(self, x):
        """Return the polynomial's value at x, rounded once."""
        return float(sum(c * Fraction(x) ** k for k, c in enumerate(self.coefficients)))


def solve(x, y, degree, weight=None, sigma=None, through=None):
    """Fit a polynomial by the normal equations. The options are those of `bulkfit.fit`."""
    xs, ys = ([Fraction(v) for v in np.asarray(values).tolist()] for values in (x, y))
    if sigma is not None:
        ws = [1 / Fraction(float(s)) ** 2 for s in sigma]
    else:
        ws = [Fraction(1)] * len(xs) if weight is None else [Fraction(float(w)) for w in weight]
    x0, y0 = map(Fraction, through or (0, 0))
    powers = range(1 if through else 0, degree + 1)
    columns = [[v**k - (x0**k if through else 0) for v in xs] for k in powers]

    def dot(a, b):
        return sum(w * u * v for w, u, v in zip(ws, a, b, strict=True))

    inverse = _invert([[dot(a, b) for b in columns] for a in columns])
    moments = [dot(column, [v - y0 for v in ys]) for column in columns]
    c = [sum(a * b for a, b in zip(row, moments, strict=True)) for row in inverse]
    variances = [row[k] for k, row in enumerate(inverse)]
    if through:
        basis = [x0**k for k in powers]
        c.insert(0, y0 - sum(a * b for a, b in zip(c, basis, strict=True)))
        size = range(degree)
        variances.insert(0, sum(basis[i] * inverse[i][j] * basis[j] for i in size for j in size))
    residuals = [v - sum(a * u**k for k, a in enumerate(c)) for u, v in zip(xs, ys, strict=True)]
    centre = y0 if through else dot(ys, [1] * len(ys)) / sum(ws)
    deviations = [v - centre for v in ys]
    x_size, y_size = max(map(abs, xs)) or 1, max(map(abs, ys))
    return Exact(
        c,
        variances,
        rss=dot(residuals, residuals),
        tss=dot(deviations, deviations),
        max_residual=max(map(abs, residuals)),
        freedom=len(xs) - len(powers),
        floors=[y_size / 10**6 / x_size**k for k in range(degree + 1)],
    )


def _invert(matrix):
    """Invert a positive definite matrix by Gauss–Jordan elimination."""
    size = len(matrix)
    rows = [[*row, *(Fraction(i == j) for j in range(size))] for i, row in enumerate(matrix)]
    for pivot in range(size):
        pivot_row = rows[pivot] = [value / rows[pivot][pivot] for value in rows[pivot]]
        for index, row in enumerate(rows):
            if index != pivot:
                rows[index] = [a - row[pivot] * b for a, b in zip(row, pivot_row, strict=True)]
    return [row[size:] for row in rows]


def _sqrt(value):
    """Return the square root of a fraction as a float, even if the fraction would overflow one."""
    shift = max(0, 200 + value.denominator.bit_length() - value.numerator.bit_length())
    return float(Fraction(math.isqrt(value.numerator * 4**shift // value.denominator), 2**shift))
