"""Test Student's t distribution against mpmath."""

import math

import mpmath
import numpy as np
import pytest

from bulkfit.solvers import student

FREEDOMS = [1, 2, 3, 4, 5, 9, 46, 199, 200, 5000, 1e8, np.inf]
# On both sides of every change of method.
T = np.array([0, 1e-9, 0.3, 0.999, 1, 1.42, 1.74, 1.999, 2, 2.999, 3, 4.999, 5, 9.99, 10, 30, 1e9])


def exact_p_value(t, freedom):
    """Return the two-sided p-value, computed in high precision."""
    with mpmath.workdps(40):
        t, f = mpmath.mpf(t), mpmath.mpf(freedom)
        if freedom == np.inf or (f + 1) * mpmath.log1p(t * t / f) > 2000:
            return float(mpmath.erfc(t / mpmath.sqrt(2)))
        if f < 1000:
            return float(mpmath.betainc(f / 2, 0.5, 0, f / (f + t * t), regularized=True))
        with mpmath.workdps(300):
            inside = mpmath.betainc(0.5, f / 2, 0, t * t / (f + t * t), regularized=True)
            return float(1 - inside)


@pytest.mark.parametrize("freedom", FREEDOMS)
def test_p_values_lose_no_more_than_the_rounding_of_t_does(freedom):
    p_values = student.compute_p_values(-T, np.array(freedom))
    for t, p in zip(T, p_values, strict=True):
        expected = exact_p_value(t, freedom)
        tolerance = 5e-15 * (1 - math.log(expected or 1))
        assert p == pytest.approx(expected, rel=tolerance, abs=0), t
        assert p == student.compute_p_values(np.array([t]), np.array([freedom]))[0]


@pytest.mark.parametrize("level", [1e-6, 0.5, 0.95, 0.999, 1 - 1e-15])
def test_the_critical_value_leaves_the_right_probability_in_the_tails(level):
    critical_values = student.t_critical(level, np.array(FREEDOMS))
    assert list(map(exact_p_value, critical_values, FREEDOMS)) == pytest.approx(
        [1 - level] * 12, rel=1e-13, abs=0
    )


def test_what_is_undefined_is_nan():
    assert np.isnan(
        student.compute_p_values(np.array([np.nan, 1, 1]), np.array([3, 0, np.nan]))
    ).all()
    assert np.isnan(student.t_critical(0.95, np.array([0, -1, np.nan]))).all()
    assert student.t_critical(0.95, np.array([])).size == 0
