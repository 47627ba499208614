"""Rolling windows, frames and cubes, against what a notebook would use instead."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import polars as pl
import polars_ds
import xarray as xr
from statsmodels.regression.rolling import RollingOLS

import bulkfit
from benchmarks import measure, workloads
from benchmarks.arrays import race
from benchmarks.workloads import DEGREE
from tests.support import oracle


def run(_: Path) -> None:
    measure.duel_heading()
    rolling()
    frame()
    cube(gaps=0)
    cube(gaps=0.05)


def rolling() -> None:
    rng = np.random.default_rng(3)
    x = np.cumsum(rng.uniform(0.5, 1.5, 200_000))
    y = np.sin(x / 50) + rng.normal(0, 0.1, len(x))
    rows = np.arange(10_000, len(x), 10_000)
    design = np.column_stack([np.ones_like(x), x])

    def exact(window: int) -> list[oracle.Exact]:
        def about(row: int) -> oracle.Exact:
            own = slice(row + 1 - window, row + 1)
            return oracle.solve([Fraction(v) - Fraction(x[row]) for v in x[own]], y[own], 1)

        return [about(row) for row in rows]

    def peer() -> np.ndarray:
        intercept, slope = RollingOLS(y, design, 50).fit().params[rows].T
        return np.column_stack([intercept + slope * x[rows], slope])

    def ours(window: int) -> np.ndarray:
        return bulkfit.rolling(x, y, window).coefficients[rows]

    found = race({"ours": lambda: ours(50), "`RollingOLS`": peer}, exact(50))
    measure.duel("`rolling`, 200,000 points, window 50", "ours", "`RollingOLS`", *found)
    seconds, results = measure.in_turn(
        {"ours": lambda: ours(50), "Window 5,000": lambda: ours(5000)}
    )
    digits = {
        name: workloads.worst_digits(exact(window), results[name])
        for name, window in zip(results, (50, 5000), strict=True)
    }
    measure.duel("The same", *results, seconds, digits)


def frame() -> None:
    data = workloads.many()
    table = data.frame()

    def ours() -> np.ndarray:
        fits = bulkfit.fit_table(table, x="x", y="y", by="key", degree=DEGREE)
        return np.array(fits.results()["coefficients"][: workloads.CHECKED].to_list())

    def peer() -> np.ndarray:
        powers = [(pl.col("x") ** k).alias(f"x{k}") for k in range(1, DEGREE + 1)]
        found = table.group_by("key", maintain_order=True).agg(
            polars_ds.lin_reg(*powers, target="y", add_bias=True).alias("c")
        )
        return np.roll(found["c"][: workloads.CHECKED].to_list(), 1, axis=1)

    contenders = {"ours": ours, "polars-ds `lin_reg`": peer}
    measure.duel("`fit_table`, Many, both cores", *contenders, *race(contenders, data.exact()))


def cube(gaps: float) -> None:
    rng = np.random.default_rng(4)
    years = np.arange(1985.0, 2025)
    values = rng.normal(15, 1, (len(years), 1000, 1000)) + 0.02 * (years - 2000)[:, None, None]
    values[rng.random(values.shape) < gaps] = np.nan
    data = xr.DataArray(values, {"year": years}, ("year", "lat", "lon"))
    contenders = {
        "ours": lambda: bulkfit.fit_xarray(data, "year", 1).coefficients.values[0],
        "xarray's `polyfit`": lambda: (
            data.polyfit("year", 1).polyfit_coefficients.values[::-1, 0].T
        ),
    }
    exact = [oracle.solve(years[y == y], y[y == y], 1) for y in values[:, 0, :10].T]
    name = "`fit_xarray`, 40 × 1,000 × 1,000" + f", {gaps:.0%} NaN" * bool(gaps)
    measure.duel(name, *contenders, *race(contenders, exact))
