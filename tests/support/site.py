"""One installation of bulkfit, driven as its users drive it."""

import functools
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import bulkfit
from bulkfit.executors.ledger_executor import LedgerExecutor
from bulkfit.store.blobs.dataset_store import FILES_FOLDER
from tests.support.servers import until

ROOT = Path(__file__).parents[2]
BULKFIT = str(Path(sys.executable).with_name("bulkfit"))


def sample(series=100, seed=0):
    """Return a table of noisy sine waves: a key `k`, and 2 to 59 points `x`, `y` for each."""
    rng = np.random.default_rng(seed)
    key = np.repeat([f"s{n}" for n in range(series)], rng.integers(2, 60, series))
    x = 2000 + rng.uniform(0, 20, len(key))
    return pl.DataFrame({"k": key, "x": x, "y": np.sin(x) + rng.normal(0, 0.1, len(key))})


class Site:
    """An installation in a folder, with its settings, a client and the processes it started."""

    def __init__(self, folder, **settings):
        self.folder = folder
        self.home = folder / "home"
        self.settings = {"home": self.home} | {
            name: value for name, value in settings.items() if value
        }
        self.environment = {
            f"BULKFIT_{name.upper()}": str(value) for name, value in self.settings.items()
        }
        self.processes = []
        self.log = folder / "log"

    @functools.cached_property
    def client(self):
        """A client in this process."""
        return bulkfit.Client(**self.settings)

    @property
    def database(self):
        """The client's database."""
        return self.client._services.database

    def write(self, name, content):
        """Write text, or a frame as CSV, to a file in the folder. Return its path."""
        path = self.folder / name
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_text(content if isinstance(content, str) else content.write_csv(), "utf-8")
        return path

    def run(self, *arguments, status=0, environment=None, **options):
        """Run a command to its end. Check its exit status, and that it shows no traceback."""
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
        """Run a command, and return the rows of its output as dicts."""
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
        """Start a worker that runs one task at a time."""
        return self.start("worker", "--concurrency", 1, *arguments, **options)

    def drain(self, limit=10_000):
        """Run the tasks that are due, up to a limit, one at a time in this process."""
        executor = LedgerExecutor(self.client._services)
        while limit and executor.run_next("here") is not None:
            limit -= 1

    def logged(self, text):
        """Wait until the log contains a text."""
        return until(lambda: text in self.log.read_text())

    def files(self):
        """List the files of the dataset store that hold objects."""
        return sorted(self.home.glob(f"datasets/*/{FILES_FOLDER}/*/*"))

    def stored(self, job, kind):
        """List the files that hold a job's artifacts of one kind, or its inputs for "source"."""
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
        """List the files that no object names."""
        with self.database.read() as connection:
            named = set(connection.exec_driver_sql("SELECT file FROM objects").scalars())
        return [path for path in self.files() if "/".join(path.parts[-3:]) not in named]

    def sabotage(self, lease=2):
        """Make the processes started from now on use small chunks, short leases and traps."""
        (self.folder / "traps").mkdir()
        folders = [str(Path(__file__).with_name("saboteur")), os.environ.get("PYTHONPATH")]
        self.environment |= {
            "PYTHONPATH": os.pathsep.join(filter(None, folders)),
            "TRAPS": str(self.folder / "traps"),
            "BULKFIT_LEASE_SECONDS": str(lease),
        }
        return self

    def trap(self, point):
        """Arm a trap at one of the points that `saboteur/sitecustomize.py` names."""
        return Trap(self.folder / "traps" / point)

    def close(self):
        """Kill the processes that are still running, and close the client."""
        for process in self.processes:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        self.client.close()


class Victim(NamedTuple):
    """A process that a trap holds, and the attempt that it is running."""

    pid: int
    job_id: str
    task_id: int
    attempt: int


class Trap:
    """Holds the first process that reaches a point, until it is released."""

    def __init__(self, path):
        self.path = path
        path.with_suffix(".caught").unlink(missing_ok=True)
        path.touch()

    def victim(self):
        """Return the Victim, or None if no process has been caught yet."""
        report = self.path.with_suffix(".caught")
        if not (report.exists() and (text := report.read_text())):
            return None
        pid, job_id, task_id, attempt = text.split()
        return Victim(int(pid), job_id, int(task_id), int(attempt))

    def caught(self):
        """Wait for a process to be caught, and return its id."""
        return until(self.victim).pid

    def release(self):
        """Let the process that was caught go on, unless it has been released already."""
        self.path.with_suffix(f".{self.caught()}").unlink(missing_ok=True)
