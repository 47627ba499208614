"""Whole processes that use the stored fits of Many: exports, predictions and residuals."""

import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import polars as pl

from benchmarks import measure, workloads
from benchmarks.files import OPTIONS
from benchmarks.memory import PEAK
from tests.support.site import BULKFIT

ROUNDS = 3
FIT = "`fit`"


def run(folder: Path) -> None:
    csv, place = workloads.many_csv(folder), folder / "answers"
    place.mkdir()
    rows = pl.read_csv(csv)
    rows.select("key", "x").write_csv(place / "x.csv")
    rows[::10].select("key", "y").write_csv(place / "y.csv")
    names = [word for key in rows["key"].unique().sort()[::50] for word in ("--series", key)]
    counts = {"fits": workloads.SERIES, "rows": len(rows), "tenth": len(rows[::10])}
    del rows

    def bulkfit(*arguments: object) -> float:
        command = [sys.executable, "-c", PEAK, BULKFIT, "--home", "home", *arguments]
        return int(subprocess.check_output(command, cwd=place)) / 1e6

    def fit_anew() -> float:
        shutil.rmtree(place / "home", ignore_errors=True)
        return bulkfit("fit", csv, *OPTIONS)

    # What each command is called, its arguments, its output, and the least number of rows in that.
    commands = [
        ("`results` to Parquet", ["results"], "fits.parquet", counts["fits"]),
        ("`results` to CSV", ["results"], "fits.csv", counts["fits"]),
        ("`results` of 4,000 named series", ["results", *names], "named.csv", len(names) // 2),
        (
            "`predict --points`, all rows",
            ["predict", "--points", "x.csv"],
            "y.parquet",
            counts["rows"],
        ),
        (
            "`invert --points`, a tenth",
            ["invert", "--points", "y.csv"],
            "x.parquet",
            counts["tenth"],
        ),
        ("`residuals` to Parquet", ["residuals"], "left.parquet", counts["rows"]),
        ("`residuals` to CSV", ["residuals"], "left.csv", counts["rows"]),
    ]
    contenders = {FIT: fit_anew} | {
        name: partial(bulkfit, *words, "last", "-o", output) for name, words, output, _ in commands
    }
    seconds, peaks = measure.in_turn(contenders, ROUNDS)
    for _, _, output, least in commands:
        scan = pl.scan_csv if output.endswith(".csv") else pl.scan_parquet
        assert scan(place / output).select(pl.len()).collect().item() >= least
    shutil.rmtree(place)

    measure.heading("On Many", "s", "Peak MB", "Its time over that of `fit`")
    for name, times in seconds.items():
        share = measure.ratio(times, seconds[FIT]) if name != FIT else ""
        measure.row(name, f"{statistics.median(times):.3g}", f"{peaks[name]:.0f}", share)
