"""`bulkfit.rolling`, against exact solutions of each window."""

import datetime as dt
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.signal import savgol_filter

import bulkfit
from tests.support import oracle
from tests.support.problems import X_KINDS


def solve_window(x, y, rows, point, degree, **weights):
    """Return the exact fit of some rows, expanded about one point's x."""
    distances = np.array([Fraction(v) - Fraction(x[point]) for v in x[rows].tolist()])
    return oracle.solve(distances, y[rows], degree, **{k: w[rows] for k, w in weights.items()})


def assert_matches(fits, point, expected, absolute=False):
    """Compare one point's fit with the exact one. `absolute` says that sigmas were given."""
    assert expected.digits_of(fits.coefficients[point]) >= 14
    if expected.freedom:
        assert fits.stderr[point] == pytest.approx(expected.stderr(absolute), rel=1e-11)
        assert fits.rss[point] == pytest.approx(float(expected.rss), rel=1e-11)
        assert fits.r2[point] == pytest.approx(
            float(1 - expected.rss / expected.tss), rel=1e-11, abs=1e-15
        )


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_a_spike_leaves_no_trace_once_it_has_left_the_window(degree):
    rng = np.random.default_rng(degree)
    x, y = X_KINDS["unix"](rng, 90), rng.normal(20, 1, 90)
    y[[30, 39]] = 1e12
    fits = bulkfit.rolling(x, y, 20, degree)
    assert np.isnan(fits.coefficients[:19]).all() and fits.n[:21].tolist() == [*range(1, 21), 20]
    for point in range(19, 90):
        assert_matches(fits, point, solve_window(x, y, slice(point - 19, point + 1), point, degree))


@pytest.mark.parametrize("kind", X_KINDS)
@pytest.mark.parametrize("weighting", [None, "weight", "sigma"])
def test_every_digit_is_right_on_awkward_x(kind, weighting):
    rng = np.random.default_rng([list(X_KINDS).index(kind), len(weighting or "")])
    x, y = np.sort(X_KINDS[kind](rng, 33)), rng.normal(size=33) * rng.choice([1, 1e60, 1e-60])
    weights = {weighting: 10.0 ** rng.uniform(-3, 3, 33)} if weighting else {}
    fits = bulkfit.rolling(x, y, 13, 3, center=True, **weights)
    for point in (6, 12, 13, 19, 26):
        expected = solve_window(x, y, slice(point - 6, point + 7), point, 3, **weights)
        assert_matches(fits, point, expected, weighting == "sigma")


@pytest.mark.parametrize(
    ("x", "scale", "degree"),
    [
        (np.r_[0:12, 1e9 : 1e9 + 12], 1, 4),  # a very long gap within the window
        (np.arange(24.0), 1, 12),
        (np.arange(24.0), 1e-150, 2),
    ],
)
def test_windows_that_are_too_hard_for_the_running_sums_are_right_too(x, scale, degree):
    y = np.random.default_rng(1).normal(size=24) * scale
    fits = bulkfit.rolling(x, y, 14, degree)
    for point in (13, 17, 23):
        assert_matches(fits, point, solve_window(x, y, slice(point - 13, point + 1), point, degree))


def test_rolling_is_a_savitzky_golay_filter_on_even_x():
    y = np.random.default_rng(2).normal(size=300)
    fits = bulkfit.rolling(0.5 * np.arange(300), y, 21, 3, center=True)
    for k, factorial in enumerate([1, 1, 2]):
        reference = savgol_filter(y, 21, 3, deriv=k, delta=0.5)[10:-10]
        assert fits.coefficients[10:-10, k] * factorial == pytest.approx(reference, abs=1e-11)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("size", [1, 4, 7, 40, 500, "1s", "6s", "7s", "90s"])
@pytest.mark.parametrize("min_points", [None, 1])
def test_windows_are_those_of_pandas(center, size, min_points):
    rng = np.random.default_rng(3)
    times = pd.to_datetime(np.cumsum(rng.integers(1, 4, 200)), unit="s")
    y = pd.Series(np.where(rng.random(200) < 0.1, np.nan, rng.normal(size=200)), times)
    window_options = {"span" if isinstance(size, str) else "window": size}
    fits = bulkfit.rolling(
        times, y, degree=0, center=center, min_points=min_points, **window_options
    )
    reference = y.rolling(size, min_points, center).mean()
    assert fits.coefficients[:, 0] == pytest.approx(reference.to_numpy(), nan_ok=True)


@pytest.mark.parametrize(
    "window_options", [{"window": 9, "min_points": 4}, {"span": 2.5, "center": True}]
)
def test_series_do_not_mix(window_options):
    rng = np.random.default_rng(4)
    offsets = [0, 0, 30, 32, 70, 70]
    x = np.concatenate([np.sort(rng.uniform(0, 9, n)) for n in np.diff(offsets)])
    y = rng.normal(size=70)
    x[[5, 32]] = y[[8, 29, 50]] = np.nan
    together = bulkfit.rolling(x, y, degree=2, offsets=offsets, **window_options)
    for rows in (slice(0, 30), slice(30, 32), slice(32, 70)):
        alone = bulkfit.rolling(x[rows], y[rows], degree=2, **window_options)
        np.testing.assert_array_equal(together.n[rows], alone.n)
        np.testing.assert_array_equal(together.coefficients[rows], alone.coefficients)
    assert np.isnan(together.coefficients[5]).all() and np.isfinite(together.coefficients[8]).all()


def test_a_cube_rolls_along_its_axis():
    x, y = np.arange(12.0), np.random.default_rng(5).normal(size=(2, 12, 3))
    fits, alone = bulkfit.rolling(x, y, 5, axis=1), bulkfit.rolling(x, y[1, :, 2], 5)
    assert (fits.n.shape, fits.stderr.shape) == (y.shape, (*y.shape, 2))
    np.testing.assert_array_equal(fits.coefficients[1, :, 2], alone.coefficients)


def test_exact_and_constant_data_give_exact_answers():
    x = 1.7e9 + np.arange(30)
    line = bulkfit.rolling(x, 3 * np.arange(30), 8, 2)
    assert (line.coefficients[-1].tolist(), line.rss[-1], line.r2[-1]) == ([87, 3, 0], 0, 1)
    for value in (0, 0.7):
        flat = bulkfit.rolling(x, np.full(30, value), 8, 2)
        assert (flat.coefficients[7:] == [value, 0, 0]).all() and np.isnan(flat.r2).all()


def test_a_window_with_too_few_distinct_x_has_no_fit():
    fits = bulkfit.rolling([1, 1, 1, 2, 2, 2], [1, 2, 3, 4, 5, 6], 3)
    assert np.isnan(fits.coefficients[:, 1]).tolist() == [True, True, True, False, False, True]


def test_a_span_holds_equal_x_and_ignores_their_rounding():
    assert bulkfit.rolling([1, 2, 2, 3], [0] * 4, span=1).n.tolist() == [1, 2, 2, 1]
    assert set(bulkfit.rolling(np.arange(999) / 10, np.zeros(999), span=0.3).n[2:]) == {3}


@pytest.mark.parametrize("span", ["5s", dt.timedelta(seconds=5), pd.Timedelta("5s"), 5 / 3600])
def test_a_short_window_late_in_a_long_series_of_dates_keeps_its_digits(span):
    seconds = np.r_[0, 10**9 : 10**9 + 9]
    y = np.random.default_rng(6).normal(size=10)
    fits = bulkfit.rolling(seconds.astype("M8[s]").astype("M8[ns]"), y, span=span, time_unit="h")
    assert (fits.n[-1], fits.time_unit) == (5, "h")
    expected = oracle.solve(np.array([Fraction(k, 3600) for k in range(-4, 1)]), y[-5:], 1)
    assert_matches(fits, -1, expected)


def test_the_repr_starts_at_the_first_fit():
    fits = bulkfit.rolling(range(99), np.arange(99) * 2.5, 30)
    assert repr(fits).splitlines()[2].split()[:4] == ["29", "30", "72.5", "2.5"]
    assert fits.to_frame()["c1"].to_list() == [None] * 29 + [2.5] * 70
    assert "<td>72.5</td>" in fits._repr_html_()
    assert "0 of 0" in repr(bulkfit.rolling([], [], span=1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "either"),
        ({"window": 3, "span": 1}, "either"),
        ({"window": "7d"}, "give a span"),
        ({"window": 2, "degree": 2}, "widen"),
        ({"window": 3, "degree": "auto"}, "whole number"),
        ({"window": 3, "min_points": 4}, "0 to 3"),
        ({"span": 0}, "positive"),
        ({"span": "wide"}, "positive"),
        ({"span": "7d"}, "plain numbers"),
        ({"window": 2, "x": [1, 3, np.nan, 2]}, "falls at index 3"),
        ({"window": 2, "weight": [1, -1, 1, 1]}, "negative .* index 1"),
    ],
)
def test_a_bad_argument_is_refused_with_a_reason(arguments, words):
    with pytest.raises(bulkfit.UsageError, match=words):
        bulkfit.rolling(**{"x": [1, 2, 3, 4], "y": [1, 2, 4, 8]} | arguments)
