"""Measure the time and peak memory of `bulkfit fit` at 10 and 100 million rows.

"Many" is the workload of `workloads.many`: 200,000 short series.
"""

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
from benchmarks.measure import BULKFIT

ROUNDS = 3
FILES = 1000
COMBINED = f"In {FILES:,} combined files"

# A child starts with its parent's peak, so a small process in between does the measuring.
PRINT_PEAK_BYTES = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)"
)


def write_input(folder: Path, copies: int, shape: str) -> None:
    """Write copies of Many with new keys: to one file, or split in order among FILES files."""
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


def measure_peak(*arguments: object) -> float:
    """Run a bulkfit command, and return its peak memory in MB."""
    command = [sys.executable, "-c", PRINT_PEAK_BYTES, BULKFIT, *arguments]
    return int(subprocess.check_output(command)) / 1e6


def time_fit(path: Path, options: list[str]) -> tuple[float, float]:
    """Fit the input in a new home, and return the seconds and the peak memory in MB."""
    home = path.with_name("home")
    started = time.perf_counter()
    megabytes = measure_peak("fit", path, *options, "--home", home)
    seconds = time.perf_counter() - started
    shutil.rmtree(home)
    return seconds, megabytes


def run(folder: Path) -> None:
    """Print how time and memory grow with ten times the rows, for each shape of input."""
    measure.print_heading(
        "Rows", "10 million: s", "MB", "100 million: s", "MB", "Time ratio", "Memory ratio"
    )
    small, large = folder / "10 million", folder / "100 million"
    for name, options in {
        "In order": OPTIONS,
        "One series": OPTIONS[2:],
        "Shuffled": OPTIONS,
        COMBINED: [*OPTIONS, "--combine"],
    }.items():
        if name != "One series":  # which reads the previous files, without --by
            write_input(small, 1, name)
            write_input(large, 10, name)
            subprocess.run("sync", check=True)
        rounds = [(*time_fit(small, options), *time_fit(large, options)) for _ in range(ROUNDS)]
        small_seconds, small_megabytes, large_seconds, large_megabytes = zip(*rounds, strict=True)
        measure.print_row(
            name,
            f"{statistics.median(small_seconds):.1f}",
            f"{statistics.median(small_megabytes):.0f}",
            f"{statistics.median(large_seconds):.1f}",
            f"{statistics.median(large_megabytes):.0f}",
            measure.format_ratio(large_seconds, small_seconds),
            measure.format_ratio(large_megabytes, small_megabytes),
        )
    shutil.rmtree(small)
    shutil.rmtree(large)
