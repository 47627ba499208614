"""Time and peak memory of `bulkfit fit` at 10 and 100 million rows."""

import shutil
import statistics
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import measure, workloads
from benchmarks.files import OPTIONS
from tests.support.site import BULKFIT

ROUNDS = 3
FILES = 1000
COMBINED = f"In {FILES:,} combined files"

# A child starts with its parent's peak, so a small go-between does the measuring.
PEAK = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)"
)


def write(folder: Path, copies: int, shape: str) -> None:
    """Copies of Many with new keys, in one file, or dealt out in order to FILES."""
    parts = (workloads.many(seed=n).frame(n * workloads.SERIES) for n in range(copies))
    frame, order = pl.concat(parts, rechunk=True), None
    if shape == "Shuffled":
        order = np.random.default_rng(0).permutation(len(frame))
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    count = FILES if shape == COMBINED else copies
    edges = np.linspace(0, len(frame), count + 1).astype(int).tolist()
    for index, (first, end) in enumerate(pairwise(edges)):
        with (folder / f"{index if shape == COMBINED else 0:04}.csv").open("ab") as stream:
            rows = frame[first:end] if order is None else frame[order[first:end]]
            rows.write_csv(stream, include_header=not stream.tell())


def peak(*arguments: object) -> float:
    """In MB."""
    command = [sys.executable, "-c", PEAK, BULKFIT, *arguments]
    return int(subprocess.check_output(command)) / 1e6


def fit(path: Path, options: list[str]) -> tuple[float, float]:
    home = path.with_name("home")
    started = time.perf_counter()
    megabytes = peak("fit", path, *options, "--home", home)
    seconds = time.perf_counter() - started
    shutil.rmtree(home)
    return seconds, megabytes


def run(folder: Path) -> None:
    measure.heading(
        "Rows", "10 million: s", "MB", "100 million: s", "MB", "Time ratio", "Memory ratio"
    )
    small, large = folder / "10 million", folder / "100 million"
    for name, options in {
        "In order": OPTIONS,
        "One series": OPTIONS[2:],
        "Shuffled": OPTIONS,
        COMBINED: [*OPTIONS, "--combine"],
    }.items():
        if name != "One series":
            write(small, 1, name)
            write(large, 10, name)
            subprocess.run("sync", check=True)
        rounds = [(*fit(small, options), *fit(large, options)) for _ in range(ROUNDS)]
        columns = list(zip(*rounds, strict=True))
        medians = [f"{statistics.median(c):.{1 - n % 2}f}" for n, c in enumerate(columns)]
        measure.row(name, *medians, *(measure.ratio(columns[n + 2], columns[n]) for n in (0, 1)))
    shutil.rmtree(small)
    shutil.rmtree(large)
