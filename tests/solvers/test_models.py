"""Test diagnostics, the choice of degree and robust fits against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm

import bulkfit
from bulkfit.solvers import robust
from bulkfit.spec.model import DEFAULT_TUNING, SOLVERS

NORMS = {"huber": sm.robust.norms.HuberT(), "tukey": sm.robust.norms.TukeyBiweight()}


def make_sample(seed, n=60, outliers=0):
    """Return x, y and weights for a noisy parabola, whose first points may be outliers."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 3, n)
    y = 1 - 2 * x + 0.5 * x**2 + rng.normal(0, 0.3, n)
    y[:outliers] += rng.uniform(5, 20, outliers)
    return x, y, rng.uniform(0.2, 5, n)


def design_matrix(x, degree):
    """Return the powers of x as columns, from 0 up to the degree."""
    return np.vander(x, degree + 1, increasing=True)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("no_intercept", [False, True])
def test_diagnostics_are_those_of_statsmodels(solver, weighted, no_intercept):
    x, y, w = make_sample(0)
    weight = w if weighted else None
    fit = bulkfit.fit(x, y, 3, solver=solver, weight=weight, no_intercept=no_intercept)
    expected = sm.WLS(
        y, design_matrix(x, 3)[:, int(no_intercept) :], weights=w if weighted else 1.0
    ).fit()
    actual = [fit.rss, fit.r2, fit.adj_r2, fit.aic, fit.bic, fit.residual_sd**2, fit.max_residual]
    assert np.ravel(actual) == pytest.approx(
        [
            *(
                expected.ssr,
                expected.rsquared,
                expected.rsquared_adj,
                expected.aic,
                expected.bic,
                expected.scale,
            ),
            abs(expected.resid).max(),
        ],
        rel=1e-11,
    )


def test_condition_is_that_of_the_centred_design_with_unit_columns():
    x, y, _ = make_sample(1)
    design = design_matrix(x - (x.min() + x.max()) / 2, 5)
    design /= np.linalg.norm(design, axis=0)
    expected = np.linalg.norm(design) * np.linalg.norm(np.linalg.pinv(design))
    assert bulkfit.fit(x, y, 5).condition[0] == pytest.approx(expected)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("no_intercept", [False, True])
def test_degree_auto_takes_the_lowest_bicc(solver, no_intercept):
    first = int(no_intercept)
    for seed in range(12):
        x, y, w = make_sample(seed, n=25)
        options = {"weight": w, "solver": solver, "no_intercept": no_intercept}
        bics = [
            sm.WLS(y, design_matrix(x, d)[:, first:], weights=w).fit().bic for d in range(first, 9)
        ]
        p = np.arange(1, len(bics) + 1)
        best = first + int(np.argmin(bics + p * np.log(25) * (25 / (25 - p - 1) - 1)))
        fit = bulkfit.fit(x, y, "auto", **options)
        assert fit.degree[0] == best
        fixed = bulkfit.fit(x, y, best, **options).coefficients[0].tolist()
        assert fit.coefficients[0].tolist() == fixed + [0] * (8 - best)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("x", [np.linspace(-1, 2, 40), np.arange(8.0), 1.7e9 + np.arange(30.0)])
def test_exactly_polynomial_data_gets_its_true_degree(solver, x):
    t = x - x[0]
    y = [np.polynomial.polynomial.polyval(t, np.arange(1, d + 2) / 3) for d in range(7)]
    assert bulkfit.fit(x, y, "auto", solver=solver).degree.tolist() == list(range(7))


def test_a_short_series_is_not_interpolated():
    rng = np.random.default_rng(0)
    for n, highest in [(1, 0), (2, 1), (3, 1), (4, 1), (5, 2), (7, 3)]:
        fits = bulkfit.fit(np.arange(n), rng.normal(size=(200, n)), "auto")
        assert set(fits.status) == {"ok"}
        assert fits.degree.max() == highest


def test_degree_auto_stays_below_the_number_of_distinct_x():
    x = np.tile([1.0, 2, 4], 10)
    fit = bulkfit.fit(x, x**2 + np.random.default_rng(0).normal(0, 0.01, 30), "auto")
    assert (fit.status[0], fit.degree[0]) == ("ok", 2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", NORMS)
@pytest.mark.parametrize("variant", ["plain", "weighted", "no_intercept", "long"])
def test_robust_fits_are_those_of_rlm(solver, loss, variant):
    x, y, w = make_sample(3, n=1501 if variant == "long" else 60, outliers=7)
    first = int(variant == "no_intercept")
    weight = w if variant == "weighted" else None
    root = np.ones(len(x)) if weight is None else np.sqrt(w)
    design = design_matrix(x, 2)[:, first:] * root[:, None]
    expected = sm.RLM(y * root, design, M=NORMS[loss]).fit(conv="coefs", tol=1e-13, maxiter=500)
    fit = bulkfit.fit(x, y, 2, solver=solver, robust=loss, weight=weight, no_intercept=bool(first))
    assert fit.coefficients[0, first:] == pytest.approx(expected.params, rel=1e-8)
    assert fit.stderr[0, first:] == pytest.approx(expected.bse, rel=1e-7)
    assert fit.residual_sd[0] == pytest.approx(expected.scale, rel=1e-7)
    assert fit.rss[0] == pytest.approx((expected.resid**2).sum(), rel=1e-7)
    assert fit.n_downweighted[0] == (abs(expected.sresid) > DEFAULT_TUNING[loss]).sum()
    assert (fit.n[0], fit.n_dropped[0]) == (len(x), 0)


@pytest.mark.parametrize("loss", NORMS)
@pytest.mark.parametrize("slope", [0, 2, 0.1])
@pytest.mark.parametrize("spike", [100, 9.97e36])
def test_one_spike_on_an_exact_line_is_ignored(loss, slope, spike):
    x = np.arange(21.0)
    y = slope * x
    y[7] = spike
    fit = bulkfit.fit(x, y, 1, robust=loss)
    assert fit.status[0] == "ok"
    assert fit.coefficients[0] == pytest.approx([0, slope], abs=1e-13)
    assert fit.n_downweighted[0] == 1


def test_a_robust_fit_says_when_it_did_not_converge(monkeypatch):
    monkeypatch.setattr(robust, "MAX_ROUNDS", 2)
    fit = bulkfit.fit(*make_sample(3, outliers=7)[:2], 2, robust="huber")
    assert (fit.status[0], fit.digits[0]) == ("not_converged", 0)
