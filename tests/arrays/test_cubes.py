"""`bulkfit.fit_xarray`, in memory and on dask."""

import sys
import tempfile

import dask
import numpy as np
import pytest
import xarray as xr

import bulkfit
from bulkfit.api.arrays import fit_cubes
from tests.support.cubes import sample
from tests.support.extras import needs_zarr


def test_fit_xarray_keeps_coordinates_and_agrees_with_polyfit():
    cube = sample()
    fits = bulkfit.fit_xarray(cube, "time", 2, time_origin="2020-01-01", pvalues=True)
    assert fits.coefficients.dims == fits.pvalues.dims == ("lat", "lon", "power")
    assert fits.lat.identical(cube.lat) and fits.area.identical(cube.area)
    assert (fits.attrs, fits.coefficients.attrs) == ({"time_unit": "d"}, {})
    days = cube.assign_coords(time=(cube.time - np.datetime64("2020")) / np.timedelta64(1, "D"))
    reference = days.astype(float).polyfit("time", 2).polyfit_coefficients.sortby("degree")
    np.testing.assert_allclose(fits.coefficients, reference.transpose("lat", "lon", ...), rtol=1e-9)
    assert fits.status[1, 1] == "too_few_points" and (fits.status == "ok").sum() == 11


@pytest.mark.parametrize("options", [{"degree": 2}, {"degree": "auto"}, {"robust": "huber"}])
def test_a_cube_an_array_a_frame_and_a_job_give_the_same_bits(site, monkeypatch, options):
    cube, empty = sample(), site.folder / "empty"
    frame = cube.transpose("lat", "lon", "time").to_dataframe().reset_index()
    columns = {"x": "time", "y": "sst", "by": ["lat", "lon"]}
    job = site.client.fit(frame, **columns, **options).results(flat=True)

    empty.mkdir()
    monkeypatch.chdir(empty)
    monkeypatch.setenv("BULKFIT_HOME", str(empty))
    monkeypatch.setattr(tempfile, "tempdir", str(empty))
    table = bulkfit.fit_table(frame, **columns, **options).results(flat=True)
    array = bulkfit.fit(cube.time, cube, axis=0, **options)
    grid = bulkfit.fit_xarray(cube, "time", **options)
    assert not list(empty.iterdir())

    for name in ("c0", "c1", "se0", "se1", "rss", "r2", "n", "condition"):
        actual = array.to_frame(flat=True)[name].to_numpy()
        np.testing.assert_array_equal(actual, job[name].to_numpy())
        np.testing.assert_array_equal(actual, table[name].to_numpy(float, na_value=np.nan))
    for name in ("coefficients", "stderr", "rss", "r2", "n", "condition", "time_origin"):
        np.testing.assert_array_equal(grid[name], getattr(array, name))


def test_blocks_and_the_order_of_dimensions_change_nothing(monkeypatch):
    whole = bulkfit.fit_xarray(sample(), "time", "auto")
    monkeypatch.setattr(fit_cubes, "_BLOCK_POINTS", 1)
    other = bulkfit.fit_xarray(sample().transpose("lon", "time", "lat"), "time", "auto")
    xr.testing.assert_identical(other.transpose("lat", "lon", ...), whole)


def test_x_and_weights_are_matched_by_dimension():
    cube = sample().assign_coords(dose=("time", np.arange(15.0) ** 2))
    sigma = (abs(cube) + 1).transpose("lon", "lat", "time")
    fits = bulkfit.fit_xarray(cube, "dose", sigma=sigma)
    alone = bulkfit.fit(cube.dose, cube[:, 2, 3], sigma=sigma[3, 2])
    assert fits.stderr[2, 3].values.tolist() == alone.stderr[0].tolist()
    doubled = bulkfit.fit_xarray(2 * cube, "time", x=cube, weight="dose")
    assert doubled.coefficients[0, 0].values.tolist() == [0, 2]


def test_each_variable_of_a_dataset_gets_fields_on_its_own_dimensions():
    cube = sample()
    fits = bulkfit.fit_xarray(
        xr.Dataset({"a": cube, "b": cube[:, 0, 0].drop_vars(["lat", "lon", "area"])}), "time"
    )
    assert (fits.b_r2.dims, fits.b_r2.item()) == ((), fits.a_r2[0, 0].item())


def test_times_of_another_calendar_count_from_a_date_of_that_calendar():
    times = xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True)
    cube = xr.DataArray([1.0, 3, 5, 7], {"time": times})
    fits = bulkfit.fit_xarray(cube, "time", time_origin="2001-02-30")
    assert (fits.coefficients.values.tolist(), fits.calendar) == ([5, 2], "360_day")


def test_on_dask_nothing_is_computed_until_it_is_asked_for():
    def refuse(*_, **__):
        raise AssertionError("computed")

    cube = sample()
    with dask.config.set(scheduler=refuse):
        lazy = bulkfit.fit_xarray(cube.chunk(time=4, lat=2), "time", 2, sigma=cube.area)
        with pytest.raises(bulkfit.UsageError, match="whole number"):
            bulkfit.fit_xarray(cube.chunk(), "time", -1)
    assert all(variable.chunks for variable in lazy.data_vars.values())
    xr.testing.assert_identical(
        lazy.compute(), bulkfit.fit_xarray(cube, "time", 2, sigma=cube.area)
    )


@pytest.mark.slow
def test_a_cluster_of_two_processes_gives_the_same_bits(tmp_path):
    from distributed import Client, LocalCluster, get_task_stream

    needs_zarr()
    cube = sample(lats=40)
    cube.to_zarr(
        tmp_path / "cube.zarr", encoding={"sst": {"chunks": (15, 1, 4)}}, consolidated=False
    )
    stored = xr.open_zarr(tmp_path / "cube.zarr", consolidated=False).sst
    addresses = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster,
        Client(cluster),
        get_task_stream() as tasks,
    ):
        fits = bulkfit.fit_xarray(stored, "time", 2).compute()
    assert len({task["worker"] for task in tasks.data}) == 2
    xr.testing.assert_identical(fits, bulkfit.fit_xarray(cube, "time", 2))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"dim": "depth"}, "choose from 'time'"),
        ({"dim": "area"}, "single one"),
        ({"data": np.ones(3)}, "use bulkfit.fit"),
        ({"weight": "mass"}, "names no"),
        ({"weight": [1, 2]}, "one value for each"),
        ({"weight": sample().isel(lat=[2, 1, 0])}, "other coordinates"),
        ({"axis": 0}, "takes no axis"),
        ({"deg": 2}, "takes no deg: choose from criterion, degree"),
        ({"data": sample().rename(lat="power")}, "rename"),
    ],
)
def test_a_bad_argument_is_refused_with_a_reason(arguments, words):
    with pytest.raises(bulkfit.UsageError, match=words):
        bulkfit.fit_xarray(**{"data": sample(), "dim": "time"} | arguments)


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(bulkfit.UsageError, match=r"bulkfit\[xarray\]"):
        bulkfit.fit_xarray(None, "time")
