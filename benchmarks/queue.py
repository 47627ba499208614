"""Measure the overhead of going through a worker, and the one-time cost of compiling.

"Many" is the workload of `workloads.many`: 200,000 short series.
"""

import os
import subprocess
import sys
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

from benchmarks import measure, workloads
from benchmarks.files import OPTIONS
from tests.support.site import Site

SMALL_FILES = 10_000


def run(folder: Path) -> None:
    """Print the times of jobs that go through a worker, and of compiling each kernel."""
    csv = workloads.many_csv(folder)
    (folder / "queue").mkdir()
    with closing(Site(folder / "queue")) as site:
        site.start("worker")
        contenders = {
            "fit": lambda: site.run("fit", csv, *OPTIONS),
            "submit": lambda: site.run("submit", csv, *OPTIONS, "--wait"),
        }
        seconds, _ = measure.time_in_turn(contenders)
        small, latencies = site.write("small.csv", workloads.many(5).frame().head(100)), []
        for _ in range(10):
            site.run("submit", small, *OPTIONS, "--wait")
            status = site.client.job().status()
            accepted, done = map(datetime.fromisoformat, (status.created_at, status.finished_at))
            latencies.append((done - accepted).total_seconds())
        (files := folder / "queue" / "files").mkdir()
        for key, rows in workloads.many(SMALL_FILES).frame().group_by("key"):
            rows.write_csv(files / f"{key[0]}.csv")
        started = time.perf_counter()
        site.run("submit", files, *OPTIONS, "--wait")
        for_files = time.perf_counter() - started

    measure.print_heading("Measure", "Value")
    measure.print_row("Many by `bulkfit fit`, s", measure.format_spread(seconds["fit"]))
    measure.print_row(
        "Many by `submit --wait`, over that",
        measure.format_ratio(seconds["submit"], seconds["fit"]),
    )
    measure.print_row("A 100-row file, from accepted to done, s", measure.format_spread(latencies))
    measure.print_row(
        f"{SMALL_FILES:,} files of one series each by `submit --wait`, s", f"{for_files:.1f}"
    )
    cold = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    for kernels, option in {
        "`normal`": "solver='normal'",
        "`givens`": "solver='givens'",
        "those of `--robust`, `predict` and `plot`": "robust='huber'",
    }.items():
        started = time.perf_counter()
        code = f"import bulkfit; bulkfit.fit(range(4), [0, 1, 0, 5], {option})"
        subprocess.run([sys.executable, "-c", code], env=cold, check=True)
        measure.print_row(f"Compiling {kernels}, s", f"{time.perf_counter() - started:.1f}")
