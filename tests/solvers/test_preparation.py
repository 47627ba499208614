"""Test transforms, ranges, weight formulas, clipping and baselines on arrays."""

from collections import Counter

import numpy as np
import pytest
import statsmodels.api as sm
from pybaselines import Baseline

from bulkfit import UsageError
from bulkfit.solvers import baseline
from bulkfit.solvers.batch import Batch
from bulkfit.solvers.batch_fits import fit_batch
from bulkfit.solvers.layout import SIGMA, UNWEIGHTED, WEIGHT
from bulkfit.spec import Model, Spec

FUNCTIONS = {"log": np.log, "log10": np.log10, "reciprocal": np.reciprocal, "sqrt": np.sqrt}
RNG = np.random.default_rng(0)
X, W = RNG.uniform(1, 9, (2, 40))
Y = 3 * X**1.5 * RNG.lognormal(0, 0.05, 40)


def fit(x, y, weight=None, sigma=None, notes=None, **options):
    """Fit each row of y against a shared x, through `fit_batch`."""
    y, w = np.atleast_2d(y).astype(float), weight if sigma is None else sigma
    kind = UNWEIGHTED if w is None else WEIGHT if sigma is None else SIGMA
    w = None if w is None else np.broadcast_to(w, y.shape).ravel()
    batch = Batch(np.asarray(x, float), y.ravel(), np.arange(len(y) + 1) * len(x), w, kind, True)
    return fit_batch(batch, Model.from_options(**options), notes=notes)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_transform_fits_the_transformed_values_and_keeps_the_range(name):
    actual = fit(X, Y, x_transform=name, y_transform=name, degree=2)
    expected = fit(FUNCTIONS[name](X), FUNCTIONS[name](Y), degree=2)
    assert (
        actual.coefficients.tolist() == expected.coefficients.tolist() and actual.r2 == expected.r2
    )
    assert (actual.x_min, actual.x_max) == (X.min(), X.max())


def test_sigma_is_carried_to_the_fitted_scale():
    actual, expected = fit(X, Y, sigma=W, y_transform="log"), fit(X, np.log(Y), sigma=W / Y)
    assert actual.stderr == pytest.approx(expected.stderr, rel=1e-14)


def test_a_fixed_point_is_in_the_users_units_and_no_intercept_on_the_fitted_scale():
    assert fit(X, Y, y_transform="log10", through=(0, 100)).coefficients[0, 0] == 2
    actual = fit(X, 6 / X, x_transform="reciprocal", no_intercept=True)
    assert actual.coefficients[0] == pytest.approx([0, 6])
    model = Model.from_options(x_transform="log", no_intercept=True)
    assert (
        Spec.from_stored(
            Spec.from_options({"x_transform": "log", "no_intercept": True}).to_stored()
        ).model
        == model
    )


@pytest.mark.parametrize(
    ("formula", "w"), [("1/x", 1 / X), ("1/x^2", X**-2), ("1/y", 1 / Y), ("1/y^2", Y**-2)]
)
def test_weight_formulas_are_those_of_wls(formula, w):
    actual, expected = fit(X, Y, weight_formula=formula), sm.WLS(Y, sm.add_constant(X), w).fit()
    assert actual.coefficients[0] == pytest.approx(expected.params, rel=1e-12)
    assert [*actual.stderr[0], actual.aic[0]] == pytest.approx(
        [*expected.bse, expected.aic], rel=1e-12
    )


def test_rows_that_cannot_be_used_are_counted_once_by_their_reason():
    x, y, notes = [0, 1, 2, 3, 4, 5, 6, 7], [1, -1, 0, np.nan, 2, 3, 4, -1], Counter()
    actual = fit(x, y, y_transform="log", weight_formula="1/x", x_range="..6", notes=notes)
    assert (actual.n, actual.n_dropped) == (3, 5)
    assert notes == {
        "rows left out because their y has no log": 2,
        "rows left out because their weight 1/x is infinite": 1,
    }


@pytest.mark.parametrize("ranges", [["..2", "7..8"], [(None, 2), (7, 8.0)], [(-np.inf, 2), "7..8"]])
def test_ranges_are_inclusive(ranges):
    x = np.arange(10.0)
    actual = fit(x, x**2, x_range=ranges)
    assert (
        actual.coefficients.tolist()
        == fit([0, 1, 2, 7, 8], [0, 1, 4, 49, 64]).coefficients.tolist()
    )
    assert (actual.n, actual.n_dropped, actual.x_max) == (5, 5, 8)


@pytest.mark.parametrize(
    "options",
    [
        {"x_range": "5"},
        {"x_range": "5..1"},
        {"x_range": "1...5"},
        {"x_range": "a..b"},
        {"x_range": 5},
        {"tuning": 2},
        {"robust": "clip", "tuning": 0},
        {"robust": "clip", "tuning": "nan"},
        {"criterion": "bic"},
        {"y_transform": "exp"},
        {"y_transform": "log", "through": (0, 0)},
        {"y_transform": "log", "no_intercept": True, "degree": 0},
    ],
)
def test_a_bad_model_is_refused(options):
    with pytest.raises(UsageError):
        fit(X, Y, **options)


def test_bicc_finds_the_degree_of_short_series_and_old_jobs_keep_bic():
    x = np.linspace(-1, 1, 10)
    y = 1 + x + x**2 + RNG.normal(0, 0.1, (500, 10))
    assert (fit(x, y, degree="auto").degree == 2).mean() > 0.85
    by_bic = fit(x, y, degree="auto", criterion="bic").degree
    assert (by_bic == 2).mean() < 0.4
    for row, degree in zip(y[:10], by_bic, strict=False):
        assert degree == np.argmin([sm.OLS(row, np.vander(x, p)).fit().bic for p in range(1, 9)])
    assert Spec.from_stored({"degree": "auto", "max_degree": 8}).model.criterion == "bic"
    assert (
        Spec.from_stored(Spec.from_options({"degree": "auto"}).to_stored()).model.criterion
        == "bicc"
    )


def test_two_points_get_a_line_unless_they_are_level():
    y = [[1, 2, np.nan], [1, 1, np.nan], [0, 1, 2.01]]
    assert fit([0, 1, 2], y, degree="auto").degree.tolist() == [1, 0, 1]
    assert fit([0, 1], [1, 2], degree="auto", max_degree=0).degree == 0


def test_tuning_is_the_constant_of_rlm():
    expected = sm.RLM(Y, sm.add_constant(X), M=sm.robust.norms.HuberT(0.7)).fit(
        conv="coefs", tol=1e-13
    )
    assert fit(X, Y, robust="huber", tuning=0.7).coefficients[0] == pytest.approx(expected.params)


@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.parametrize(("k", "weighted"), [(None, False), (2, True)])
def test_clipping_is_that_of_a_loop_around_wls(start, k, weighted):
    t, rng = np.arange(60.0), np.random.default_rng(1)
    y, w = t + rng.standard_t(2, (30, 60)), rng.uniform(0.5, 2, 60) if weighted else np.ones(60)
    y[:, 3] = np.nan
    actual = fit(start + t, y, w if weighted else None, robust="clip", tuning=k)
    assert actual.n_downweighted.max() > 3
    for index, row in enumerate(y):
        kept = np.isfinite(row)
        while True:
            expected = sm.WLS(row[kept], sm.add_constant(t[kept]), w[kept]).fit()
            if not (is_outlier := abs(expected.wresid) > (k or 3) * expected.scale**0.5).any():
                break
            kept[np.flatnonzero(kept)[is_outlier]] = False
        assert (actual.n[index], actual.n_dropped[index]) == (kept.sum(), 1)
        assert actual.n_downweighted[index] == 59 - kept.sum()
        assert [
            actual.coefficients[index, 1],
            actual.stderr[index, 1],
            actual.aic[index],
        ] == pytest.approx([expected.params[1], expected.bse[1], expected.aic], rel=1e-10)


@pytest.mark.parametrize("robust", ["clip", "baseline"])
def test_exact_short_and_empty_series_are_left_alone(robust):
    x = np.arange(300.0)
    y = np.array([0.1 * x, 0 * x, np.where(x < 2, x, np.nan), np.nan * x])
    actual = fit(x, y, robust=robust)
    assert actual.status.tolist() == ["ok", "ok", "ok", "too_few_points"]
    assert (
        actual.coefficients[:3, 1] == pytest.approx([0.1, 0, 1]) and not actual.n_downweighted.any()
    )


def make_spectra(count):
    """Return a shared x, and `count` noisy signals with two peaks on a curved baseline."""
    t, rng = np.arange(400.0), np.random.default_rng(2)
    peaks = sum(rng.uniform(2, 20, (count, 1)) * np.exp(-((t - c) ** 2) / 50) for c in (90, 260))
    return t, 5 + (t / 200) ** 2 + peaks + rng.normal(0, 0.1, (count, 400))


@pytest.mark.parametrize("start", [0, 1.7e9])
@pytest.mark.parametrize(("k", "weighted"), [(None, False), (0, False), (0.5, True)])
def test_a_baseline_is_that_of_pybaselines(start, k, weighted):
    t, y = make_spectra(9)
    y[:, 5] = np.nan
    w, rows = 1 + t / 100 if weighted else None, t != 5
    actual = fit(start + t, y, w, degree=3, robust="baseline", tuning=k)
    curves, _ = actual.curves.at(np.tile(start + t[rows], 9), np.arange(10) * 399)
    for row, curve, rss in zip(y[:, rows], curves.reshape(9, -1), actual.rss, strict=True):
        weights = w[rows] if weighted else np.ones(399)
        expected, _ = Baseline(t[rows]).imodpoly(
            row, 3, weights=weights, num_std=1 if k is None else k
        )
        assert curve == pytest.approx(expected, rel=1e-10)
        assert rss == pytest.approx(weights @ (row - expected) ** 2)
    assert (
        np.isnan(actual.stderr).all()
        and set(actual.n) == {399}
        and actual.n_downweighted.min() > 20
    )


def test_a_baseline_says_when_it_did_not_converge(monkeypatch):
    monkeypatch.setattr(baseline, "MAX_ROUNDS", 1)
    assert fit(*make_spectra(1), robust="baseline").status[0] == "not_converged"
