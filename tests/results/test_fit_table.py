"""`fit_table`: the same results as a job, in the library and the types that the data came in."""

import os
import subprocess
import sys
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bulkfit
from bulkfit.executors import grouped_frame
from bulkfit.ingest import grouping
from bulkfit.inputs.discovery import wrap_frames
from bulkfit.spec import Spec
from bulkfit.steps import file_groups
from tests.support.site import sample

DATA = sample(30)


@pytest.mark.parametrize(
    "options",
    [{"degree": 3}, {"degree": "auto"}, {"robust": "clip", "weight": "1/x", "x_range": "2002.."}],
)
@pytest.mark.parametrize("data", [DATA, DATA.sort("x")], ids=["grouped", "interleaved"])
def test_every_answer_is_that_of_a_job_bit_for_bit(site, data, options, monkeypatch):
    job = site.client.fit(data, by="k", **options)
    monkeypatch.setattr(file_groups, "SPLIT_BYTES", 2000)
    monkeypatch.setattr(grouping, "GROUP_POINTS", 300)
    fits = bulkfit.fit_table(data, by="k", **options)
    for ask in (
        lambda fitted: fitted.results(),
        lambda fitted: fitted.results(flat=True, sort="-p0", where="n > 9"),
        lambda fitted: fitted.predict([2003, 2030]),
        lambda fitted: fitted.predict(points=DATA, derivative=1),
        lambda fitted: fitted.invert(0.1),
        lambda fitted: fitted.residuals(),
    ):
        assert ask(fits).equals(ask(job))
    assert fits.fit("s3") == job.fit("s3") and fits.status().counts == job.status().counts


ROWS = pl.int_range(pl.len())


@pytest.mark.parametrize(
    ("change", "options", "is_grouped"),
    [
        ({"y": pl.when(ROWS % 7 > 0).then("y"), "x": pl.col("x").cast(pl.Float32)}, {}, True),
        ({"x": (pl.col("x") * 1e12).cast(pl.Datetime("us"))}, {"time_unit": "h"}, True),
        ({"x": (pl.col("x") * 1e6).cast(pl.Duration("ms"))}, {}, True),
        ({"y": ROWS + 2**53, "s": ROWS % 5}, {"sigma": "s", "missing": 3}, True),
        ({"k": pl.col("k").replace("s0", None).cast(pl.Categorical)}, {}, True),
        ({"j": ROWS // 400, "k": pl.col("k").replace("s1", "Total")}, {"by": ["j", "k"]}, True),
        ({"k": pl.col("k").replace("s29", " s0")}, {}, False),
        ({"k": pl.col("k").replace("s1", "s0 ")}, {}, False),
        ({"y": pl.col("y").cast(pl.String)}, {}, False),
    ],
)
def test_the_fast_path_for_a_grouped_frame_gives_what_the_steps_give(
    change, options, is_grouped, monkeypatch
):
    data, options = DATA.with_columns(**change), {"x": "x", "y": "y", "by": "k"} | options
    monkeypatch.setattr(grouping, "GROUP_POINTS", 50)  # which some series exceed
    assert bool(grouped_frame.try_fit(wrap_frames(data), Spec.from_options(options))) == is_grouped
    quick = bulkfit.fit_table(data, **options)
    monkeypatch.setattr(grouped_frame, "try_fit", lambda *_: None)
    usual = bulkfit.fit_table(data, **options)
    assert quick.results().equals(usual.results()) and quick.residuals().equals(usual.residuals())
    times = {"created_at": None, "finished_at": None}
    assert vars(quick.status()) | times == vars(usual.status()) | times


def test_an_array_gives_the_same_bits():
    x, y = np.arange(30.0), np.random.default_rng(0).normal(size=(5, 30))
    frame = pl.DataFrame({"k": np.arange(5).repeat(30), "x": np.tile(x, 5), "y": y.ravel()})
    got = bulkfit.fit_table(frame, by="k", degree=4).results()["coefficients"]
    assert got.to_list() == bulkfit.fit(x, y, 4).coefficients.tolist()


KEYS = [
    pl.Series([3, None], dtype=pl.UInt8),
    pl.Series([0.1, 1e-5], dtype=pl.Float32),
    pl.Series([True, False]),
    pl.Series([date(2024, 1, 2), date(1999, 1, 1)]),
    pl.Series([0, 10**9]).cast(pl.Datetime("ms", "Asia/Tokyo")),
    pl.Series([Decimal("1.50"), Decimal("2.25")]),
    pl.Series(["b", "a"], dtype=pl.Enum(["a", "b", "c"])),
    pl.Series(["b", None]),
    pl.Series([b"\x00", b"a"]),
]


@pytest.mark.parametrize("keys", KEYS, ids=lambda keys: str(keys.dtype))
def test_keys_keep_their_types(keys):
    frame = pl.DataFrame({"n": keys[[0, 0, 1, 1]], "x": [0, 1, 0, 1], "y": [0, 1, 0, 2]})
    fits = bulkfit.fit_table(frame, by="n")
    assert fits.results()["by_n"].equals(keys, check_dtypes=True)
    assert fits.predict(points=frame)["n"].equals(frame["n"], check_dtypes=True)
    assert fits.residuals()[:, :3].schema == frame.schema
    if keys.dtype not in (pl.Float32, pl.Binary):
        assert fits.fit(keys[0]).coefficients[1] == 1
    assert fits.results(columns="n")["n"].to_list() == [2, 2]


def test_the_keys_of_a_typed_file_keep_their_types(tmp_path):
    pl.DataFrame({"k": [7, 7], "x": [0, 1], "y": [0, 1]}).write_parquet(path := tmp_path / "a.pq")
    assert bulkfit.fit_table(path, by="k").results()["k"].to_list() == [7]


@pytest.mark.parametrize("dtype", ["int32", "Int64", "category", "object", "str", "float64"])
@pytest.mark.parametrize("index", [None, [9, 9, 4, 1, 0, 3], list("uvwxyz")])
def test_a_pandas_frame_gives_pandas_results(dtype, index):
    frame = pd.DataFrame({"k": [2, 1] * 3, "x": [0, 0, 1, 1, 2, 2], "y": [0, 6, 3, 0, 0, 6]}, index)
    frame = frame.astype({"k": dtype})
    fits, before = bulkfit.fit_table(frame, x="x", y="y", by="k"), frame.copy()
    frame.iloc[0, 2] = 99
    results = fits.results(flat=True)
    pd.testing.assert_series_equal(results["k"], before["k"][:2].reset_index(drop=True))
    assert results["c0"].tolist() == fits.predict(5)["y"].tolist() == [1, 4]
    residuals = fits.residuals()
    pd.testing.assert_frame_equal(residuals.iloc[:, :3], before)
    assert residuals["residual"].tolist() == [-1, 2, 2, -4, -1, 2]
    assert fits.residuals(where="c0 > 2").index.equals(before.index[1::2])


def test_a_wide_pandas_frame_keeps_its_shape_and_a_key_may_be_in_the_index():
    days = pd.date_range("2024-01-01", periods=3, tz="Europe/Paris", name="day")
    wide = pd.DataFrame({7: [0, 3, 0], 8: [6, 0, 6]}, days)
    fits, want = bulkfit.fit_table(wide, layout="columns"), wide - [1.0, 4.0]
    pd.testing.assert_frame_equal(fits.residuals(), want)
    pd.testing.assert_frame_equal(fits.residuals(series=8), want[[8]])
    long = wide.rename_axis(columns="k").stack().to_frame("v")
    fits = bulkfit.fit_table(long, x="day", y="v", by="k")
    assert fits.results()["k"].tolist() == [7, 8]
    assert fits.residuals()["residual"].unstack().values.tolist() == want.values.tolist()


def test_lazy_frames_arrow_streams_and_paths_give_the_same_results(site):
    want, table = bulkfit.fit_table(DATA, by="k").results().drop("source"), DATA.to_arrow()
    stream = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(100))
    for data in (DATA.lazy(), table, stream, site.write("d.csv", DATA)):
        fits = bulkfit.fit_table(data, by="k")
        assert fits.results().drop("source").equals(want) and len(fits.residuals()) == len(DATA)
    site.write("d.csv", DATA[:5])
    with pytest.raises(bulkfit.InputError, match="has changed"):
        fits.residuals()


def test_what_is_refused_raises_and_notes_are_logged(caplog):
    with pytest.raises(bulkfit.InputError, match="row 2, column 'y'"):
        bulkfit.fit_table(pl.DataFrame({"x": [1, 2], "y": ["1", "?"]}))
    with pytest.raises(bulkfit.InputError, match="no rows"):
        bulkfit.fit_table(DATA.clear(), by="k")
    with pytest.raises(bulkfit.UsageError, match="`by` 'nope' names no column"):
        bulkfit.fit_table(DATA, by="nope")
    bulkfit.fit_table(DATA, by="k", y_transform="log")
    assert "their y has no log" in caplog.text and f"{(DATA['y'] <= 0).sum()}" in caplog.text


def test_fits_print_readably_and_draw(tmp_path):
    fits = bulkfit.fit_table(DATA.with_columns(k="<" + pl.col("k")), by="k")
    assert repr(fits).startswith("Fits: 30 series (30 ok)") and repr(fits).endswith("and 20 more")
    assert repr(fits.fit("<s1").coefficients[1]) in repr(fits)
    assert "&lt;s1" in fits._repr_html_() and "&lt;s1" in fits.fit("<s1")._repr_html_()
    assert fits.plot(series="<s1")._repr_png_().startswith(b"\x89PNG")


def test_fit_table_writes_nothing_and_loads_no_database(tmp_path):
    code = """
import sys, bulkfit, polars as pl
written = []
events = ("os.mkdir", "tempfile.mkstemp")
sys.addaudithook(lambda event, args: event in events and written.append(args[0]))
fits = bulkfit.fit_table(pl.DataFrame({"x": [1, 2, 3], "y": [1, 2, 4]}))
fits.results(), fits.residuals(), fits.invert(2), fits.predict(points=pl.DataFrame({"x": [1]}))
assert all("bulkfit-kernels" in str(path) for path in written), written
assert not {"sqlalchemy", "celery"} & set(sys.modules)
"""
    environment = os.environ | {"BULKFIT_HOME": str(tmp_path / "home")}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert not list(tmp_path.iterdir())
