"""Time the commands that use the stored fits of Many: exports, predictions and residuals.

"Many" is the workload of `workloads.many`: 200,000 short series.
"""

import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl

from benchmarks import measure, workloads
from benchmarks.files import OPTIONS
from benchmarks.measure import BULKFIT
from benchmarks.memory import PRINT_PEAK_BYTES

ROUNDS = 3
FIT = "`fit`"


class Command(NamedTuple):
    """A command to time, and what it must write."""

    title: str
    arguments: list[str]
    output: str
    min_rows: int


def run(folder: Path) -> None:
    """Print the time and peak memory of each command, beside those of `bulkfit fit`."""
    csv, workspace = workloads.many_csv(folder), folder / "answers"
    workspace.mkdir()
    rows = pl.read_csv(csv)
    rows.select("key", "x").write_csv(workspace / "x.csv")
    rows[::10].select("key", "y").write_csv(workspace / "y.csv")
    series_flags = [word for key in rows["key"].unique().sort()[::50] for word in ("--series", key)]
    counts = {"fits": workloads.SERIES, "rows": len(rows), "tenth": len(rows[::10])}
    del rows

    def bulkfit(*arguments: object) -> float:
        """Run a command, and return its peak memory in MB."""
        command = [sys.executable, "-c", PRINT_PEAK_BYTES, BULKFIT, "--home", "home", *arguments]
        return int(subprocess.check_output(command, cwd=workspace)) / 1e6

    def fit_in_new_home() -> float:
        shutil.rmtree(workspace / "home", ignore_errors=True)
        return bulkfit("fit", csv, *OPTIONS)

    commands = [
        Command("`results` to Parquet", ["results"], "fits.parquet", counts["fits"]),
        Command("`results` to CSV", ["results"], "fits.csv", counts["fits"]),
        Command(
            "`results` of 4,000 named series",
            ["results", *series_flags],
            "named.csv",
            len(series_flags) // 2,
        ),
        Command(
            "`predict --points`, all rows",
            ["predict", "--points", "x.csv"],
            "y.parquet",
            counts["rows"],
        ),
        Command(
            "`invert --points`, a tenth",
            ["invert", "--points", "y.csv"],
            "x.parquet",
            counts["tenth"],
        ),
        Command("`residuals` to Parquet", ["residuals"], "left.parquet", counts["rows"]),
        Command("`residuals` to CSV", ["residuals"], "left.csv", counts["rows"]),
    ]
    contenders = {FIT: fit_in_new_home} | {
        command.title: partial(bulkfit, *command.arguments, "last", "-o", command.output)
        for command in commands
    }
    seconds, peaks = measure.time_in_turn(contenders, ROUNDS)
    for command in commands:
        scan = pl.scan_csv if command.output.endswith(".csv") else pl.scan_parquet
        assert (
            scan(workspace / command.output).select(pl.len()).collect().item() >= command.min_rows
        )
    shutil.rmtree(workspace)

    measure.print_heading("On Many", "s", "Peak MB", "Its time over that of `fit`")
    for name, times in seconds.items():
        share = measure.format_ratio(times, seconds[FIT]) if name != FIT else ""
        measure.print_row(name, f"{statistics.median(times):.3g}", f"{peaks[name]:.0f}", share)
