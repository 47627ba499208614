"""A small cube with what real ones have: float32, uneven dates, gaps and an empty series."""

import numpy as np
import xarray as xr


def sample(lats=3):
    """Return sea temperatures at 15 times, `lats` latitudes and 4 longitudes."""
    rng = np.random.default_rng(0)
    times = np.datetime64("2020-01-01", "ns") + rng.integers(1, 900, 15).cumsum().astype("m8[h]")
    values = rng.normal(15, 2, (15, lats, 4)).astype(np.float32)
    values[rng.random(values.shape) < 0.15] = np.nan
    values[0, 0, 1] = values[:, 1, 1] = np.nan
    coordinates = {
        "time": times,
        "lat": ("lat", np.float32(50.1) - np.arange(lats, dtype="f4"), {"units": "degrees_north"}),
        "lon": [0, 90, 180, 270],
        "area": (("lat", "lon"), rng.uniform(1, 2, (lats, 4))),
    }
    return xr.DataArray(values, coordinates, ("time", "lat", "lon"), "sst", {"units": "K"})
