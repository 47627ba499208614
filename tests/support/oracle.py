"""Least squares in exact rational arithmetic, sharing nothing with the solvers."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np


@dataclass
class Exact:
    coefficients: list
    variances: list  # of the coefficients, at unit noise
    rss: Fraction
    tss: Fraction
    max_residual: Fraction
    freedom: int
    floors: list

    def digits_of(self, coefficients):
        """The right digits of the worst coefficient, a tiny one being judged against its floor."""
        errors = [
            abs(Fraction(got) - want) / max(abs(want), floor)
            for got, want, floor in zip(coefficients, self.coefficients, self.floors, strict=True)
            if got != want
        ]
        return min(17, -math.log10(max(float(max(errors, default=0)), 1e-300)))

    def stderr(self, absolute=False):
        noise = 1 if absolute else self.rss / self.freedom
        return [_root(variance * noise) for variance in self.variances]

    def at(self, x):
        return float(sum(c * Fraction(x) ** k for k, c in enumerate(self.coefficients)))


def solve(x, y, degree, weight=None, sigma=None, through=None):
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
    spread = [v - centre for v in ys]
    x_size, y_size = max(map(abs, xs)) or 1, max(map(abs, ys))
    return Exact(
        c,
        variances,
        rss=dot(residuals, residuals),
        tss=dot(spread, spread),
        max_residual=max(map(abs, residuals)),
        freedom=len(xs) - len(powers),
        floors=[y_size / 10**6 / x_size**k for k in range(degree + 1)],
    )


def _invert(matrix):
    size = len(matrix)
    rows = [[*row, *(Fraction(i == j) for j in range(size))] for i, row in enumerate(matrix)]
    for pivot in range(size):
        top = rows[pivot] = [value / rows[pivot][pivot] for value in rows[pivot]]
        for index, row in enumerate(rows):
            if index != pivot:
                rows[index] = [a - row[pivot] * b for a, b in zip(row, top, strict=True)]
    return [row[size:] for row in rows]


def _root(value):
    shift = max(0, 200 + value.denominator.bit_length() - value.numerator.bit_length())
    return float(Fraction(math.isqrt(value.numerator * 4**shift // value.denominator), 2**shift))
