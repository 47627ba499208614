"""Input files for the tests of other platforms."""

import numpy as np
import polars as pl
import xarray as xr

SENSORS = ["north", "Zürich", "温度", "β-7"]
COLUMNS = ("--x", "x", "--y", "y", "--by", "sensor")


def readings(rows=30, seed=0):
    """Return a noisy parabola of `rows` points for each sensor."""
    x = np.tile(np.arange(rows) / 4, len(SENSORS))
    y = 1 + x + 0.1 * x * x + np.random.default_rng(seed).normal(0, 0.2, len(x))
    return pl.DataFrame({"sensor": np.repeat(SENSORS, rows), "x": x, "y": y})


def write_lake(folder):
    """Write readings into folders that are named for a column, as in year=2023."""
    for year in (2023, 2024):
        (folder / f"year={year}").mkdir(parents=True)
        readings(seed=year).write_csv(folder / f"year={year}" / "part.csv")


def cube():
    """Return a Dataset with a trend over the years in each cell of a grid."""
    years = np.arange(1990.0, 2020.0)
    values = np.random.default_rng(0).normal(0.02 * years, 0.1, (3, 4, len(years)))
    coordinates = {"lat": [10.0, 20.0, 30.0], "lon": [0.0, 5.0, 10.0, 15.0], "year": years}
    return xr.Dataset({"heat": (list(coordinates), values)}, coordinates)
