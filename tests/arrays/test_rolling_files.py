"""`bulkfit rolling` must give exactly the same numbers as `bulkfit.rolling` on each series."""

import io

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bulkfit

FITS = ["n", "c0", "c1", "se0", "se1", "rss", "r2"]


def make_readings(rows=90):
    """Return three interleaved series on uneven x, keywords both as numbers and as dates."""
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
def run_rolling(run):
    """Run `bulkfit rolling` in this process, and return its output as a frame."""

    def run_rolling(*arguments):
        text = run("rolling", *arguments, "--format", "jsonl")
        return pl.read_ndjson(io.StringIO(text), infer_schema_length=None)

    return run_rolling


def assert_same(actual, expected):
    """Check that the command's rows equal a `Rolling` exactly, and that most have a fit."""
    assert actual["c1"].count() > len(actual) / 2
    assert_frame_equal(actual.select(FITS), expected.to_frame(), check_exact=True)


@pytest.mark.parametrize(
    "options",
    [
        {"window": 5, "min_points": 3},
        {"window": 4, "center": True, "min_points": 3, "weight": "w"},
        {"span": 60, "sigma": "w"},
        {"span": 60, "center": True, "weight": "1/y^2"},
    ],
)
def test_each_point_gets_a_row_and_nothing_is_stored(site, run_rolling, options):
    frame = make_readings()
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in options.items()
    ]
    actual = run_rolling(site.write("a.csv", frame), "--x=t", "--y=u", "--by=k", *flags)
    assert actual.columns == ["source", "series", "k", "x", "y", *FITS]
    parts = frame.partition_by("k")
    assert actual["x"].equals(pl.concat(parts)["t"]) and actual["y"].equals(pl.concat(parts)["u"])
    for series, rows in zip(parts, actual.partition_by("k"), strict=True):
        weights = {"w": series["w"], "1/y^2": 1 / series["u"].to_numpy() ** 2}
        keywords = {name: weights.get(value, value) for name, value in options.items()}
        assert_same(rows, bulkfit.rolling(series["t"], series["u"], **keywords))
    assert not site.home.exists()


@pytest.mark.parametrize("span", ["1min", "60s", "1"])
def test_dates_keep_their_milliseconds_and_slopes_are_per_time_unit(site, run_rolling, span):
    frame = make_readings()
    path = site.write("a.csv", frame)
    actual = run_rolling(path, "--x=when", "--y=v", "--time-unit=min", "--span", span)
    assert (
        actual["time"]
        .str.to_datetime(time_zone="UTC")
        .dt.epoch("ms")
        .equals(frame["when"].dt.epoch("ms"))
    )
    assert_same(actual, bulkfit.rolling(frame["when"], frame["v"], span="1min", time_unit="min"))


def test_a_span_of_durations_may_be_a_duration(site, run_rolling):
    path = site.write("a.csv", "t,y\n" + "".join(f"0:00:{s:02},{2 * s}\n" for s in range(0, 60, 5)))
    actual = run_rolling(path, "--span", "15s")
    assert actual["n"].to_list() == [1, 2] + [3] * 10
    assert actual["c1"][1:].to_numpy() == pytest.approx(2 * 86_400, rel=1e-14)


@pytest.mark.parametrize("layout", ["long", "columns", "rows"])
def test_several_y_and_wide_files_give_a_series_each(site, run_rolling, layout):
    frame = make_readings().select("t", "u", "v")
    table, flags = frame, ["--x=t", "--y=u", "--y=v"] if layout == "long" else []
    if layout == "rows":
        names = frame["t"].cast(pl.Int64).cast(pl.String)
        table = frame.drop("t").transpose(include_header=True, column_names=names)
    actual = run_rolling(site.write("a.csv", table), "--layout", layout, *flags, "--span", 30)
    assert actual["series"].unique(maintain_order=True).to_list() == ["u", "v"]
    for name in "uv":
        assert_same(actual.filter(series=name), bulkfit.rolling(frame["t"], frame[name], span=30))


def test_a_window_crosses_files_only_if_they_are_combined(site, run_rolling):
    frame, flags = make_readings(), ["--x=when", "--y=v", "--by=k", "--window=6"]
    files = site.write("1.csv", frame[:40]), site.write("2.csv", frame[40:])
    whole = run_rolling(site.write("all.csv", frame), *flags).drop("source")
    assert_frame_equal(
        run_rolling(*files, *flags, "--combine").drop("source"), whole, check_exact=True
    )
    assert run_rolling(*files, *flags)["c0"].null_count() == 2 * whole["c0"].null_count() == 30


def test_files_of_dates_and_of_numbers_go_into_one_table(site, run):
    site.write("a.csv", make_readings().select("when", "v"))
    site.write("b.csv", make_readings().select("t", "v"))
    run("rolling", "a.csv", "b.csv", "--window=3", "-o", "out.parquet")
    assert pl.read_parquet(site.folder / "out.parquet")["time"].is_null().sum() == 90


def test_a_refused_file_fails_the_command_and_the_others_are_printed(site):
    site.write("a.csv", "k,x,y\na,1,2\na,2,4\na,3,6\n")
    site.write("b.csv", "k,x,y\n" + "a,1,2\n" * 300 + "a,2,oops\na,3,6\n")
    site.write("c.csv", "k,x,y\na,4,2\n")
    process = site.run("rolling", "*.csv", "--by=k", "--x=x", "--y=y", "--window=2", status=1)
    assert process.stdout.splitlines()[3].split()[:5] == ["a.csv", "a", "3.0", "6.0", "2"]
    assert "oops" in process.stderr and "--combine" in process.stderr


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
    site.write("a.csv", make_readings())
    with pytest.raises(bulkfit.UsageError, match=words):
        run("rolling", "a.csv", "--y=v", *arguments)
