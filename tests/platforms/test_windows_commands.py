"""The commands' input and output on Windows, under wine. `make test-windows` runs these."""

import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import xarray as xr
from matplotlib.image import imread
from python_calamine import CalamineWorkbook

from tests.platforms import samples
from tests.platforms.comparisons import assert_same_datasets, assert_same_frames
from tests.platforms.computers import PROGRAMS, finish
from tests.platforms.samples import COLUMNS, SENSORS

pytestmark = pytest.mark.windows


@pytest.fixture(autouse=True)
def readings(tmp_path):
    samples.readings().write_csv(tmp_path / "readings.csv", line_terminator="\r\n")


def assert_same_rows(windows, linux, *arguments, **options):
    """Check that a command gives the same rows on both systems, and return them."""
    rows = windows.table(*arguments, **options)
    assert len(rows) > 0
    assert_same_frames(rows, linux.table(*arguments, **options))
    return rows


def test_a_stored_job_answers_as_on_linux(windows, linux):
    assert_same_rows(windows, linux, "fit", "readings.csv", *COLUMNS, "--degree", 2)
    assert_same_rows(windows, linux, "results", "last", "--where", "p1 < 0.05", "--sort", "-r2")
    assert_same_rows(windows, linux, "predict", "last", "--at", 2.5, "--series", "温度")
    assert_same_rows(windows, linux, "invert", "last", "--at", 5)
    assert_same_rows(windows, linux, "residuals", "last")


def test_a_stored_series_of_over_a_million_points_is_fitted_as_on_linux(windows, linux, tmp_path):
    x, noise = np.random.default_rng(0).random((2, 2_500_000))
    pl.DataFrame({"x": x, "y": 3 * x + noise}).write_parquet(tmp_path / "long.parquet")
    fits = assert_same_rows(windows, linux, "fit", "long.parquet", "--robust", "huber")
    assert fits["n"].to_list() == [len(x)]


def test_rolling_gives_the_same_rows_as_on_linux(windows, linux):
    assert_same_rows(windows, linux, "rolling", "readings.csv", *COLUMNS, "--window", 7)


def test_standard_input_is_read_as_bytes(windows, linux, tmp_path):
    packed = gzip.compress((tmp_path / "readings.csv").read_bytes())
    assert_same_rows(windows, linux, "fit", "-", *COLUMNS, stdin=packed)


def test_a_glob_with_backslashes_finds_folders_that_are_columns(windows, linux, tmp_path):
    samples.write_lake(tmp_path / "lake")
    options = (*COLUMNS, "--by", "year")
    fits = windows.table("fit", r"lake\*\*.csv", *options)
    assert fits["year"].cast(str).to_list() == ["2023"] * 4 + ["2024"] * 4
    assert_same_frames(fits, linux.table("fit", "lake/*/*.csv", *options))


def test_options_that_look_like_patterns_or_variables_stay_as_typed(windows, linux, tmp_path):
    """On Windows, click by default expands wildcards and variables in every argument."""
    names = {"x": "%PATH%", "y": "*.csv", "sensor": "~"}
    samples.readings().rename(names).write_csv(tmp_path / "odd.csv")
    assert_same_rows(windows, linux, "fit", "odd.csv", "--x", "%PATH%", "--y", "*.csv", "--by", "~")


def test_dates_are_read_in_a_time_zone(windows, linux, tmp_path):
    noons = [datetime(2024, 3, 28, 12) + timedelta(days) for days in range(6)]  # across a change
    pl.DataFrame({"x": noons, "y": [0, 24, 48, 71, 95, 119]}).write_csv(tmp_path / "dates.csv")
    options = ("--x", "x", "--y", "y", "--timezone", "Europe/Berlin", "--time-unit", "h")
    fits = assert_same_rows(windows, linux, "fit", "dates.csv", *options)
    assert fits["coefficients"][0].to_list() == pytest.approx([0, 1], abs=1e-14)
    assert_same_rows(windows, linux, "predict", "last", "--at", "2024-04-05 12:00")
    windows.bulkfit("plot", "last", "-o", "dates.svg")
    assert "Europe/Berlin" in (tmp_path / "dates.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "format_"),
    [("cube.nc", "NETCDF4"), ("Zürich 温度.nc", "NETCDF4"), ("Zürich.nc", "NETCDF3_CLASSIC")],
)
def test_netcdf_goes_in_and_out(windows, linux, tmp_path, name, format_):
    samples.cube().to_netcdf(tmp_path / name, format=format_)
    options = ("--x", "year", "--y", "heat")
    linux.bulkfit("fit", name, *options, "-o", "linux.nc")
    windows.bulkfit("fit", name, *options, "-o", f"stored {name}")
    windows.bulkfit("fit", name, *options, "-o", f"unstored {name}", "--no-store")
    expected = xr.load_dataset(tmp_path / "linux.nc")
    assert_same_datasets(xr.load_dataset(tmp_path / f"stored {name}"), expected)
    assert_same_datasets(xr.load_dataset(tmp_path / f"unstored {name}"), expected)


def test_a_home_may_have_any_name(windows, linux, tmp_path):
    windows.environment["BULKFIT_HOME"] += " of Jürgen 温度"
    samples.cube().to_netcdf(tmp_path / "cube.nc")
    command = ("fit", "cube.nc", "--x", "year", "--y", "heat", "-o")
    windows.bulkfit(*command, "windows.nc")
    linux.bulkfit(*command, "linux.nc")
    found, expected = (xr.load_dataset(tmp_path / name) for name in ("windows.nc", "linux.nc"))
    assert_same_datasets(found, expected)


def test_redirected_output_is_utf8_with_no_doubled_carriage_return(windows, linux):
    for computer in (windows, linux):
        computer.bulkfit("fit", "readings.csv", *COLUMNS)
    for format_ in ("csv", "tsv", "json", "jsonl"):
        command = ("results", "last", "--columns", "sensor,coefficients", "--format", format_)
        assert windows.bulkfit(*command).data == linux.bulkfit(*command).data
    table = windows.bulkfit("results", "last").data
    assert all(sensor in table.decode() for sensor in SENSORS)
    expected = linux.bulkfit("results", "last").data
    assert table.splitlines()[1:] == expected.splitlines()[1:]  # after the job's id
    assert (
        "湿度" in windows.bulkfit("plot", "last", "--series", "湿度", "-o", "a.png", status=1).notes
    )


def test_exports_and_pictures_are_written(windows, tmp_path):
    fits = windows.table("fit", "readings.csv", *COLUMNS, "--degree", 2)
    for name in ("fits.csv", "fits.json", "fits.xlsx", "fits.parquet"):
        (tmp_path / name).write_text("an older file")
        windows.bulkfit("results", "last", "-o", name)
    assert_same_frames(pl.read_parquet(tmp_path / "fits.parquet"), fits)
    assert b"\r\r" not in (tmp_path / "fits.csv").read_bytes()
    assert pl.read_csv(tmp_path / "fits.csv")["sensor"].to_list() == SENSORS
    assert [fit["sensor"] for fit in json.loads((tmp_path / "fits.json").read_bytes())] == SENSORS
    sheet = CalamineWorkbook.from_path(tmp_path / "fits.xlsx").get_sheet_by_index(0).to_python()
    assert [row[sheet[0].index("sensor")] for row in sheet[1:]] == SENSORS

    windows.bulkfit("plot", "last", "-o", "plot.png")
    assert len(np.unique(imread(tmp_path / "plot.png"))) > 100
    windows.bulkfit("plot", "last", "-o", "plot.pdf")
    assert (tmp_path / "plot.pdf").read_bytes().startswith(b"%PDF")
    windows.bulkfit("report", "last", "-o", "report.html")
    assert all(sensor in (tmp_path / "report.html").read_text("utf-8") for sensor in SENSORS)


def test_an_output_file_that_is_open_elsewhere_gets_advice_and_stays_whole(windows, tmp_path):
    (tmp_path / "fits.xlsx").write_text("an older file")
    holder = windows.start(PROGRAMS / "hold_open.py", "fits.xlsx")
    assert holder.stdout.readline() == b"open\r\n"
    notes = windows.bulkfit("fit", "readings.csv", *COLUMNS, "-o", "fits.xlsx", status=1).notes
    finish(holder)
    assert "cannot write fits.xlsx" in notes and "has it open" in notes
    assert "space" not in notes
    assert (tmp_path / "fits.xlsx").read_text() == "an older file"
    assert list(tmp_path.glob(".bulkfit-*")) == []
