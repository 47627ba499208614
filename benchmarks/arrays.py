"""Time `fit`, `rolling`, `fit_table` and `fit_xarray` against what a notebook would use instead.

"Many" is the workload of `workloads.many`: 200,000 short series.
"""

from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl
import polars_ds
import statsmodels.api as sm
import xarray as xr
from statsmodels.regression.rolling import RollingOLS

import bulkfit
from benchmarks import measure, workloads
from benchmarks.workloads import DEGREE
from tests.support import oracle

SLOW_ROUNDS = 1  # for a peer that takes hundreds of times as long


def run(_: Path) -> None:
    """Print one table with all the comparisons on arrays."""
    measure.print_comparison_heading()
    compare_many_series()
    compare_one_long_series()
    compare_shared_x(20_000, 500, 5)
    compare_shared_x(1_000_000, 40, 1)
    compare_huber()
    compare_one_call()
    compare_exact_lines()
    compare_rolling()
    compare_table()
    compare_cube(gaps=0)
    compare_cube(gaps=0.05)


def time_and_check(
    contenders: dict, exact: list[oracle.Exact], rounds: int = measure.ROUNDS
) -> tuple[dict, dict]:
    """Time the contenders, and return the seconds and the correct digits of each."""
    seconds, results = measure.time_in_turn(contenders, rounds)
    return seconds, {
        name: workloads.worst_digits(exact, coefficients) for name, coefficients in results.items()
    }


def compare_many_series() -> None:
    """Compare two solvers on Many with a `polyfit` loop and with batched normal equations."""
    data = workloads.many()
    x, y, offsets = data.x, data.y, data.offsets

    def ours(solver: str) -> np.ndarray:
        return bulkfit.fit(x, y, DEGREE, offsets=offsets, solver=solver).coefficients

    def loop() -> list:
        return [np.polyfit(x[a:b], y[a:b], DEGREE)[::-1] for a, b in pairwise(offsets)]

    def batched() -> np.ndarray:
        power, sums, moments = np.ones_like(x), [], []
        for k in range(2 * DEGREE + 1):
            sums.append(np.add.reduceat(power, offsets[:-1]))
            if k <= DEGREE:
                moments.append(np.add.reduceat(power * y, offsets[:-1]))
            if k < 2 * DEGREE:
                power *= x
        hankel = np.add.outer(range(DEGREE + 1), range(DEGREE + 1))
        return np.linalg.solve(np.array(sums).T[:, hankel], np.array(moments).T[..., None])[..., 0]

    peers = {"`polyfit` loop": loop, "Batched normal equations": batched}
    measured = time_and_check(
        {"auto": lambda: ours("auto"), "givens": lambda: ours("givens")} | peers, data.exact()
    )
    for peer in peers:
        measure.print_comparison("Many, `auto`", "auto", peer, *measured)
    measure.print_comparison("Many, `givens`", "givens", "`polyfit` loop", *measured)


def compare_one_long_series() -> None:
    """Compare with `polyfit` on one series of ten million points."""
    # With few distinct x, and y on a binary grid, the exact answer follows from each x's mean.
    rng = np.random.default_rng(1)
    distinct_x, x_indices = rng.uniform(0, 100, 1000), rng.integers(0, 1000, 10_000_000)
    x = distinct_x[x_indices]
    y = np.round((np.sin(x / 20) + rng.normal(0, 0.1, len(x))) * 2**20) / 2**20
    counts = np.bincount(x_indices)
    means = [Fraction(s) / int(n) for s, n in zip(np.bincount(x_indices, y), counts, strict=True)]
    contenders = {
        "ours": lambda: bulkfit.fit(x, y, 8).coefficients,
        "`polyfit`": lambda: [np.polyfit(x, y, 8)[::-1]],
    }
    measured = time_and_check(contenders, [oracle.solve(distinct_x, means, 8, weight=counts)])
    measure.print_comparison("One series of 10 million points, degree 8", *contenders, *measured)


def compare_shared_x(series: int, points: int, degree: int) -> None:
    """Compare with one call of `polyfit`, on series that share their x."""
    x = np.linspace(0, 100, points)
    y = np.sin(x / 20) + np.random.default_rng(2).normal(0, 0.1, (series, points))
    contenders = {
        "ours": lambda: bulkfit.fit(x, y, degree).coefficients,
        "`polyfit`, 2-D y": lambda: np.polyfit(x, y.T, degree)[::-1].T,
    }
    measured = time_and_check(contenders, [oracle.solve(x, row, degree) for row in y[:10]])
    measure.print_comparison(
        f"{series:,} series sharing {points} x, degree {degree}", *contenders, *measured
    )


def compare_huber() -> None:
    """Compare robust fits with statsmodels' RLM.

    RLM fits every fortieth series, and its time is scaled up. There is no exact answer to check.
    """
    data, every = workloads.many(), 40
    offsets = data.offsets[:20_001]
    x, y = data.x[: offsets[-1]], data.y[: offsets[-1]]

    def loop() -> list:
        sampled = list(pairwise(offsets))[::every]
        design = np.polynomial.polynomial.polyvander
        return [sm.RLM(y[a:b], design(x[a:b], DEGREE)).fit().params for a, b in sampled]

    peer = "statsmodels' RLM in a loop"
    seconds, _ = measure.time_in_turn(
        {"ours": lambda: bulkfit.fit(x, y, DEGREE, offsets=offsets, robust="huber"), peer: loop}
    )
    seconds[peer] = [every * elapsed for elapsed in seconds[peer]]
    measure.print_comparison("Many's first 20,000, Huber", "ours", peer, seconds, {})


def compare_one_call() -> None:
    """Compare the overhead of a call with that of `polyfit`, on one short series."""
    rng, calls = np.random.default_rng(5), range(5000)
    x, y = rng.uniform(0, 100, 50), rng.normal(size=50)
    contenders = {
        "ours": lambda: [bulkfit.fit(x, y, DEGREE).coefficients[0] for _ in calls],
        "`polyfit`": lambda: [np.polyfit(x, y, DEGREE)[::-1] for _ in calls],
    }
    measured = time_and_check(contenders, [oracle.solve(x, y, DEGREE)])
    measure.print_comparison("5,000 calls, each on 50 points", *contenders, *measured)


def compare_exact_lines() -> None:
    """Compare points that lie exactly on a line with noisy ones.

    The lines are counters, ramps that are exact but for their rounding, and stuck sensors.
    """
    rng = np.random.default_rng(6)
    steps = rng.integers(1, 600, (20_000, 50)).cumsum(axis=1)
    x, y = 1.7e9 + steps, 7 + np.resize([3, 0.1, 0], len(steps))[:, None] * steps
    data = {"ours": y, "Ours on noisy points": y + rng.normal(size=y.shape)}
    seconds, results = measure.time_in_turn(
        {name: lambda y=y: bulkfit.fit(x, y, 3).coefficients for name, y in data.items()}
    )
    digits = {
        name: workloads.worst_digits(
            [oracle.solve(x[n], y[n], 3) for n in range(30)], results[name]
        )
        for name, y in data.items()
    }
    measure.print_comparison("20,000 exact lines over Unix times, degree 3", *data, seconds, digits)


def compare_rolling() -> None:
    """Compare `rolling` with statsmodels' RollingOLS, and a short window with a long one."""
    rng = np.random.default_rng(3)
    x = np.cumsum(rng.uniform(0.5, 1.5, 200_000))
    y = np.sin(x / 50) + rng.normal(0, 0.1, len(x))
    rows = np.arange(10_000, len(x), 10_000)
    design = np.column_stack([np.ones_like(x), x])

    def exact(window: int) -> list[oracle.Exact]:
        def solve_window(row: int) -> oracle.Exact:
            window_rows = slice(row + 1 - window, row + 1)
            return oracle.solve(
                [Fraction(v) - Fraction(x[row]) for v in x[window_rows]], y[window_rows], 1
            )

        return [solve_window(row) for row in rows]

    def peer() -> np.ndarray:
        intercept, slope = RollingOLS(y, design, 50).fit().params[rows].T
        return np.column_stack([intercept + slope * x[rows], slope])

    def ours(window: int) -> np.ndarray:
        return bulkfit.rolling(x, y, window).coefficients[rows]

    measured = time_and_check(
        {"ours": lambda: ours(50), "`RollingOLS`": peer}, exact(50), SLOW_ROUNDS
    )
    measure.print_comparison(
        "`rolling`, 200,000 points, window 50", "ours", "`RollingOLS`", *measured
    )
    seconds, results = measure.time_in_turn(
        {"ours": lambda: ours(50), "Window 5,000": lambda: ours(5000)}
    )
    digits = {
        name: workloads.worst_digits(exact(window), results[name])
        for name, window in zip(results, (50, 5000), strict=True)
    }
    measure.print_comparison("The same", *results, seconds, digits)


def compare_table() -> None:
    """Compare `fit_table` on Many with polars-ds."""
    data = workloads.many()
    table = data.frame()

    def ours() -> np.ndarray:
        fits = bulkfit.fit_table(table, x="x", y="y", by="key", degree=DEGREE)
        return np.array(fits.results()["coefficients"][: workloads.CHECKED].to_list())

    def peer() -> np.ndarray:
        powers = [(pl.col("x") ** k).alias(f"x{k}") for k in range(1, DEGREE + 1)]
        fits = table.group_by("key", maintain_order=True).agg(
            polars_ds.lin_reg(*powers, target="y", add_bias=True).alias("c")
        )
        return np.roll(fits["c"][: workloads.CHECKED].to_list(), 1, axis=1)

    contenders = {"ours": ours, "polars-ds `lin_reg`": peer}
    measure.print_comparison(
        "`fit_table`, Many, both cores", *contenders, *time_and_check(contenders, data.exact())
    )


def compare_cube(gaps: float) -> None:
    """Compare `fit_xarray` with xarray's `polyfit`. `gaps` is the share of values that are NaN."""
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
    name = "`fit_xarray`, 40 × 1,000 × 1,000" + (f", {gaps:.0%} NaN" if gaps else "")
    measure.print_comparison(
        name,
        *contenders,
        *time_and_check(contenders, exact, SLOW_ROUNDS if gaps else measure.ROUNDS),
    )
