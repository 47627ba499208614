"""Time and peak memory of `bulkfit fit` at 10 and 100 million rows."""

import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import measure, workloads
from benchmarks.files import OPTIONS
from tests.support.site import BULKFIT

ROUNDS = 3

# A child starts with its parent's peak, so a small go-between does the measuring.
PEAK = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)"
)


def write(path: Path, copies: int, shuffled: bool) -> None:
    parts = (workloads.many(seed=n).frame(n * workloads.SERIES) for n in range(copies))
    frame = pl.concat(parts, rechunk=True)
    order = np.random.default_rng(0).permutation(len(frame)) if shuffled else np.arange(len(frame))
    with path.open("wb") as stream:
        for index, rows in enumerate(np.array_split(order, copies)):
            frame[rows].write_csv(stream, include_header=index == 0)


def fit(path: Path, options: list[str]) -> tuple[float, float]:
    home = path.with_name("home")
    command = [sys.executable, "-c", PEAK, BULKFIT, "fit", path, *options, "--home", home]
    started = time.perf_counter()
    peak = int(subprocess.check_output(command))
    seconds = time.perf_counter() - started
    shutil.rmtree(home)
    return seconds, peak / 1e6


def run(folder: Path) -> None:
    measure.heading(
        "Rows", "10 million: s", "MB", "100 million: s", "MB", "Time ratio", "Memory ratio"
    )
    small, large = folder / "small.csv", folder / "large.csv"
    for name, options in {
        "In order": OPTIONS,
        "One series": OPTIONS[2:],
        "Shuffled": OPTIONS,
    }.items():
        if name != "One series":
            write(small, 1, name == "Shuffled")
            write(large, 10, name == "Shuffled")
            subprocess.run("sync", check=True)
        rounds = [(*fit(small, options), *fit(large, options)) for _ in range(ROUNDS)]
        columns = list(zip(*rounds, strict=True))
        medians = [f"{statistics.median(c):.{1 - n % 2}f}" for n, c in enumerate(columns)]
        measure.row(name, *medians, *(measure.ratio(columns[n + 2], columns[n]) for n in (0, 1)))
    small.unlink()
    large.unlink()
