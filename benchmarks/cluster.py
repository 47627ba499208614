"""Compare one single-core worker with two on PostgreSQL, and measure the database's share."""

import os
import re
import signal
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import psutil

from benchmarks import measure, workloads
from tests.support.servers import Postgres, Redis, until
from tests.support.site import Site

FILES, SERIES_A_FILE = 40, 10_000
SENSORS, READINGS = 2000, 10_000
FINISHED_TASK_LOG = re.compile(r"(\w+) task \d+, attempt \d+: finished after ([\d.]+) s")


def cpu_seconds(pid: int) -> float:
    """Return the CPU time of a process and all its descendants, living or dead."""
    root = psutil.Process(pid)
    return sum(sum(process.cpu_times()[:4]) for process in [root, *root.children(recursive=True)])


def time_job(site: Site, database_pid: int, data: Path, series: int, count: int) -> Counter:
    """Run a job on `count` workers, each pinned to a core, and return what it took in seconds.

    The keys are "wall" (from accepted to done), "workers" and "database" (CPU time), and each kind
    of step. `database_pid` is the PostgreSQL server's.
    """
    cores, workers = sorted(os.sched_getaffinity(0)), []
    for core in cores[:count]:
        os.sched_setaffinity(0, {core})
        workers.append(site.worker())
    os.sched_setaffinity(0, cores)
    warm_up = site.client.submit(workloads.many(1000).frame(), by="key")
    until(lambda: len(warm_up.wait().status().workers) == count)
    time.sleep(2)

    def read_clocks() -> Counter:
        worker_seconds = sum(cpu_seconds(worker.pid) for worker in workers)
        return Counter(
            wall=time.perf_counter(), workers=worker_seconds, database=cpu_seconds(database_pid)
        )

    job = site.client.submit(data, by="key", degree=workloads.DEGREE)
    before = read_clocks()
    assert job.wait().status().counts == {"ok": series}
    seconds = read_clocks() - before
    for worker in workers:
        worker.send_signal(signal.SIGTERM)
        worker.wait()
    for line in site.log.read_text().splitlines():
        if job.id in line and (step := FINISHED_TASK_LOG.search(line)):
            seconds[step[1]] += float(step[2])
    job.delete()
    return seconds


def compare(title: str, data: Path, series: int, postgres: Postgres, broker: Redis) -> None:
    """Print a table that compares one worker with two on this input."""

    def run_with(count: int) -> Counter:
        site = Site(data.parent, database_url=postgres.new_database(), broker_url=broker.url)
        with closing(site):
            return time_job(site, postgres.process.pid, data, series, count)

    rounds = [(run_with(1), run_with(2)) for _ in range(measure.ROUNDS)]
    one, two = ([seconds["wall"] for seconds in runs] for runs in zip(*rounds, strict=True))
    alone = [one_worker for one_worker, _ in rounds]
    measure.print_heading(title, "Value")
    measure.print_row("One worker, s", measure.format_spread(one))
    measure.print_row("Two workers, s", measure.format_spread(two))
    measure.print_row("Speed-up", measure.format_ratio(one, two))
    for kind in ("scan", "plan", "fit"):
        measure.print_row(
            f"One worker's {kind}s, s", measure.format_spread([seconds[kind] for seconds in alone])
        )
    measure.print_row(
        "PostgreSQL's CPU time, s",
        measure.format_spread([seconds["database"] for seconds in alone]),
    )
    shares = [seconds["database"] / (seconds["database"] + seconds["workers"]) for seconds in alone]
    measure.print_row("Its share of its and the worker's", measure.format_spread(shares))


def run(folder: Path) -> None:
    """Compare on many files, and on one large file."""
    (files := folder / "cluster" / "files").mkdir(parents=True)
    for seed in range(FILES):
        workloads.many(SERIES_A_FILE, seed).frame().write_csv(files / f"{seed}.csv")
    workloads.in_order_of_time(SENSORS, READINGS).write_csv(log := files.with_name("log.csv"))
    with Postgres() as postgres, Redis() as broker:
        title = f"{FILES} files of {SERIES_A_FILE:,} series"
        compare(title, files, FILES * SERIES_A_FILE, postgres, broker)
        title = f"One file of {log.stat().st_size / 1e6:.0f} MB, {SENSORS:,} series"
        compare(title, log, SENSORS, postgres, broker)
