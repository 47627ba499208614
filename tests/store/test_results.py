"""Fits are stored in SQL and read back exactly, on both databases."""

import json
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sqlalchemy as sa

import bulkfit
from bulkfit.spec.query import Query
from bulkfit.store.db.schema import fits
from bulkfit.store.db.sql_query import select_ordered
from tests.support.site import ROOT, sample

MEASURES = ("rss", "residual_sd", "max_residual", "r2", "adj_r2", "aic", "bic")
MEASURES += ("x_min", "x_max", "condition")

AWKWARD_KEYS = [
    "",
    "NULL",
    "\\N",
    "\\.",
    'a"b,c',
    "two\nlines",
    "'; DROP TABLE fits; --",
    "😀",
    "B",
    "a",
]


def test_floats_and_keys_come_back_exactly(any_site):
    rng = np.random.default_rng(0)
    keys = [*AWKWARD_KEYS, *map(str, range(440))]
    x, y = rng.normal(size=(2, len(keys), 6))
    y *= 10.0 ** rng.integers(-150, 150, (len(keys), 1))
    frame = pl.DataFrame({"k": np.repeat(keys, 6), "x": x.ravel(), "y": y.ravel()})
    actual, expected = any_site.client.fit(frame, by="k", degree=3).results(), bulkfit.fit(x, y, 3)
    assert actual["series"].to_list() == actual["k"].to_list() == keys
    for name in ("coefficients", "stderr", *MEASURES, "digits", "n"):
        assert actual[name].to_list() == getattr(expected, name).tolist(), name


def test_results_can_be_filtered_sorted_and_limited(any_site):
    job = any_site.client.fit(sample(), by="k", degree=3)
    everything = job.results()
    assert set(everything["status"]) == {"ok", "too_few_points"}
    r2, n = pl.col("r2"), pl.col("n")
    for query, expected in [
        ({"where": "r2 < 0.3 AND n>=10.5"}, everything.filter(r2 < 0.3, n >= 10.5)),
        (
            {"where": ["c1 > 0", "status = 'ok'"]},
            everything.filter(pl.col("coefficients").list[1] > 0),
        ),
        ({"where": "r2 is null"}, everything.filter(r2.is_null())),
        ({"status": "too_few_points"}, everything.filter(n < 4)),
        ({"series": ["s9", "s10"]}, everything[9:11]),
        ({"sort": "r2"}, everything.sort("r2", nulls_last=True, maintain_order=True)),
        ({"sort": ["-n", "series"], "limit": 9}, everything.sort(-n, "series").head(9)),
    ]:
        assert len(expected) and job.results(**query).equals(expected), query
    assert job.results(limit=0).schema == everything.schema


@pytest.mark.parametrize(
    "query",
    [
        {"where": "r2 < 0.9; DROP TABLE fits"},
        {"where": "r2 < 0.9 or 1=1"},
        {"where": "r2 < nan"},
        {"where": "curve = 1"},
        {"where": ""},
        {"sort": "r2; --"},
        {"status": "fine"},
        {"limit": -1},
    ],
)
def test_a_bad_query_is_refused(site, query):
    with pytest.raises(bulkfit.UsageError):
        site.client.fit(sample(1)).results(**query)


def test_one_series_is_found_by_the_index(any_site):
    frame = pl.DataFrame({"k": range(5000), "x": 1, "y": 1})
    job, database = any_site.client.fit(frame, by="k", degree=0), any_site.database
    select = select_ordered(Query(("7",)), job.id, database.is_sqlite, fits.c.c0)
    with database.read() as connection:
        text = select.compile(connection, compile_kwargs={"literal_binds": True})
        plan = connection.exec_driver_sql(
            f"EXPLAIN {'QUERY PLAN' * database.is_sqlite} {text}"
        ).all()
    assert "ix_fits_series" in str(plan) and "(job_id=?)" not in str(plan)


def test_thousands_of_names_take_no_more_queries_than_one(any_site):
    frame = pl.DataFrame({"k": range(5000), "x": 1, "y": range(5000)})
    job, statements = any_site.client.fit(frame, by="k", degree=0), []
    with any_site.database.read() as connection:
        sa.event.listen(
            connection.engine, "before_execute", lambda *event: statements.append(event)
        )
    job.results(series=["7"])
    for_one = len(statements)
    rows = job.results(series=[str(k) for k in range(500, 4500)], flat=True)
    assert rows["c0"].to_list() == list(range(500, 4500))
    assert 0 < len(statements) - for_one <= for_one


def test_pandas_reads_the_view_through_an_engine(any_site):
    path = any_site.write("data.csv", sample().with_columns(site=pl.lit("east")))
    job = any_site.client.fit(path, by=["site", "k"], degree=3, name="demo")
    url = any_site.settings.get("database_url", f"sqlite:///{any_site.home}/bulkfit.db")
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    rows = pd.read_sql("SELECT * FROM results ORDER BY position", engine)
    assert rows.iloc[0, :3].to_dict() == {
        "job_id": job.id,
        "job_name": "demo",
        "source": "data.csv",
    }
    assert json.loads(rows["key_values"][9]) == ["east", "s9"]
    expected = job.results(flat=True)
    assert rows["series"].to_list() == expected["series"].to_list()
    for name in ("n", "c0", "c3", "se3", *MEASURES):
        np.testing.assert_array_equal(rows[name], expected[name].to_numpy())
    assert pd.read_sql_table("results", engine).shape == rows.shape


def test_the_documented_queries_run(any_site):
    any_site.client.fit(sample().rename({"k": "probe"}), by="probe", degree=3, name="demo")
    queries = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/database.md").read_text(), re.DOTALL)
    assert len(queries) >= 3
    with any_site.database.read() as connection:
        assert all(connection.exec_driver_sql(query).all() for query in queries)


def test_a_sql_client_reads_plain_columns(any_site):
    any_site.client.fit(pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]}))
    with any_site.database.read() as connection:
        assert connection.execute(sa.text("SELECT c0, c1, c2, r2 FROM fits")).all() == [
            (1, 2, None, 1)
        ]
