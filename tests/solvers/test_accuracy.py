"""Test every solver, and the digits that it claims, against exact rational solutions."""

import functools

import numpy as np
import pytest

import bulkfit
from bulkfit.solvers import extended
from bulkfit.spec.model import SOLVERS
from tests.support import oracle
from tests.support.problems import X_KINDS, make_problem

SEEDS = range(25)


@functools.cache
def fit_with_every_solver(kind, seed):
    """Return a random problem's exact solution, its fit by each solver, and its options."""
    x, y, options = make_problem(kind, seed)
    fits = {solver: bulkfit.fit(x, y, solver=solver, **options) for solver in SOLVERS}
    return oracle.solve(x, y, **options), fits, options


@pytest.mark.parametrize("kind", X_KINDS)
def test_auto_gives_fifteen_digits_and_the_exact_diagnostics(kind):
    for seed in SEEDS:
        exact, fits, options = fit_with_every_solver(kind, seed)
        fit = fits["auto"]
        assert (fit.status[0], fit.digits[0]) == ("ok", 15), seed
        assert exact.digits_of(fit.coefficients[0]) >= 15, seed
        assert fit.stderr[0] == pytest.approx(exact.stderr("sigma" in options), rel=1e-8, abs=0)
        assert fit.rss[0] == pytest.approx(float(exact.rss), rel=1e-8, abs=0)
        assert fit.max_residual[0] == pytest.approx(float(exact.max_residual), rel=1e-8, abs=0)
        if exact.tss:
            assert fit.r2[0] == pytest.approx(float(1 - exact.rss / exact.tss), abs=1e-14)


@pytest.mark.parametrize("solver", ["normal", "givens"])
def test_digits_never_overstates_accuracy_and_seldom_understates_it_much(solver):
    understatements = []
    for kind in X_KINDS:
        for seed in SEEDS:
            exact, fits, _ = fit_with_every_solver(kind, seed)
            fit = fits[solver]
            if fit.status[0] != "ok":
                assert fit.status[0] == "ill_conditioned"
                assert np.isnan(fit.coefficients).all()
                continue
            correct_digits = np.clip(exact.digits_of(fit.coefficients[0]), 0, 15)
            assert fit.digits[0] <= correct_digits, (kind, seed)
            understatements.append(int(correct_digits) - fit.digits[0])
    assert len(understatements) > 0.9 * len(X_KINDS) * len(SEEDS)
    assert np.mean(np.array(understatements) > 4) < 0.03


@pytest.mark.parametrize("solver", ["auto", "givens"])
def test_degree_thirty_is_accurate_by_givens(solver):
    x = np.arange(-24, 25) / 32
    y = np.random.default_rng(0).integers(-1000, 1000, len(x)) / 64
    fit = bulkfit.fit(x, y, 30, solver=solver)
    assert oracle.solve(x, y, 30).digits_of(fit.coefficients[0]) >= 15
    assert fit.solver[0] == "givens"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("n", [1024, 1025, 2051])
@pytest.mark.parametrize("option", [None, "weight", "sigma", "through"])
def test_a_long_series_is_as_accurate_as_a_short_one(solver, n, option):
    rng = np.random.default_rng(n)
    x, y = 2000 + rng.uniform(0, 30, n), rng.normal(size=n)
    value = (1999.5, 2.0) if option == "through" else rng.choice([0.5, 2, 3], n)
    options = {option: value} if option else {}
    fit, exact = bulkfit.fit(x, y, 2, solver=solver, **options), oracle.solve(x, y, 2, **options)
    assert exact.digits_of(fit.coefficients[0]) >= fit.digits[0] == 15
    assert fit.stderr[0] == pytest.approx(exact.stderr(option == "sigma"), rel=1e-13)
    assert (fit.n[0], fit.x_min[0], fit.x_max[0]) == (n, x.min(), x.max())


def test_a_straight_line_over_unix_times_has_exactly_no_curvature():
    x = 1.7e9 + np.arange(20.0)
    fit = bulkfit.fit(x, 3 * (x - x[0]) + 1, 4)
    assert fit.coefficients[0].tolist() == [1 - 5.1e9, 3, 0, 0, 0]
    assert (fit.digits[0], fit.rss[0], fit.r2[0]) == (15, 0, 1)


@pytest.mark.parametrize("n", [9, 50, 1030])
@pytest.mark.parametrize("option", [None, "weight", "sigma", "through"])
def test_nearly_exact_data_is_accurate_without_the_decimal_solver(monkeypatch, n, option):
    monkeypatch.delattr(extended, "solve")
    rng = np.random.default_rng(n)
    steps = rng.integers(1, 600, n).cumsum()
    value = (1.7e9, 7.0) if option == "through" else rng.choice([0.5, 2, 3], n)
    x, options = 1.7e9 + steps, {option: value} if option else {}
    for y in (7 + 3.0 * steps, 7 + 0.1 * steps, 7.0 + 0 * steps, 7.0 + steps**2):
        fit, exact = bulkfit.fit(x, y, 3, **options), oracle.solve(x, y, 3, **options)
        assert exact.digits_of(fit.coefficients[0]) >= fit.digits[0] == 15
        assert fit.rss[0] == pytest.approx(float(exact.rss), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (np.logspace(-12, 12, 12), {"degree": 8}),
        (1 + np.arange(9) * 2.0**-52, {"degree": 4}),
        (np.arange(9.0), {"degree": 3, "weight": [1e150, *[1e-150] * 8]}),
        (np.arange(9.0), {"degree": 3, "sigma": [1e-200, *[1e100] * 8]}),
        (np.linspace(-1, 1, 9) * 1.7e308, {"degree": 0}),
    ],
)
def test_auto_is_accurate_where_double_double_is_not_enough(x, options):
    y = np.random.default_rng(1).normal(size=len(x))
    fit = bulkfit.fit(x, y, **options)
    assert oracle.solve(x, y, **options).digits_of(fit.coefficients[0]) >= fit.digits[0] == 15
