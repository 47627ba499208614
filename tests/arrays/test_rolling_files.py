"""`bulkfit rolling`, which must give the very numbers of `bulkfit.rolling` on each series."""

import io

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bulkfit

FITS = ["n", "c0", "c1", "se0", "se1", "rss", "r2"]


def readings(rows=90):
    rng = np.random.default_rng(0)
    seconds = 1_700_000_000 + rng.integers(1, 9, rows).cumsum()
    frame = pl.DataFrame(
        {
            "k": rng.choice(["b", "a", "c"], rows),
            "t": seconds.astype(float),
            "when": (seconds * 1000 + rng.integers(0, 999, rows)).astype("M8[ms]"),
            "u": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows)),
            "v": rng.normal(size=rows),
            "w": rng.uniform(1, 2, rows),
        }
    )
    return frame.fill_nan(None)


@pytest.fixture
def rolled(run):
    def rolled(*arguments):
        text = run("rolling", *arguments, "--format", "jsonl")
        return pl.read_ndjson(io.StringIO(text), infer_schema_length=None)

    return rolled


def assert_same(found, expected):
    assert found["c1"].count() > len(found) / 2
    assert_frame_equal(found.select(FITS), expected.to_frame(), check_exact=True)


@pytest.mark.parametrize(
    "options",
    [
        {"window": 5, "min_points": 3},
        {"window": 4, "center": True, "min_points": 3, "weight": "w"},
        {"span": 60, "sigma": "w"},
        {"span": 60, "center": True, "weight": "1/y^2"},
    ],
)
def test_each_point_gets_a_row_and_nothing_is_stored(site, rolled, options):
    frame = readings()
    flags = [f"--{k.replace('_', '-')}" + f"={v}" * (v is not True) for k, v in options.items()]
    found = rolled(site.write("a.csv", frame), "--x=t", "--y=u", "--by=k", *flags)
    assert found.columns == ["source", "series", "k", "x", "y", *FITS]
    parts = frame.partition_by("k")
    assert found["x"].equals(pl.concat(parts)["t"]) and found["y"].equals(pl.concat(parts)["u"])
    for own, rows in zip(parts, found.partition_by("k"), strict=True):
        weights = {"w": own["w"], "1/y^2": 1 / own["u"].to_numpy() ** 2}
        given = {name: weights.get(value, value) for name, value in options.items()}
        assert_same(rows, bulkfit.rolling(own["t"], own["u"], **given))
    assert not site.home.exists()


@pytest.mark.parametrize("span", ["1min", "60s", "1"])
def test_dates_keep_their_milliseconds_and_slopes_are_per_time_unit(site, rolled, span):
    frame = readings()
    path = site.write("a.csv", frame)
    found = rolled(path, "--x=when", "--y=v", "--time-unit=min", "--span", span)
    assert (
        found["time"]
        .str.to_datetime(time_zone="UTC")
        .dt.epoch("ms")
        .equals(frame["when"].dt.epoch("ms"))
    )
    assert_same(found, bulkfit.rolling(frame["when"], frame["v"], span="1min", time_unit="min"))


def test_a_span_of_durations_may_be_a_duration(site, rolled):
    path = site.write("a.csv", "t,y\n" + "".join(f"0:00:{s:02},{2 * s}\n" for s in range(0, 60, 5)))
    found = rolled(path, "--span", "15s")
    assert found["n"].to_list() == [1, 2] + [3] * 10
    assert found["c1"][1:].to_numpy() == pytest.approx(2 * 86_400, rel=1e-14)


@pytest.mark.parametrize("layout", ["long", "columns", "rows"])
def test_several_y_and_wide_files_give_a_series_each(site, rolled, layout):
    frame = readings().select("t", "u", "v")
    table, flags = frame, ["--x=t", "--y=u", "--y=v"] * (layout == "long")
    if layout == "rows":
        names = frame["t"].cast(pl.Int64).cast(pl.String)
        table = frame.drop("t").transpose(include_header=True, column_names=names)
    found = rolled(site.write("a.csv", table), "--layout", layout, *flags, "--span", 30)
    assert found["series"].unique(maintain_order=True).to_list() == ["u", "v"]
    for name in "uv":
        assert_same(found.filter(series=name), bulkfit.rolling(frame["t"], frame[name], span=30))


def test_a_window_crosses_files_only_if_they_are_combined(site, rolled):
    frame, flags = readings(), ["--x=when", "--y=v", "--by=k", "--window=6"]
    files = site.write("1.csv", frame[:40]), site.write("2.csv", frame[40:])
    whole = rolled(site.write("all.csv", frame), *flags).drop("source")
    assert_frame_equal(rolled(*files, *flags, "--combine").drop("source"), whole, check_exact=True)
    assert rolled(*files, *flags)["c0"].null_count() == 2 * whole["c0"].null_count() == 30


def test_files_of_dates_and_of_numbers_go_into_one_table(site, run):
    site.write("a.csv", readings().select("when", "v"))
    site.write("b.csv", readings().select("t", "v"))
    run("rolling", "a.csv", "b.csv", "--window=3", "-o", "out.parquet")
    assert pl.read_parquet(site.folder / "out.parquet")["time"].is_null().sum() == 90


def test_a_refused_file_fails_the_command_and_the_others_are_printed(site):
    site.write("a.csv", "k,x,y\na,1,2\na,2,4\na,3,6\n")
    site.write("b.csv", "k,x,y\n" + "a,1,2\n" * 300 + "a,2,oops\na,3,6\n")
    site.write("c.csv", "k,x,y\na,4,2\n")
    done = site.run("rolling", "*.csv", "--by=k", "--x=x", "--y=y", "--window=2", status=1)
    assert done.stdout.splitlines()[3].split()[:5] == ["a.csv", "a", "3.0", "6.0", "2"]
    assert "oops" in done.stderr and "--combine" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "either --window"),
        (["--window=2", "--degree=auto"], "whole number"),
        (["--span=soon"], "such as 7d"),
        (["--span=7d", "--x=t"], "plain numbers"),
        (["--window=3", "--x=w", "--by=k"], r"x falls at point \d+ of the series '.' in a.csv"),
        (["--window=3", "--x=t", "--weight=u"], r"negative .* at point \d+"),
        (["--window=3", "--x=t", "-o", "a.csv"], "overwrite"),
    ],
)
def test_a_wrong_request_is_refused_with_a_reason(site, run, arguments, words):
    site.write("a.csv", readings())
    with pytest.raises(bulkfit.UsageError, match=words):
        run("rolling", "a.csv", "--y=v", *arguments)
