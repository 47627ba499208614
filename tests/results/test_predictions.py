"""`predict` and `invert`, checked against statsmodels and the textbook's formulas."""

from datetime import UTC, date, datetime, timedelta
from itertools import repeat

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

from bulkfit import InputError, UsageError
from bulkfit.results.evaluate import query_points

RNG = np.random.default_rng(0)
X = np.repeat([1.0, 2, 5, 10, 20, 50], 3)
Y = 0.2 + 3 * X * RNG.lognormal(0, 0.03, len(X))
FRAME = pl.DataFrame({"conc": X, "area": Y})
INTERVALS = ["y", "ci_low", "ci_high", "pi_low", "pi_high"]
SPREAD = ["x", "x_se", "x_low", "x_high"]


def intervals(model, x, weights=1.0):
    predictions = map(
        model.get_prediction,
        sm.add_constant(x, has_constant="add"),
        repeat(False),
        weights * np.ones(len(x)),
    )
    return np.vstack([each.summary_frame().drop(columns="mean_se") for each in predictions])


def read_back(model, y, noise):
    x = (y - model.params[0]) / model.params[1]
    row = np.array([1, x])
    se = np.sqrt(noise(x) + row @ model.cov_params() @ row) / abs(model.params[1])
    half_width = stats.t.ppf(0.975, model.df_resid) * se
    return np.array([x, se, x - half_width, x + half_width])


def test_a_new_reading_has_the_weight_of_the_formula(site):
    job, at = site.client.fit(FRAME, weight="1/x^2"), np.array([3.0, 40])
    model = sm.WLS(Y, sm.add_constant(X), X**-2).fit()
    assert job.predict(at)[INTERVALS].to_numpy() == pytest.approx(intervals(model, at, at**-2))
    for options, count in [({}, 1), ({"replicates": 4}, 4), ({"mean": True}, np.inf)]:
        want = read_back(model, 60, lambda x, count=count: model.scale * x**2 / count)
        assert job.invert(60, **options)[SPREAD].row(0) == pytest.approx(want, rel=1e-11)


def test_a_column_named_like_a_formula_is_a_column(site):
    job = site.client.fit(FRAME.with_columns(pl.lit(1.0).alias("1/x")), weight="1/x")
    assert job.fit().coefficients == site.client.fit(FRAME).fit().coefficients


@pytest.mark.parametrize("name", ["w", 3])
def test_a_new_reading_has_the_weight_of_its_row(site, name):
    job = site.client.fit(FRAME.with_columns(w=1 / X), weight=name)
    got = job.predict(points=pl.DataFrame({"w": [4, None, -1], "conc": 7, "z": 100}))
    want = intervals(sm.WLS(Y, sm.add_constant(X), 1 / X).fit(), np.array([7.0]), 4.0)
    assert got[INTERVALS].row(0) == pytest.approx(want[0]) and got["pi_low"].null_count() == 2


def test_a_new_reading_has_the_sigma_of_its_row(site):
    job = site.client.fit(FRAME.with_columns(s=0.1 * X), sigma="s")
    got = job.invert(points=pl.DataFrame({"area": 30, "s": [2, None]}))
    exact = job.invert(30, mean=True)["x_se"][0]
    assert got["x_se"][0] == pytest.approx(np.hypot(exact, 2 / job.fit().coefficients[1]))
    assert got["x_high"][0] - got["x"][0] == pytest.approx(1.959963984540054 * got["x_se"][0])
    assert got["x_se"][1] is None and got["x"][1] == got["x"][0]


@pytest.mark.parametrize(
    ("name", "forward", "back"),
    [
        ("log", np.log, np.exp),
        ("log10", np.log10, lambda v: 10**v),
        ("sqrt", np.sqrt, np.square),
        ("reciprocal", np.reciprocal, np.reciprocal),
    ],
)
def test_with_transforms_answers_are_in_the_users_units(site, name, forward, back):
    job, at = site.client.fit(FRAME, x_transform=name, y_transform=name), np.array([2.0, 7])
    model = sm.OLS(forward(Y), sm.add_constant(forward(X))).fit()
    want = back(intervals(model, forward(at)))
    order = [0, 2, 1, 4, 3] if name == "reciprocal" else slice(None)
    assert job.predict(at)[INTERVALS].to_numpy() == pytest.approx(want[:, order], rel=1e-10)
    assert job.fit()(at) == pytest.approx(want[:, 0])
    u, se, *ends = read_back(model, forward(9.0), lambda _: model.scale)
    slope = abs(back(u + 1e-6) - back(u - 1e-6)) / 2e-6
    want = [back(u), se * slope, *sorted(back(np.array(ends)))]
    assert job.invert(9)[SPREAD].row(0) == pytest.approx(want)
    assert job.predict([0 if name == "reciprocal" else -1, 50, 51])["extrapolated"].to_list() == [
        None,
        False,
        True,
    ]
    with pytest.raises(UsageError, match="transform"):
        job.predict(1, derivative=1)


def test_an_interval_that_passes_a_pole_has_no_end_there(site):
    job = site.client.fit(FRAME, x_transform="reciprocal", y_transform="reciprocal")
    (row,) = job.predict(1000).to_dicts()
    assert row["pi_high"] is None and 0 < row["pi_low"] < abs(row["y"])


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_derivatives_give_rates_and_the_position_of_a_peak(site, start):
    t = np.arange(30.0)
    y = 5 - (t - 12.3) ** 2 / 10 + RNG.normal(0, 0.2, 30)
    job = site.client.fit(pl.DataFrame({"x": start + t, "y": y}), degree=2)
    model = sm.OLS(y, np.vander(t, 3, increasing=True)).fit()
    rate = model.t_test([0, 1, 8])
    (got,) = job.predict(start + 4, derivative=1)[INTERVALS].rows()
    assert got[:3] == pytest.approx([*rate.effect, *rate.conf_int()[0]]) and got[3] is None
    peak = -model.params[1] / (2 * model.params[2])
    se = model.t_test([0, 1, 2 * peak]).sd.item() / abs(2 * model.params[2])
    (got,) = job.invert(0, derivative=1).to_dicts()
    assert [got["x"] - start, got["x_se"]] == pytest.approx([peak, se], rel=1e-7)


def test_invert_gives_the_roots_in_range_or_else_the_nearest_or_else_null(site):
    x = np.arange(-2.0, 6)
    job = site.client.fit(pl.DataFrame({"x": x, "y": x**2}), degree=2)
    got = job.invert([1, 9, 25, 100, -1, np.nan])
    assert got.select("y", "x", "extrapolated").rows() == [
        *[(1, -1, False), (1, 1, False), (9, 3, False), (25, 5, False), (100, 10, True)],
        *[(-1, None, None), (None, None, None)],
    ]
    assert job.invert([1, 9], within="..0")["x"].to_list() == [-1, -3]
    assert job.invert(100, within=(-20, 20))["x"].to_list() == [-10, 10]


def test_dates_are_read_back_as_times_and_rates_are_per_unit(site):
    text = "k,t,v\na,2024-01-01 00:00,0\na,2024-01-01 10:00,20\nb,2024-01-02,0\nb,2024-01-03,12\n"
    job = site.client.fit(site.write("t.csv", text), by="k", time_unit="h", timezone="Asia/Tokyo")
    assert job.invert(3).select("x", "time").rows() == [
        (1.5, "2023-12-31T16:30:00Z"),
        (6, "2024-01-01T21:00:00Z"),
    ]
    assert job.invert(3, within="2024-01-01..2024-01-05")["x"].to_list() == [1.5, 6]
    assert job.invert(1e30)["time"].null_count() == 2
    assert job.predict("2024-05-05", derivative=1)["y"].to_list() == [2, 0.5]
    points = site.write("p.csv", "id,k,t\n007,b,2024-01-02 02:00\n008,a,\n")
    assert job.predict(points=points).select("id", "y").rows() == [("007", 1), ("008", None)]
    fit = job.fit("b")
    for noon in (
        *(np.datetime64("2024-01-02T12"), "2024-01-02 12:00", datetime(2024, 1, 2, 12), 12),
        *(datetime(2024, 1, 2, 3, tzinfo=UTC), pd.Timestamp("2024-01-02 04:00+01:00")),
        np.timedelta64(12, "h"),
    ):
        assert fit(noon) == 6, noon
    days = pd.date_range("2024-01-02", periods=2)
    for both in (
        days,
        days.tz_localize("Asia/Tokyo"),
        pl.Series([date(2024, 1, d) for d in (2, 3)]),
    ):
        assert fit(both).tolist() == job.predict(both, series="b")["y"].to_list()
        assert fit(both) == pytest.approx([0, 12], abs=1e-30)


def test_a_fit_keeps_a_mask_and_refuses_dates_for_numbers(site):
    job = site.client.fit(FRAME)
    masked = np.ma.masked_equal([[1, -999]], -999)
    assert np.isnan(job.fit()(masked)).tolist() == [[False, True]]
    assert job.predict(masked)["y"].is_null().to_list() == [False, True]
    for ask in (job.fit(), job.predict):
        with pytest.raises(UsageError, match="number"):
            ask(np.datetime64("2024-01-01"))


def test_a_job_that_has_no_fit_yet_accepts_a_date(site):
    job = site.client.submit(site.write("q.csv", "x,y\n2024-01-01,1\n2024-01-02,2\n"))
    assert job.predict("2024-01-05").is_empty() and job.invert(1).is_empty()


def test_points_keep_their_order_and_columns_across_batches_and_files(site, monkeypatch, caplog):
    monkeypatch.setattr(query_points, "BATCH_PAIRS", 3)
    data = pl.DataFrame({"k": [*"aabb"], "x": [0, 1, 0, 1], "u": [0, 1, 0, 2], "v": [0, 4, 0, 8]})
    job = site.client.fit(data, x="x", y=["u", "v"], by="k")
    first = site.write("1.csv", "id,k,x,y\n01,b,1,1.50\n02,c,1,\n03,a,2,x\n")
    second = pl.DataFrame({"x": [3], "k": ["a"], "id": [4], "more": [True]})
    assert job.predict(points=[first, second]).select(
        "k", "y", "y_column", "id", "y (2)"
    ).rows() == [
        *[("b", 2, "u", "01", "1.50"), ("b", 8, "v", "01", "1.50"), ("c", None, None, "02", None)],
        *[("a", 2, "u", "03", "x"), ("a", 8, "v", "03", "x")],
        *[("a", 3, "u", "4", None), ("a", 12, "v", "4", None)],
    ]
    assert "no answer: 1" in caplog.text
    assert job.predict(points=first, where="c1 > 5")["id"].to_list() == ["01"]
    both = pl.DataFrame({"k": ["b", "z"], "v": 4, "u": 4})
    assert job.invert(points=both)["x"].to_list() == [2, 0.5, None]
    assert job.invert(points=both, y="v")["series"].to_list() == ["b/v", "z"]
    assert job.invert(points=both.select("u"))["x"].to_list() == [4, 2, 4, 2]


@pytest.mark.parametrize(
    ("call", "arguments", "words"),
    [
        ("predict", {"points": ["conc"], "x": "nope"}, "names no column"),
        ("predict", {"points": ["conc"], "by": "nope"}, "names no column"),
        ("predict", {"points": ["area"]}, "named as the fits' y"),
        ("predict", {"points": ["conc"], "y": "conc"}, "no option here"),
        ("predict", {"at": 1, "degree": 3}, "no option here"),
        ("predict", {"at": 1, "sheet": 3}, "leave it out"),
        ("predict", {"at": 1, "derivative": -1}, "whole number"),
        ("predict", {}, "either"),
        ("predict", {"points": ["conc"], "time": "conc"}, "no option here"),
        ("invert", {"points": ["conc"]}, "named as the fits' x"),
        ("invert", {"points": ["a", "b"]}, "no column 'area'"),
        ("invert", {"at": "high"}, "not a finite number"),
        ("invert", {"at": 1, "mean": True, "replicates": 2}, "leave one out"),
        ("invert", {"at": 1, "within": "2024-01-01.."}, "not a finite number"),
    ],
)
def test_no_argument_is_ignored(site, call, arguments, words):
    job = site.client.fit(FRAME.with_columns(k=1), by="k")
    if "points" in arguments:
        arguments = arguments | {"points": pl.DataFrame(dict.fromkeys(arguments["points"], 1))}
    with pytest.raises(UsageError, match=words):
        getattr(job, call)(**arguments)


def test_durations_are_accepted_only_by_fits_over_durations(site):
    spans = pl.DataFrame({"t": [timedelta(hours=n) for n in range(4)], "y": [0, 60, 120, 180]})
    job = site.client.fit(spans, time_unit="min")
    assert job.results()["time_unit"].item() == "min" and "in minutes" in job.fit().summary()
    for at in ("1:30:00", timedelta(hours=1.5), np.timedelta64(90, "m"), 90):
        assert job.predict(at)["x", "y"].row(0) == (90, 90)
    assert job.fit()(timedelta(hours=1.5)) == 90
    assert job.predict(points=spans)["y"].to_list() == pytest.approx([0, 60, 120, 180])
    plain = site.client.fit(spans.with_columns(t=pl.int_range(4)))
    for ask in (lambda: plain.predict(points=spans), lambda: job.invert(points=spans, y="t")):
        with pytest.raises(InputError, match="column 't'"):
            ask()


def test_the_header_of_a_single_column_of_text_is_read(site):
    job = site.client.fit(FRAME.with_columns(k=1), by="k")
    for text in ("1\n2\n", "dose\n1\n2\n", "Day 1\nconc\n(mg)\n1\n2\n", "# area\n1\n2\n"):
        assert job.predict(points=site.write("lone.csv", text))["x"].to_list() == [1, 2]
    with pytest.raises(UsageError, match="named as the fits' y"):
        job.predict(points=site.write("lone.csv", "area\n1\n2\n"))


def test_points_are_accepted_when_no_fit_is_chosen(site):
    assert site.client.fit(FRAME).invert(points=FRAME, where="n > 99").is_empty()
    dated = pl.DataFrame({"k": "a", "day": [date(2024, 1, 1), date(2024, 1, 2)], "v": [1, 2]})
    queued = site.client.submit(dated, by="k")
    assert queued.predict(points=dated)["y"].to_list() == [None, None]


def test_points_are_read_as_the_files_of_a_job_are_and_skipped_rows_are_noted(site, caplog):
    job = site.client.fit(FRAME)
    two = site.write("two.csv", "Day 1\nid,conc\na,1\nb,2\n\nDay 2\nid,conc\nc,3\nd,4\n")
    assert job.predict(points=two, table="all")["id"].to_list() == ["a", "b", "c", "d"]
    job.predict(points=site.write("total.csv", "id,conc,z\na,1,1\nb,2,1\nc,4,1\nTotal,7,\n"))
    assert "total.csv" in caplog.text
