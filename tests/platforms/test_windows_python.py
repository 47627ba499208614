"""The Python API on Windows, under wine. `make test-windows` runs these."""

import numpy as np
import polars as pl
import pytest
import xarray as xr

import bulkfit
from tests.platforms import samples
from tests.platforms.comparisons import assert_same_arrays, assert_same_datasets, assert_same_frames
from tests.platforms.wine import windows_path

pytestmark = pytest.mark.windows

FIT_TABLE = """
import sys, bulkfit
fits = bulkfit.fit_table(sys.argv[1], x="x", y="y", by=sys.argv[2:], degree=2)
fits.results().write_parquet("fits.parquet")
"""
FIT_AND_REPORT_TEMPORARY_FILES = """
import sys, bulkfit
sys.addaudithook(lambda event, _: event == "tempfile.mkstemp" and print("temporary file"))
bulkfit.fit_table("large.parquet", x="x", y="y", by="k").results().write_parquet("fits.parquet")
"""
FIT_XARRAY = """
import bulkfit, xarray
with xarray.open_dataset("cube.nc") as cube:
    bulkfit.fit_xarray(cube.heat, "year", degree=2).to_netcdf("fits.nc")
"""


def test_the_emulated_python_is_for_windows_and_its_code_page_is_not_utf8(windows):
    output = windows.python("-c", "import sys; print(sys.platform, sys.stdout.encoding)")
    assert output.data == b"win32 cp1252\r\n"


def test_fits_have_the_same_bits_as_on_linux(windows, linux):
    assert_same_arrays(windows.fit_arrays("windows.npz"), linux.fit_arrays("linux.npz"))


@pytest.mark.parametrize(
    ("data", "by", "count"),
    [
        (r"lake\year=2023\part.csv", ["sensor"], 4),
        (r"{folder}\lake\year=2023\part.csv", ["sensor"], 4),
        ("lake", ["sensor"], 8),
        ("lake", ["year", "sensor"], 8),
        (r"lake\*\*.csv", ["sensor"], 8),
        (r"{folder}\lake\**\*.csv", ["year"], 2),
    ],
)
def test_fit_table_reads_paths_and_names_sources_as_on_linux(
    windows, tmp_path, monkeypatch, data, by, count
):
    samples.write_lake(tmp_path / "lake")
    windows.python("-c", FIT_TABLE, data.format(folder=windows_path(tmp_path)), *by)

    monkeypatch.chdir(tmp_path)
    linux_data = data.replace("\\", "/").format(folder=tmp_path)
    expected = bulkfit.fit_table(linux_data, x="x", y="y", by=by, degree=2).results()
    assert len(expected) == count
    found = pl.read_parquet("fits.parquet")
    assert_same_frames(found.with_columns(pl.col("source").str.strip_prefix("Z:")), expected)


def test_fit_table_reads_back_the_points_that_it_spills_to_disk(windows, tmp_path):
    series, points = 400, 100_000  # 610 MiB, of which 512 stay in memory
    row = pl.int_range(series * points, dtype=pl.Int32)
    key, x = row // points, row % points
    pl.select(k=key, x=x, y=7 + (key + 1) * x).write_parquet(tmp_path / "large.parquet")

    assert b"temporary file" in windows.python("-c", FIT_AND_REPORT_TEMPORARY_FILES).data
    fits = pl.read_parquet(tmp_path / "fits.parquet")
    assert fits["n"].to_list() == [points] * series
    expected = [[7, slope] for slope in range(1, series + 1)]
    np.testing.assert_allclose(fits["coefficients"].to_list(), expected, rtol=1e-15)


def test_fit_xarray_gives_the_same_dataset_as_on_linux(windows, tmp_path):
    samples.cube().to_netcdf(tmp_path / "cube.nc")
    windows.python("-c", FIT_XARRAY)
    expected = bulkfit.fit_xarray(samples.cube().heat, "year", degree=2)
    assert_same_datasets(xr.load_dataset(tmp_path / "fits.nc"), expected)
