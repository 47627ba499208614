"""One installation of bulkfit, driven as its users drive it."""

import functools
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl

import bulkfit
from bulkfit.executors.ledger_executor import LedgerExecutor
from bulkfit.store.blobs.dataset_store import FILES_FOLDER
from tests.support.servers import until

ROOT = Path(__file__).parents[2]
BULKFIT = str(Path(sys.executable).with_name("bulkfit"))


def sample(series=100, seed=0):
    rng = np.random.default_rng(seed)
    key = np.repeat([f"s{n}" for n in range(series)], rng.integers(2, 60, series))
    x = 2000 + rng.uniform(0, 20, len(key))
    return pl.DataFrame({"k": key, "x": x, "y": np.sin(x) + rng.normal(0, 0.1, len(key))})


class Site:
    def __init__(self, folder, **settings):
        self.folder = folder
        self.home = folder / "home"
        self.settings = {"home": self.home} | {k: v for k, v in settings.items() if v}
        self.environment = {f"BULKFIT_{k.upper()}": str(v) for k, v in self.settings.items()}
        self.processes = []
        self.log = folder / "log"

    @functools.cached_property
    def client(self):
        return bulkfit.Client(**self.settings)

    @property
    def database(self):
        return self.client._services.database

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_text(content if isinstance(content, str) else content.write_csv(), "utf-8")
        return path

    def run(self, *arguments, status=0, environment=None, **options):
        done = subprocess.run(
            [BULKFIT, *map(str, arguments)],
            env=os.environ | self.environment | (environment or {}),
            cwd=self.folder,
            capture_output=True,
            encoding="utf-8",
            timeout=200,
            **options,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    def records(self, *arguments, **options):
        lines = self.run(*arguments, "--format", "jsonl", **options).stdout
        return [json.loads(line) for line in lines.split("\n")[:-1]]

    def start(self, *arguments, environment=None):
        """Start a command in a process group of its own, with its output in the log."""
        with self.log.open("a") as log:
            process = subprocess.Popen(
                [BULKFIT, *map(str, arguments)],
                env=os.environ | self.environment | (environment or {}),
                cwd=self.folder,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.processes.append(process)
        return process

    def worker(self, *arguments, **options):
        return self.start("worker", "--concurrency", 1, *arguments, **options)

    def drain(self, most=10_000):
        """Run the tasks that are due, or some of them, here and one at a time."""
        executor = LedgerExecutor(self.client._services)
        while most and executor.run_next("here") is not None:
            most -= 1

    def logged(self, text):
        return until(lambda: text in self.log.read_text())

    def files(self):
        """The files of the dataset store that hold objects."""
        return sorted(self.home.glob(f"datasets/*/{FILES_FOLDER}/*/*"))

    def stored(self, job, kind):
        """The files that hold the products of one kind of a job's tasks, or its "source"s."""
        table, key = ("sources", "content") if kind == "source" else ("tasks", "product")
        query = (
            f"SELECT objects.file FROM {table} JOIN objects ON objects.key = {key}"
            f" WHERE job_id = '{job.id}' AND objects.file IS NOT NULL"
            + ("" if kind == "source" else f" AND kind = '{kind}'")
        )
        (root,) = self.home.glob("datasets/*")
        with self.database.read() as connection:
            return [root / name for name in connection.exec_driver_sql(query).scalars()]

    def strays(self):
        """The files that no object names."""
        with self.database.read() as connection:
            named = set(connection.exec_driver_sql("SELECT file FROM objects").scalars())
        return [path for path in self.files() if "/".join(path.parts[-3:]) not in named]

    def sabotage(self, lease=2):
        """From now on processes make small chunks, hold short leases and can be trapped."""
        (self.folder / "traps").mkdir()
        self.environment |= {
            "PYTHONPATH": str(Path(__file__).with_name("saboteur")),
            "TRAPS": str(self.folder / "traps"),
            "BULKFIT_LEASE_SECONDS": str(lease),
        }
        return self

    def trap(self, point):
        return Trap(self.folder / "traps" / point)

    def close(self):
        for process in self.processes:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        self.client.close()


class Trap:
    def __init__(self, path):
        self.path = path
        path.touch()

    def caught(self):
        """Wait for a process to be caught, and return its id."""
        note = self.path.with_suffix(".pid")
        return int(until(lambda: note.exists() and note.read_text()))

    def release(self):
        self.path.with_suffix(".held").unlink()
