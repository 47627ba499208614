"""Whole processes that take the CSV of Many to a new SQLite database, on all cores."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks import measure, workloads
from tests.support.site import BULKFIT

OPTIONS = ["--by", "key", "--degree", str(workloads.DEGREE)]
PEERS = {
    "pandas `groupby`, `polyfit`": "with_pandas.py",
    "The same, tuned with `.indices`": "with_pandas_indices.py",
    "polars-ds `lin_reg`": "with_polars_ds.py",
    "DuckDB, numpy": "with_duckdb.py",
}


def run(folder: Path) -> None:
    csv, places = workloads.many_csv(folder), iter(range(1000))

    def contend(script: str | None) -> Path:
        (home := folder / "runs" / str(next(places))).mkdir(parents=True)
        database = home / "bulkfit.db"
        if script:
            command = [sys.executable, Path(__file__).parent / "peers" / script, csv, database]
        else:
            command = [BULKFIT, "fit", csv, *OPTIONS, "--home", home]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return database

    contenders = {
        name: partial(contend, script) for name, script in ({"ours": None} | PEERS).items()
    }
    seconds, databases = measure.in_turn(contenders)
    exact, digits = workloads.many().exact(), {}
    for name, path in databases.items():
        with closing(sqlite3.connect(path)) as connection:
            rows = connection.execute("SELECT c0, c1, c2, c3 FROM fits ORDER BY series").fetchall()
        assert len(rows) == workloads.SERIES
        digits[name] = workloads.worst_digits(exact, rows)
    shutil.rmtree(folder / "runs")
    measure.duel_heading()
    for peer in PEERS:
        measure.duel(
            f"Many, {csv.stat().st_size / 1e6:.0f} MB CSV to SQLite", "ours", peer, seconds, digits
        )
