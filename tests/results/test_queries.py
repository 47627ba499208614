"""Filtering and sorting fits gives the same outcome in SQLite, in PostgreSQL and in memory."""

from contextlib import closing

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from polars import col

import bulkfit
from bulkfit.store.db import fit_rows
from tests.support.site import Site

RNG = np.random.default_rng(0)
DEPTHS = ["10", "9", "1.5", "007", "deep"]
DATA = pl.DataFrame(
    [
        (site, depth, f"2024-01-{first + day:02}", RNG.normal(slope * day), RNG.normal())
        for first, site in enumerate(["north", "a/b", "(x)", "south"], start=1)
        for depth in DEPTHS
        for slope in [RNG.normal(0, 0.3)]
        for day in range(1 if depth == "9" else RNG.integers(4, 20))
    ],
    ["site name", "depth", "day", "speed m/s", "heat"],
    orient="row",
)
OPTIONS = {"x": "day", "y": ["speed m/s", "heat"], "by": ["site name", "depth"]}
DEPTH = col("depth").cast(float, strict=False)


@pytest.fixture(scope="module", params=["sqlite", "postgres", "memory"])
def fits(request, tmp_path_factory):
    url = request.param == "postgres" and request.getfixturevalue("postgres").new_database()
    with closing(Site(tmp_path_factory.mktemp("site"), database_url=url)) as site:
        yield (bulkfit.fit_table if request.param == "memory" else site.client.fit)(DATA, **OPTIONS)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(fit_rows, "_BATCH_ROWS", 7)


@pytest.mark.parametrize(
    ("where", "test"),
    [
        ("p1 < 0.05", col("p1") < 0.05),
        ("abs(T1) > 2 and c1 < 0", col("t1") < -2),
        ("abs(c1) > se1", col("c1").abs() > col("se1")),
        ("se0 >= abs(c0)", col("c0").abs() <= col("se0")),
        ("n < 2 or n > 9 and c1 > 0", (col("n") < 2) | ((col("n") > 9) & (col("c1") > 0))),
        ("(n < 2 or n > 9) and (c1>0)", (col("n") > 9) & (col("c1") > 0)),
        ("message is not null", col("n") == 1),
        ("p1 is null or r2 > 0.5", (col("n") == 1) | (col("r2") > 0.5)),
        ("depth > 8", DEPTH > 8),
        ("depth > n", col("n") < DEPTH),
        ("depth = 7", col("depth") == "007"),
        ("depth != 10.0", col("depth") != "10"),
        ("depth = '007' or depth = '10.0' or depth = deep", col("depth").is_in(["007", "deep"])),
        ('("site name" = (x))', col("site name") == "(x)"),
        ("`site name` = 'a/b'", col("site name") == "a/b"),
        ("y_column = 'speed m/s'", col("y_column") != "heat"),
        ("time_origin <= 2024-01-02", col("site name").is_in(["north", "a/b"])),
        ("series < N", col("site name") == "(x)"),
    ],
)
def test_where_chooses_the_same_fits_as_a_polars_filter(fits, where, test):
    everything = fits.results(flat=True)
    want = everything.filter(test)
    assert 0 < len(want) < len(everything)
    assert fits.results(where=where, flat=True).equals(want)
    assert fits.results(where=where, flat=True, limit=3).equals(want[:3])


@pytest.mark.parametrize(
    ("sort", "keys"),
    [
        ("p1", ["p1"]),
        ("-abs(c1)", [-col("c1").abs()]),
        ("abs(t1) desc", [-col("t1").abs()]),
        ("message", ["message"]),
        (["depth", "site name"], [DEPTH, "site name"]),
        (["time_origin", "-n"], ["time_origin", -col("n")]),
    ],
)
def test_sort_gives_the_same_order_as_polars(fits, sort, keys):
    want = fits.results(flat=True).sort(keys, nulls_last=True, maintain_order=True)
    assert fits.results(sort=sort, flat=True).equals(want)
    assert fits.results(sort=sort, flat=True, limit=9).equals(want[:9])


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"where": "status != OK"}, "choose from ok"),
        ({"where": "solver = qr"}, "choose from normal"),
        ({"where": "n > series"}, "number with text"),
        ({"where": "abs(series) > 1"}, "holds none"),
        ({"where": "(n > 1"}, "its end"),
        ({"where": "n > 1 && n < 3"}, "'&& n < 3'"),
        ({"where": "p2 < 1"}, "no field"),
        ({"where": "time_origin > 5"}, "date"),
        ({"where": "(" * 2000}, "too long"),
        ({"where": " or ".join(["n = 1"] * 2000)}, "too long"),
        ({"columns": "series,nope"}, "'nope' is no field"),
    ],
)
def test_a_bad_query_is_refused_with_its_reason(fits, query, words):
    with pytest.raises(bulkfit.UsageError, match=words):
        fits.results(**query)


def test_t_and_p_are_those_of_statsmodels(fits):
    points = DATA.filter(col("site name") == "north", depth="10")
    want = sm.OLS(points["heat"].to_numpy(), sm.add_constant(np.arange(len(points)))).fit()
    (got,) = fits.results(series="north/10/heat").to_dicts()
    assert got["tvalues"] == pytest.approx(want.tvalues, rel=1e-12)
    assert got["pvalues"] == pytest.approx(want.pvalues, rel=1e-11)
    assert list(got)[-4:] == ["time_origin", "tvalues", "pvalues", "y_column"]


def test_a_key_finds_the_series_of_every_y(fits):
    got = fits.results(series="a\\/b/10", columns=["site name,y_column", "c1"])
    assert got.columns == ["site name", "y_column", "c1"]
    assert got[:, :2].rows() == [("a/b", "speed m/s"), ("a/b", "heat")]
    assert fits.fit(("a/b", 10, "heat")).coefficients[1] == got["c1"][1]


def test_an_empty_list_of_series_or_statuses_chooses_no_fit(fits):
    for query in ({"series": []}, {"status": []}):
        assert fits.results(**query).equals(fits.results(limit=0))


def test_an_unknown_source_is_an_error(fits):
    assert fits.results(source="dataframe").equals(fits.results())
    with pytest.raises(bulkfit.NotFoundError, match="'dataframe'"):
        fits.results(source="nope.csv")


def test_many_series_take_as_many_queries_as_one(any_site, monkeypatch):
    job = any_site.client.fit(pl.DataFrame({"k": range(3000), "x": 1, "y": 1}), by="k", degree=0)
    queries, real = [], fit_rows.fetch_batches
    monkeypatch.setattr(fit_rows, "_BATCH_ROWS", 10_000)
    monkeypatch.setattr(
        fit_rows, "fetch_batches", lambda *args: queries.append(args) or real(*args)
    )
    assert job.results(series=range(0, 3000, 2))["k"].cast(int).to_list() == [*range(0, 3000, 2)]
    assert len(queries) == 2
    with pytest.raises(bulkfit.NotFoundError, match="'3000'"):
        job.results(series=range(70_000))  # more than either database takes as parameters
