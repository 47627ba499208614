"""`bulkfit.fit` against numpy, in memory, on one thread."""

from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np

import bulkfit
from benchmarks import measure, workloads
from benchmarks.workloads import DEGREE
from tests.support import oracle


def run(_: Path) -> None:
    measure.duel_heading()
    many_series()
    one_long_series()
    shared_x()


def race(contenders: dict, exact: list[oracle.Exact]) -> tuple[dict, dict]:
    seconds, results = measure.in_turn(contenders)
    return seconds, {name: workloads.worst_digits(exact, got) for name, got in results.items()}


def many_series() -> None:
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
    found = race(
        {"auto": lambda: ours("auto"), "givens": lambda: ours("givens")} | peers, data.exact()
    )
    for peer in peers:
        measure.duel("Many, `auto`", "auto", peer, *found)
    measure.duel("Many, `givens`", "givens", "`polyfit` loop", *found)


def one_long_series() -> None:
    # With few distinct x, and y on a binary grid, the exact answer follows from each x's mean.
    rng = np.random.default_rng(1)
    places, which = rng.uniform(0, 100, 1000), rng.integers(0, 1000, 10_000_000)
    x = places[which]
    y = np.round((np.sin(x / 20) + rng.normal(0, 0.1, len(x))) * 2**20) / 2**20
    counts = np.bincount(which)
    means = [Fraction(s) / int(n) for s, n in zip(np.bincount(which, y), counts, strict=True)]
    contenders = {
        "ours": lambda: bulkfit.fit(x, y, 8).coefficients,
        "`polyfit`": lambda: [np.polyfit(x, y, 8)[::-1]],
    }
    found = race(contenders, [oracle.solve(places, means, 8, weight=counts)])
    measure.duel("One series of 10 million points, degree 8", *contenders, *found)


def shared_x() -> None:
    x = np.linspace(0, 100, 500)
    y = np.sin(x / 20) + np.random.default_rng(2).normal(0, 0.1, (20_000, 500))
    contenders = {
        "ours": lambda: bulkfit.fit(x, y, 5).coefficients,
        "`polyfit`, 2-D y": lambda: np.polyfit(x, y.T, 5)[::-1].T,
    }
    found = race(contenders, [oracle.solve(x, row, 5) for row in y[:10]])
    measure.duel("20,000 series sharing 500 x, degree 5", *contenders, *found)
