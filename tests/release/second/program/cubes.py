"""Use what needs the xarray extra: `fit_xarray`, and NetCDF and Zarr files."""

import json

import numpy as np
import xarray as xr
from common import curve, output, raised, rows

import bulkfit

FIELDS = [
    *("status", "n", "n_dropped", "degree", "coefficients", "stderr", "rss", "residual_sd"),
    *("max_residual", "r2", "adj_r2", "aic", "bic", "x_min", "x_max", "n_downweighted"),
]


def described(dataset, prefix="", more=()):
    """Return a dataset's fields, each with its dimensions, and its coordinates."""
    found = {}
    for name in [*FIELDS, *more]:
        found[name] = [dataset[prefix + name].dims, dataset[prefix + name].values]
    for name in ("condition", "digits"):  # these may improve
        found[name] = [dataset[prefix + name].dims]
    return found | {name: dataset[name].values for name in ("lat", "lon", "power")}


def observe():
    values = [[[curve(x, 2 * i + j) for x in range(7)] for j in range(2)] for i in range(2)]
    axes = {"lat": [10.5, 20.0], "lon": [1, 2], "year": range(7)}
    cube = xr.DataArray(values, axes, name="v")
    spread = xr.DataArray(1.0 + np.arange(7) % 2, {"year": range(7)})
    both = xr.Dataset({"a": cube, "b": 2 * cube, "spread": spread})
    yield "positional", described(bulkfit.fit_xarray(cube, "year", 2))
    fits = bulkfit.fit_xarray(
        data=cube, dim="year", degree=1, x=2 * cube.year, weight=spread, pvalues=True
    )
    yield "weighted", described(fits, more=["tvalues", "pvalues"])
    fits = bulkfit.fit_xarray(both, "year", sigma="spread", through=(0, 2))
    yield "dataset", [described(fits, "a_"), described(fits, "b_")]
    yield "no dimension", raised(bulkfit.fit_xarray, cube, "absent")

    cube.to_netcdf("cube.nc")
    cube.to_zarr("cube.zarr")
    yield "zarr", rows(bulkfit.fit_table("cube.zarr", x="year", y="v").results())
    fit = ["fit", "cube.nc", "--x", "year", "--y", "v", "--input-format", "netcdf"]
    yield "netcdf", json.loads(output(*fit, "--format", "json"))
    output("results", "last", "--format", "netcdf", "-o", "fits.nc")
    with xr.open_dataset("fits.nc") as fits:
        yield "grid", described(fits, more=["tvalues", "pvalues"])
