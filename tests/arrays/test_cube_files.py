"""NetCDF and Zarr as the files of a job, and NetCDF as its output."""

import json
import shutil
import sys

import netCDF4
import numpy as np
import polars as pl
import pytest
import xarray as xr

import bulkfit
from bulkfit.ingest.formats import cube_table
from tests.support.cubes import sample
from tests.support.extras import needs_zarr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")

PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 15.0, "_FillValue": -999}
WRITERS = {
    "new.nc": lambda cube, path: cube.to_netcdf(path),
    "classic.nc": lambda cube, path: cube.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "packed.nc": lambda cube, path: cube.to_netcdf(path, encoding={"sst": PACKED}),
    "maps.nc": lambda cube, path: cube.to_netcdf(
        path, encoding={"sst": {"zlib": True, "chunksizes": (1, 3, 4)}}
    ),
    "v2.zarr": lambda cube, path: cube.to_zarr(path, zarr_format=2, encoding={"sst": PACKED}),
    "v3.zarr": lambda cube, path: cube.to_zarr(path, encoding={"sst": {"chunks": (4, 2, 3)}}),
}


def write_cube(site, cube, name="new.nc"):
    """Write a cube into the site's folder in the way that its name selects. Return its path."""
    if name.endswith(".zarr"):
        needs_zarr()
    WRITERS[name](cube, site.folder / name)
    return site.folder / name


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_the_fits_of_its_cube_on_its_grid(site, run, name, monkeypatch):
    monkeypatch.setattr(cube_table, "BLOCK_CELLS", 50)
    path, out = write_cube(site, sample(), name), site.folder / "fits.nc"
    run("fit", path, "--x", "time", "--y", "sst", "--degree", "2", "-o", out)
    actual = xr.load_dataset(out)
    with xr.open_dataset(path) as stored:
        expected = bulkfit.fit_xarray(stored.sst, "time", 2, pvalues=True)
        assert actual.lat.identical(stored.lat) and actual.lat.dtype == np.float32
    comparable = [name for name in expected.data_vars if name not in ("status", "degree", "digits")]
    xr.testing.assert_equal(actual[comparable], expected[comparable])
    meanings = np.array(actual.status.flag_meanings.split())
    assert (meanings[actual.status.astype(int)] == expected.status).all()


def test_the_other_dimensions_are_keys_and_x_and_y_are_inferred(site):
    cube = sample().assign_coords(buoy=("lon", [b"a", b"b", b"c", b"d"]))
    rows = site.client.fit(write_cube(site, cube)).results()
    assert rows.select("series", "lat", "lon").row(5) == ("49.1/90", "49.1", "90")
    zipped = shutil.make_archive(
        site.folder / "z", "zip", site.folder, write_cube(site, cube, "v2.zarr").name
    )
    assert site.client.fit(zipped, by="buoy").results()["series"][1] == "a/49.1"


def test_x_may_be_a_variable_and_each_y_gets_its_own_fields(site, run):
    depth = np.array([0.0, 5, 20, 30])
    data = xr.Dataset({"depth": ("k", depth), "a": ("k", 2 * depth), "b": ("k", 1 - depth)})
    run("fit", write_cube(site, data), "--x", "depth", "--y", "a", "--y", "b", "-o", "fits.nc")
    actual = xr.load_dataset(site.folder / "fits.nc")
    assert [actual[f"{y}_coefficients"].values.tolist() for y in "ab"] == [[0, 2], [1, -1]]


def test_cells_that_were_never_written_are_missing(site):
    with netCDF4.Dataset(site.folder / "cut.nc", "w") as file:
        file.createDimension("k", 5)
        file.createVariable("v", "f4", ["k"])[:3] = [1, 3, 5]
    fit = site.client.fit(site.folder / "cut.nc").fit("v")
    assert (fit.coefficients, fit.n_dropped) == ([1, 2], 2)


def test_times_without_dates_are_fitted_as_numbers(site):
    times = xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True)
    cube = xr.DataArray([1.0, 3, 5, 7], {"time": times}, name="v")
    job = site.client.fit(write_cube(site, cube), time_origin="2001-03-01", time_unit="h")
    assert job.fit("v").coefficients == [7, 2 / 24]
    cube["time"] = ("time", [0, 1, 2, 3], {"units": "months since 2001-01-01"})
    assert site.client.fit(write_cube(site, cube)).fit("v").coefficients == [1, 2]


def test_fits_of_a_table_or_a_selection_of_fits_export_to_netcdf(site, run):
    table = pl.DataFrame(
        {"k": [10, 10, 9, 9], "id": ["01"] * 4, "x": [0, 1] * 2, "y": [0, 1, 0, 2]}
    )
    run("fit", site.write("t.csv", table), "--by", "k", "--by", "id", "-o", "fits.nc")
    slopes = xr.load_dataset(site.folder / "fits.nc").coefficients.sel(power=1, id="01")
    assert (slopes.k.values.tolist(), slopes.values.tolist()) == ([9, 10], [2, 1])
    site.client.fit(write_cube(site, sample()))
    run("results", "last", "--series", "48.1/90", "-o", "fits.nc")
    assert np.argwhere(xr.load_dataset(site.folder / "fits.nc").n.notnull().values).tolist() == [
        [2, 1]
    ]


@pytest.mark.slow
def test_cubes_go_through_the_queue(site):
    paths = [write_cube(site, sample(), name) for name in ("new.nc", "v3.zarr")]
    job = site.client.submit(paths)
    paths[0].unlink()
    shutil.rmtree(paths[1])
    site.run("worker", "--burst", "--concurrency", "1")
    expected = bulkfit.fit_xarray(sample(), "time").rss.values.ravel()
    np.testing.assert_array_equal(job.results()["rss"], np.tile(expected, 2))


@pytest.mark.parametrize(
    ("cube", "options", "words"),
    [
        (sample(), {"y": "wind"}, r"names no variable.*sst\(time, lat, lon\)"),
        (sample(), {"x": "area"}, "one dimension"),
        (sample(), {"by": "time"}, "one dimension"),
        (sample(), {"by": "area"}, "one dimension"),
        (sample(), {"y": ["sst", "area"]}, "different grids"),
        (sample(), {"layout": "columns"}, "no `layout`"),
        (sample()[0], {}, "with `x`"),
        (sample()[:0], {}, "no cells"),
        (xr.Dataset({"a": sample(), "b": sample()}), {}, "with `y`"),
        (sample().assign_coords(lon=[0, 90, 180, 0]), {}, "'0' twice"),
    ],
)
def test_a_wrong_choice_is_refused_with_a_reason(site, cube, options, words):
    with pytest.raises(bulkfit.BulkfitError, match=words):
        site.client.fit(write_cube(site, cube), **options)


@pytest.mark.parametrize("name", ["new.nc", "classic.nc"])
def test_a_file_that_was_cut_short_is_refused(site, name):
    path = write_cube(site, sample(), name)
    path.write_bytes(path.read_bytes()[:-24])
    with pytest.raises(bulkfit.InputError, match="truncated"):
        site.client.fit(path)


def test_a_store_that_names_the_pickle_codec_is_refused(site):
    path = write_cube(site, sample(), "v2.zarr")
    description = path / "sst" / ".zarray"
    description.write_text(
        json.dumps(json.loads(description.read_text()) | {"filters": [{"id": "pickle"}]})
    )
    with pytest.raises(bulkfit.InputError, match="pickled"):
        site.client.fit(path)


def test_a_missing_extra_is_named_with_what_to_install(site, monkeypatch):
    path = write_cube(site, sample())
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(bulkfit.UsageError, match=r"bulkfit\[xarray\]"):
        site.client.fit(path)
