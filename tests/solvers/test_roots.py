"""Test the derivatives and roots of stored curves against exact arithmetic."""

from fractions import Fraction
from math import perm

import numpy as np
import pytest
import statsmodels.api as sm

import bulkfit
from bulkfit.solvers.roots import RootFinder
from tests.support import oracle

RNG = np.random.default_rng(0)
T = np.arange(40.0)
Y = np.sin(T / 4) + RNG.normal(0, 0.1, 40)


def exact_at(exact, x, order=0):
    """Return the exact value at x of the oracle's polynomial, or of a derivative of it."""
    terms = enumerate(exact.coefficients)
    return sum(c * perm(k, order) * Fraction(x) ** (k - order) for k, c in terms if k >= order)


def find_roots(fits, which, y):
    """Return a table whose row i has each x at which fit ``which[i]`` equals ``y[i]``."""
    finder = RootFinder.from_curves(fits.curves, np.column_stack([fits.x_min, fits.x_max]))
    return finder.find(np.array(which), np.array(y, float))


@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.parametrize("order", [1, 2, 5, 6])
def test_a_derivative_is_exact_and_has_the_error_of_its_contrast(start, order):
    x, at = start + T, np.array([-3, 0.25, 17, 50])
    values, errors = bulkfit.fit(x, Y, 5).curves.at(start + at, np.array([0, 4]), order)
    exact = oracle.solve(x, Y, 5)
    assert values == pytest.approx([float(exact_at(exact, v, order)) for v in start + at], 1e-14, 0)
    model = sm.OLS(Y, np.vander((T - 20) / 16, 6, increasing=True)).fit()
    rows = np.array(
        [[perm(k, order) * ((v - 20) / 16) ** max(k - order, 0) for k in range(6)] for v in at]
    )
    expected = np.sqrt(np.diag(rows @ model.cov_params() @ rows.T)) / 16**order
    assert errors == pytest.approx(expected, rel=1e-10)


def test_derivatives_at_a_fixed_point_are_those_of_ols():
    curves = bulkfit.fit(T, Y, 3, through=(5, 1)).curves
    model = sm.OLS(Y - 1, np.vander(T - 5, 4, increasing=True)[:, 1:]).fit()
    for order, factor in [(1, 1), (2, 2), (3, 6)]:
        value_and_error = np.ravel(curves.at(np.array([5.0]), np.array([0, 1]), order))
        assert value_and_error / factor == pytest.approx(
            [model.params[order - 1], model.bse[order - 1]]
        )


@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.parametrize("degree", [1, 2, 3, 6, 9])
def test_every_real_root_is_found_to_the_last_digit(start, degree):
    x, targets = start + T, [*RNG.uniform(-1.5, 1.5, 20), 1e6, -1e12]
    exact, approximate = oracle.solve(x, Y, degree), np.polynomial.Polynomial.fit(T, Y, degree)
    for y, row in zip(
        targets, find_roots(bulkfit.fit(x, Y, degree), [0] * 22, targets), strict=True
    ):
        roots = row[~np.isnan(row)]
        assert len(roots) == np.isreal((approximate - y).roots()).sum() == len(set(roots))
        for root in roots:
            below, above = (exact_at(exact, np.nextafter(root, end)) for end in (-np.inf, np.inf))
            assert (below - Fraction(y)) * (above - Fraction(y)) <= 0


def test_roots_at_ends_and_tangents_are_found_and_none_is_invented():
    y = [(T - 3) ** 2, 0 * T + 2, np.nan * T, 0.1 * T]
    roots = find_roots(bulkfit.fit(T, y, 2), [0, 0, 0, 0, 1, 1, 2], [0, 9, -1, np.nan, 2, 3, 0])
    assert roots[0, 0] == pytest.approx(3) and roots[1].tolist() == [0, 6]
    assert np.isnan(roots[2:]).all()
    # The cubic term of a line is only rounding error, so its other roots lie very far away.
    line = find_roots(bulkfit.fit(T, y[3], 3, through=(0, 0)), [0], [2.05])[0]
    assert line[abs(line) < 1e6] == pytest.approx([20.5], rel=1e-15)
