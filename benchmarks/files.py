"""Time whole processes that fit Many from a file into a new database or file, on all cores.

"Many" is the workload of `workloads.many`: 200,000 short series.
"""

import shutil
import sqlite3
import subprocess
import sys
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

import polars as pl

from benchmarks import measure, workloads
from benchmarks.measure import BULKFIT

OPTIONS = ["--by", "key", "--degree", str(workloads.DEGREE)]
DUCKDB = {"DuckDB, numpy": "with_duckdb.py"}
PEERS = {
    "pandas `groupby`, `polyfit`": "with_pandas.py",
    "The same, tuned with `.indices`": "with_pandas_indices.py",
    "polars-ds `lin_reg`": "with_polars_ds.py",
    **DUCKDB,
}
SMALL_FILES, SENSORS = 10_000, 50


def make_contender(source: Path, result: str, script: str | None = None, *flags: str) -> Callable:
    """Return a function that runs a peer's script, or bulkfit with `flags` if there is none.

    Each run gets a new folder, and returns the path of the file `result` in it.
    """

    def run_once() -> Path:
        (runs := source.with_name("runs")).mkdir(exist_ok=True)
        target = Path(mkdtemp(dir=runs), result)
        if script:
            command = [sys.executable, Path(__file__).parent / "peers" / script, source, target]
        elif target.suffix == ".db":
            command = [BULKFIT, "fit", source, *OPTIONS, *flags, "--home", target.parent]
        else:
            command = [BULKFIT, "fit", source, *OPTIONS, *flags, "--no-store", "-o", target]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return target

    return run_once


def read_coefficients(path: Path) -> list:
    """Read the coefficients from any contender's output, in the order of the series."""
    if path.suffix == ".db":
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("SELECT c0, c1, c2, c3 FROM fits ORDER BY series").fetchall()
    fits = pl.read_parquet(path).sort("series")
    return fits["coefficients"].to_list() if "coefficients" in fits else fits.drop("series").rows()


def compare_with_peers(workload: str, source: Path, result: str, peers: dict[str, str]) -> None:
    """Time bulkfit and some peers on one input, check their digits, and print a row a peer."""
    scripts = {"ours": None} | peers
    seconds, results = measure.time_in_turn(
        {name: make_contender(source, result, scripts[name]) for name in scripts}
    )
    coefficients = {name: read_coefficients(path) for name, path in results.items()}
    assert all(len(rows) == workloads.SERIES for rows in coefficients.values())
    count_digits = partial(workloads.worst_digits, workloads.many().exact())
    digits = {name: count_digits(rows) for name, rows in coefficients.items()}
    shutil.rmtree(source.with_name("runs"))
    for peer in peers:
        measure.print_comparison(workload, "ours", peer, seconds, digits)


def compare_dialects(csv: Path) -> None:
    """Compare the time on other CSV dialects with that on the plain file."""
    measure.print_heading("Many to SQLite, with", "MB", "s", "The plain CSV's time over this")
    others = workloads.write_csv_dialects(csv.parent)
    sources = {"plain": csv} | others
    seconds, _ = measure.time_in_turn(
        {name: make_contender(path, "bulkfit.db") for name, path in sources.items()}
    )
    shutil.rmtree(csv.with_name("runs"))
    for name, path in others.items():
        ratio = measure.format_ratio(seconds["plain"], seconds[name])
        measure.print_row(
            name, round(path.stat().st_size / 1e6), measure.format_spread(seconds[name]), ratio
        )
        path.unlink()


def compare_small_files(folder: Path) -> None:
    """Compare fitting many small files with the time that pandas takes just to read them."""
    folder.mkdir()
    rows = workloads.in_order_of_time(SENSORS, 2 * SMALL_FILES)
    for number, part in enumerate(rows.iter_slices(2 * SENSORS)):
        part.write_csv(folder / f"{number:05}.csv")
    seconds, _ = measure.time_in_turn(
        {
            "`fit --combine`": make_contender(folder, "bulkfit.db", None, "--combine"),
            "The same with `--no-store`": make_contender(folder, "fits.parquet", None, "--combine"),
            "pandas": make_contender(folder, "", "reading_with_pandas.py"),
        }
    )
    shutil.rmtree(folder.with_name("runs"))
    peer = seconds.pop("pandas")
    title = f"{SMALL_FILES:,} files of {2 * SENSORS} rows"
    measure.print_heading(title, "s", "Time of `read_csv` and `concat` over this")
    for name, our_seconds in seconds.items():
        measure.print_row(
            name, measure.format_spread(our_seconds), measure.format_ratio(peer, our_seconds)
        )


def run(folder: Path) -> None:
    """Print the tables of all the comparisons on files."""
    csv, parquet = workloads.many_csv(folder), folder / "many.parquet"
    workloads.many().frame().write_parquet(parquet)
    measure.print_comparison_heading()
    compare_with_peers("CSV to SQLite", csv, "bulkfit.db", PEERS)
    compare_with_peers("CSV to Parquet, `--no-store`", csv, "fits.parquet", DUCKDB)
    compare_with_peers("Parquet to Parquet, `--no-store`", parquet, "fits.parquet", DUCKDB)
    compare_dialects(csv)
    compare_small_files(folder / "small")
