"""The Python API: its options and settings, and the fits and predictions of a job."""

import dataclasses
import inspect
import json
import re
from datetime import date, datetime
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import bulkfit
from bulkfit.api import keywords
from bulkfit.settings import Settings
from bulkfit.spec import Model, ReadOptions, Spec
from tests.support import oracle
from tests.support.site import ROOT, sample

RNG = np.random.default_rng(0)
X, W = RNG.uniform(0, 5, (2, 30))
Y = 1 + X - 0.3 * X**2 + RNG.normal(0, 0.2, 30)
FRAME = pl.DataFrame({"x": X, "y": Y, "w": W})


def test_the_typed_options_are_those_of_the_spec():
    names = {field.name for kind in (Model, ReadOptions) for field in dataclasses.fields(kind)}
    assert keywords.JobKeywords.__annotations__.keys() == names - {"weight_formula"}


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, annotation in keywords.JobKeywords.__annotations__.items()
        if get_origin(get_args(annotation)[0]) is Literal
    ],
)
def test_the_typed_choices_are_those_that_the_spec_accepts(name):
    choices = get_args(get_args(keywords.JobKeywords.__annotations__[name])[0])
    with pytest.raises(bulkfit.UsageError, match=re.escape(f"one of {' '.join(choices)}, not")):
        Spec.from_options({"degree": "auto", name: "no such choice"})


def test_fit_and_fit_xarray_take_every_option_of_the_model():
    of_arrays = inspect.signature(bulkfit.fit).parameters.keys()
    of_cubes = inspect.signature(bulkfit.fit_xarray).parameters.keys()
    assert {field.name for field in dataclasses.fields(Model)} - of_arrays == {"weight_formula"}
    assert of_arrays - {"y", "axis", "offsets"} == of_cubes - {"data", "dim", "pvalues"}


@pytest.mark.parametrize(
    ("method", "options"),
    [("predict", keywords.PredictKeywords), ("invert", keywords.InvertKeywords)],
)
def test_predict_and_invert_take_exactly_their_typed_options(method, options):
    dates = pl.date_range(date(2024, 1, 1), date(2024, 1, 30), eager=True)
    evaluate = getattr(bulkfit.fit_table(pl.DataFrame({"x": dates, "y": Y})), method)
    at = "2024-01-02" if method == "predict" else 1.0

    def is_accepted(name):
        with pytest.raises(bulkfit.UsageError) as caught:
            evaluate(at, **{name: "no such value %Q"})
        return "is no option here" not in str(caught.value)

    accepted = set(filter(is_accepted, keywords.JobKeywords.__annotations__))
    assert accepted == options.__annotations__.keys()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("from_the_future", 1),
        ("solver", "quantum"),
        ("degree", 31),
        ("delimiter", 9),
        ("encoding", 8),
        ("combine", "by name"),
        ("x", ["date", "hour"]),
        ("by", [{"column": "k"}]),
    ],
)
def test_an_unknown_stored_option_is_blamed_on_a_newer_release(name, value):
    with pytest.raises(bulkfit.UsageError, match=rf"submitted by a newer bulkfit.*\b{name}\b"):
        Spec.from_stored({"degree": 1, name: value})


def test_a_spec_survives_being_stored():
    options = {"x": 1, "y": ["u", "v"], "by": "k", "missing": -200, "combine": True}
    options |= {"through": (1, 2), "x_range": (0, None), "ignore_flags": True, "table": "all"}
    spec = Spec.from_options(options)
    assert Spec.from_stored(json.loads(json.dumps(spec.to_stored()))) == spec


def test_every_public_name_loads():
    assert all(getattr(bulkfit, name).__name__ == name for name in bulkfit.__all__)


def test_settings_come_from_argument_then_environment_then_file(tmp_path, monkeypatch):
    (tmp_path / "bulkfit.toml").write_text('data_url = "a"\nbroker_url = "a"\nlease_seconds = 5\n')
    monkeypatch.setenv("BULKFIT_DATA_URL", "b")
    monkeypatch.setenv("BULKFIT_BROKER_URL", "b")
    settings = Settings.load(home=tmp_path, broker_url="c")
    assert (settings.lease_seconds, settings.data_url, settings.broker_url) == (5, "b", "c")
    monkeypatch.setenv("BULKFIT_LEASE_SECONDS", "soon")
    with pytest.raises(bulkfit.UsageError, match="BULKFIT_LEASE_SECONDS"):
        Settings.load(home=tmp_path)


def test_the_annotated_settings_file_states_the_defaults(tmp_path):
    assert Settings.load(ROOT / "config/bulkfit.toml", home=tmp_path) == Settings(tmp_path)


def test_pandas_and_polars_frames_give_the_same_fits(site):
    data = sample(4)
    expected = site.client.fit(data.lazy(), by="k").results()
    frame = data.to_pandas()
    for variant in (frame, frame.convert_dtypes(), frame.astype({"k": "category"}).set_index("x")):
        assert site.client.fit(variant, by="k").results().equals(expected)


def test_each_column_of_a_pandas_frame_is_fitted_over_its_time_index(site):
    index = pd.date_range("2024-03-30", periods=3, freq="24h", tz="Europe/Paris")
    frame = pd.DataFrame([[1, 5], [3, None], [5, 1]], index, columns=[7, 7])
    actual = site.client.fit(frame, layout="columns").results()
    assert actual.select("series", "coefficients", "time_unit", "time_origin").rows() == [
        ("7", [1, 2], "d", "2024-03-29T23:00:00Z"),
        ("7 (2)", [5, -2], "d", "2024-03-29T23:00:00Z"),
    ]


def test_wait_can_time_out(site):
    with pytest.raises(TimeoutError):
        site.client.submit(FRAME).wait(timeout=0.05)


@pytest.mark.parametrize("options", [{}, {"weight": "w"}, {"no_intercept": True}])
def test_intervals_and_tests_are_those_of_statsmodels(site, options):
    at, first = np.array([-1, 2.5, 7]), int("no_intercept" in options)
    design, new = (np.vander(x, 3, increasing=True)[:, first:] for x in (X, at))
    model = sm.WLS(Y, design, weights=W if "weight" in options else 1.0).fit()
    expected = model.get_prediction(new, weights=1.0).summary_frame(alpha=0.1)
    job = site.client.fit(FRAME, degree=2, **options)
    actual = job.predict(at, level=0.9)
    assert actual.select("y", "ci_low", "ci_high", "pi_low", "pi_high").to_numpy() == pytest.approx(
        expected.drop(columns="mean_se").to_numpy(), rel=1e-11
    )
    assert actual["extrapolated"].to_list() == [True, False, True]
    fit = job.fit()
    assert fit.t[first:] == pytest.approx(model.tvalues, rel=1e-11)
    assert fit.p[first:] == pytest.approx(model.pvalues, rel=1e-9, abs=0)
    assert fit.to_polynomial()(at) == pytest.approx(fit(at), rel=1e-13)


def test_with_sigma_intervals_are_normal_and_a_new_reading_has_none(site):
    job = site.client.fit(FRAME, sigma="w")
    (row,) = job.predict(0).to_dicts()
    assert row["ci_high"] - row["y"] == pytest.approx(1.959963984540054 * job.fit().stderr[0])
    assert row["pi_low"] is None


def test_a_robust_interval_follows_its_standard_error(site):
    job = site.client.fit(FRAME, robust="tukey", degree=2)
    (row,) = job.predict(0).to_dicts()
    assert row["ci_high"] - row["y"] == pytest.approx(1.959963984540054 * job.fit().stderr[0])


@pytest.mark.parametrize(
    ("x", "degree"),
    [(1.7e9 + np.arange(30.0), 5), (np.append(1 + X[1:] / 1e3, 9), 5), (10 ** (X * 2), 8)],
)
def test_predictions_stay_exact_where_coefficients_cancel(site, x, degree):
    job = site.client.fit(pl.DataFrame({"x": x, "y": Y}), degree=degree)
    exact = oracle.solve(x, Y, degree)
    actual = job.predict(x)
    assert actual["y"].to_list() == pytest.approx([exact.at(value) for value in x], rel=1e-14)
    # The leverages of the fitted points add up to the number of coefficients.
    ci, pi = (actual[f"{kind}_high"] - actual["y"] for kind in ("ci", "pi"))
    assert (ci**2 / (pi**2 - ci**2)).sum() == pytest.approx(degree + 1, rel=1e-9)


def test_dates_are_predicted_from_each_series_own_origin(site):
    text = "k,x,y\na,2024-01-01,0\na,2024-01-02,24\nb,2024-01-02,0\nb,2024-01-03,48\nc,,1\n"
    job = site.client.fit(site.write("t.csv", text), by="k", time_unit="h")
    actual = job.predict(datetime(2024, 1, 2, 6))
    assert actual.select("x", "y").rows() == [(30, 30), (6, 12), (None, None)]
    assert set(actual["time"]) == {"2024-01-02T06:00:00Z"}
    for at, options, time in [
        ("13/02/2024", {}, "2024-02-13T00:00:00Z"),
        ("01/02/2024", {"date_order": "mdy"}, "2024-01-02T00:00:00Z"),
        ("2024-01-02 06:00", {"timezone": "Europe/Paris"}, "2024-01-02T05:00:00Z"),
    ]:
        assert set(job.predict(at, **options)["time"]) == {time}
    for unclear, order in [(2025, None), ("01/02/2024", None), ("13/02/2024", "mdy")]:
        with pytest.raises(bulkfit.UsageError, match="date"):
            job.predict(unclear, date_order=order)


def test_a_calibration_is_applied_to_new_readings_in_their_order(site, caplog):
    text = "site,probe,raw,ref\nn,1,0,0\nn,1,1,2\nn/1,2,0,1\nn/1,2,1,4\n"
    job = site.client.fit(site.write("c.csv", text), by=["site", "probe"])
    points = site.write("p.csv", "Probe;Site;RAW\n2;n/1;0,5\n1;n;3\n9;n;1\n2;n/1;NA\n")
    actual = job.predict(points=points)
    assert actual.select("series", "y", "extrapolated").rows() == [
        ("n\\/1/2", 2.5, False),
        ("n/1", 6, True),
        ("n/9", None, None),
        ("n\\/1/2", None, None),
    ]
    assert "so no answer: 1" in caplog.text
    assert job.predict(points=site.write("q.csv", "new value\n1\n2\n"))["y"].to_list() == [
        2,
        4,
        4,
        7,
    ]


def test_a_single_fit_must_be_unambiguous(site):
    job = site.client.fit(sample(3), by="k", degree=30)
    with pytest.raises(bulkfit.UsageError, match="several"):
        job.fit()
    with pytest.raises(bulkfit.NotFoundError, match="'s0', 's1'"):
        job.fit("nope")
