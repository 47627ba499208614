"""`bulkfit.fit` on cubes and times, and what its `Fits` can do."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import bulkfit
from tests.support import oracle

DAYS = np.array([0, 1, 3, 4, 8, 9, 15.5])
DATES = np.datetime64("2024-02-27T06:00") + (DAYS * 24).astype("m8[h]")


def noise(*shape):
    """Return seeded normal noise of this shape."""
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("axis", [0, 1, 2, -1, -3])
def test_series_run_along_any_axis(axis):
    rows, w = noise(3, 4, 7), np.arange(1.0, 8)
    fits = bulkfit.fit(DAYS, np.moveaxis(rows, -1, axis), 2, axis=axis, weight=w)
    assert (fits.shape, fits.status.shape, fits.solver.shape) == ((3, 4),) * 3
    assert fits.coefficients.shape == fits.p.shape == (3, 4, 3)
    assert oracle.solve(DAYS, rows[2, 1], 2, weight=w).digits_of(fits.coefficients[2, 1]) >= 15


def test_x_may_differ_along_only_some_axes():
    x, y = noise(7, 3, 1), noise(7, 3, 2)
    alone = bulkfit.fit(x[:, 2, 0], y[:, 2, 1])
    assert bulkfit.fit(x, y, axis=0).coefficients[2, 1].tolist() == alone.coefficients[0].tolist()


@pytest.mark.parametrize(
    "x",
    [
        DATES,
        DATES.astype("M8[ns]"),
        list(DATES),
        DATES.tolist(),
        [
            date.replace(tzinfo=dt.UTC).astimezone(dt.timezone(dt.timedelta(hours=9)))
            for date in DATES.tolist()
        ],
        pd.DatetimeIndex(DATES.astype("M8[s]")),
        list(pd.DatetimeIndex(DATES.astype("M8[s]"))),
        pd.Series(DATES.astype("M8[s]")).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        pd.DatetimeIndex(DATES.astype("M8[s]")).to_period("h"),
        pl.Series(DATES.astype("M8[us]"))
        .dt.replace_time_zone("UTC")
        .dt.convert_time_zone("Asia/Tokyo"),
    ],
)
def test_dates_count_in_days_since_the_first(x):
    y = noise(7)
    fits = bulkfit.fit(x, y, 2)
    assert fits.coefficients.tolist() == bulkfit.fit(DAYS, y, 2).coefficients.tolist()
    assert (fits.time_unit, fits.time_origin[0]) == ("d", DATES[0])
    assert fits[0].time_origin == "2024-02-27T06:00:00Z"


@pytest.mark.parametrize("shared", [True, False])
def test_each_series_counts_from_its_own_earliest_usable_time(shared):
    order = [3, 0, 6, 1, 2, 5, 4]
    x, y = DATES[order], np.tile(2 + 3 * DAYS[order], (4, 1))
    y[1, 1] = y[2] = np.nan
    w = np.ones_like(y)
    w[3, [1, 3]] = 0
    fits = bulkfit.fit(x if shared else np.tile(x, (4, 1)), y, weight=w)
    assert fits.time_origin.tolist() == [*DATES[:2].tolist(), None, DATES[2].item()]
    np.testing.assert_array_equal(fits.coefficients, [[2, 3], [5, 3], [np.nan] * 2, [11, 3]])
    np.testing.assert_array_equal(fits(DATES[-1]), [48.5, 48.5, np.nan, 48.5])


@pytest.mark.parametrize(
    "origin",
    ["2024-02-26T07:00+01:00", np.datetime64("2024-02-26T06"), pd.Timestamp("2024-02-26 06:00")],
)
def test_the_unit_and_the_origin_can_be_chosen(origin):
    fits = bulkfit.fit(DATES, 48 * DAYS, time_unit="h", time_origin=origin)
    assert fits.coefficients.tolist() == [[-48, 2]]


def test_durations_count_from_zero_and_a_missing_time_drops_its_row():
    x = [dt.timedelta(hours=1), pd.NaT, pd.Timedelta("2h"), np.timedelta64(180, "m")]
    fits = bulkfit.fit(x, [3, 99, 5, 7], time_unit="h")
    assert (fits.coefficients.tolist(), fits.n_dropped[0], fits.time_origin) == ([[1, 2]], 1, None)
    assert fits([np.timedelta64(1, "D")]).tolist() == [[49]]
    with pytest.raises(bulkfit.UsageError, match="over durations"):
        fits(DATES)


def test_fits_evaluate_accurately_where_their_coefficients_cancel():
    x, y = 1.7e9 + 60 * DAYS, noise(2, 3, 7)
    new = 1.7e9 + np.array([[5.0, 77], [300, 901]])
    values = bulkfit.fit(x, y, 4)(new)
    assert values.shape == (2, 3, 2, 2)
    assert values[1, 2, 1, 0] == pytest.approx(oracle.solve(x, y[1, 2], 4).at(new[1, 0]), rel=1e-15)


def test_fits_over_dates_can_be_evaluated_at_dates_given_as_text():
    fits = bulkfit.fit(np.array(["2024-01-01", "2024-01-02"], "M8[D]"), [[0, 2], [1, 1]])
    assert fits("2024-01-03").tolist() == [4, 1]
    assert fits(["2024-01-03", "2024-01-03T12:00Z"]).tolist() == [[4, 5], [1, 1]]


def test_t_and_p_are_those_of_statsmodels():
    y = noise(7)
    fits, reference = bulkfit.fit(DAYS, y, 2), sm.OLS(y, np.vander(DAYS, 3, True)).fit()
    assert fits.t[0] == pytest.approx(reference.tvalues, rel=1e-10)
    assert fits.p[0] == pytest.approx(reference.pvalues, rel=1e-10)
    known = sm.OLS(y, np.vander(DAYS, 3, True)).fit(cov_type="fixed scale")
    assert bulkfit.fit(DAYS, y, 2, sigma=1).p[0] == pytest.approx(known.pvalues, rel=1e-10)


def test_one_index_gives_a_fit_and_several_give_fits():
    y = noise(3, 4, 7)
    y[0, 1] = np.nan
    fits = bulkfit.fit(DATES, y, "auto", max_degree=3)
    one = fits[2, -1]
    assert isinstance(one, bulkfit.Fit)
    assert (one.series, one.coefficients) == (
        "2/3",
        fits.coefficients[2, 3, : one.degree + 1].tolist(),
    )
    assert one(2.5) == fits(2.5)[2, 3]
    assert fits[1:][1][3] == fits[fits.status == "ok"][-1] == list(fits)[2][3] == one
    assert (fits[0, 1].status, fits[0, 1].coefficients, fits[0, 1].p) == (
        "too_few_points",
        None,
        None,
    )
    assert pickle.loads(pickle.dumps(fits))[2, 3] == one
    with pytest.raises(IndexError):
        fits[3]


def test_a_frame_of_fits_has_a_row_for_each_named_series():
    y = pd.DataFrame({"a": 1 + 2 * DAYS, "<b>": np.nan, "c": noise(7)})
    fits = bulkfit.fit(DAYS, y, axis=0)
    table = fits.to_frame()
    assert table["series"].to_list() == ["a", "<b>", "c"]
    assert table["coefficients"].to_list() == [[1, 2], None, fits.coefficients[2].tolist()]
    assert fits.to_frame(flat=True)["p1"].to_list() == [None, None, fits.p[2, 1]]
    assert "too_few_points" in repr(fits) and repr(float(fits.coefficients[2, 0])) in repr(fits)
    assert "&lt;b&gt;" in fits._repr_html_() and "<b>" not in fits._repr_html_()


@pytest.mark.parametrize("shape", [(0, 7), (2, 0, 7), (1, 7), (40, 7)])
def test_any_number_of_fits_can_be_shown_and_evaluated(shape):
    fits = bulkfit.fit(DATES, noise(*shape))
    assert fits.to_frame().height == fits.n.size
    assert len(repr(fits).splitlines()) <= 13
    assert fits(DATES).shape == shape


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"axis": 1}, "from -1 to 0"),
        ({"y": noise(7, 2, 3)}, "give axis=0"),
        ({"y": 3}, "one number"),
        ({"y": noise(2, 7), "offsets": [0, 7]}, "leave out offsets"),
        ({"time_unit": "h"}, "needs dates"),
        ({"x": DATES, "time_unit": "week"}, "one of"),
        ({"x": DATES, "time_origin": 5}, "one date"),
        ({"x": DATES, "time_origin": "soon"}, "not a clear date"),
        ({"x": DATES - DATES[0], "time_origin": "2024-01-01"}, "needs dates"),
        ({"x": np.arange(7).astype("m8[M]")}, "no fixed length"),
        ({"x": [*DATES[:6], 3.0]}, "mixes"),
    ],
)
def test_a_bad_argument_is_refused_with_a_reason(arguments, words):
    with pytest.raises(bulkfit.UsageError, match=words):
        bulkfit.fit(**{"x": DAYS, "y": noise(7)} | arguments)
