"""Whole processes that take Many from a file to a new database or file, on all cores."""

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
from tests.support.site import BULKFIT

OPTIONS = ["--by", "key", "--degree", str(workloads.DEGREE)]
DUCKDB = {"DuckDB, numpy": "with_duckdb.py"}
PEERS = {
    "pandas `groupby`, `polyfit`": "with_pandas.py",
    "The same, tuned with `.indices`": "with_pandas_indices.py",
    "polars-ds `lin_reg`": "with_polars_ds.py",
    **DUCKDB,
}
SMALL_FILES, SENSORS = 10_000, 50


def contender(source: Path, result: str, script: str | None = None, *more: str) -> Callable:
    """Each run gets a new folder, and returns the `result` in it."""

    def contend() -> Path:
        (runs := source.with_name("runs")).mkdir(exist_ok=True)
        target = Path(mkdtemp(dir=runs), result)
        if script:
            command = [sys.executable, Path(__file__).parent / "peers" / script, source, target]
        elif target.suffix == ".db":
            command = [BULKFIT, "fit", source, *OPTIONS, *more, "--home", target.parent]
        else:
            command = [BULKFIT, "fit", source, *OPTIONS, *more, "--no-store", "-o", target]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return target

    return contend


def coefficients(path: Path) -> list:
    if path.suffix == ".db":
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("SELECT c0, c1, c2, c3 FROM fits ORDER BY series").fetchall()
    fits = pl.read_parquet(path).sort("series")
    return fits["coefficients"].to_list() if "coefficients" in fits else fits.drop("series").rows()


def duels(workload: str, source: Path, result: str, peers: dict[str, str]) -> None:
    scripts = {"ours": None} | peers
    seconds, results = measure.in_turn({k: contender(source, result, scripts[k]) for k in scripts})
    found = {name: coefficients(path) for name, path in results.items()}
    assert all(len(rows) == workloads.SERIES for rows in found.values())
    count = partial(workloads.worst_digits, workloads.many().exact())
    digits = {name: count(rows) for name, rows in found.items()}
    shutil.rmtree(source.with_name("runs"))
    for peer in peers:
        measure.duel(workload, "ours", peer, seconds, digits)


def spellings(csv: Path) -> None:
    measure.heading("Many to SQLite, with", "MB", "s", "The plain CSV's time over this")
    others = workloads.spellings(csv.parent)
    sources = {"plain": csv} | others
    seconds, _ = measure.in_turn({k: contender(it, "bulkfit.db") for k, it in sources.items()})
    shutil.rmtree(csv.with_name("runs"))
    for name, path in others.items():
        ratio = measure.ratio(seconds["plain"], seconds[name])
        measure.row(name, round(path.stat().st_size / 1e6), measure.spread(seconds[name]), ratio)
        path.unlink()


def small_files(folder: Path) -> None:
    folder.mkdir()
    rows = workloads.in_order_of_time(SENSORS, 2 * SMALL_FILES)
    for number, part in enumerate(rows.iter_slices(2 * SENSORS)):
        part.write_csv(folder / f"{number:05}.csv")
    seconds, _ = measure.in_turn(
        {
            "`fit --combine`": contender(folder, "bulkfit.db", None, "--combine"),
            "The same with `--no-store`": contender(folder, "fits.parquet", None, "--combine"),
            "pandas": contender(folder, "", "reading_with_pandas.py"),
        }
    )
    shutil.rmtree(folder.with_name("runs"))
    peer = seconds.pop("pandas")
    title = f"{SMALL_FILES:,} files of {2 * SENSORS} rows"
    measure.heading(title, "s", "Time of `read_csv` and `concat` over this")
    for name, own in seconds.items():
        measure.row(name, measure.spread(own), measure.ratio(peer, own))


def run(folder: Path) -> None:
    csv, parquet = workloads.many_csv(folder), folder / "many.parquet"
    workloads.many().frame().write_parquet(parquet)
    measure.duel_heading()
    duels("CSV to SQLite", csv, "bulkfit.db", PEERS)
    duels("CSV to Parquet, `--no-store`", csv, "fits.parquet", DUCKDB)
    duels("Parquet to Parquet, `--no-store`", parquet, "fits.parquet", DUCKDB)
    spellings(csv)
    small_files(folder / "small")
