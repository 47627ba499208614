"""One one-core worker against two, on PostgreSQL, and the database's share of the work."""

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
STEP = re.compile(r"(\w+) task \d+, attempt \d+: finished after ([\d.]+) s")


def cpu_seconds(pid: int) -> float:
    """Of a process and all its descendants, living or dead."""
    root = psutil.Process(pid)
    return sum(sum(it.cpu_times()[:4]) for it in [root, *root.children(recursive=True)])


def work(site: Site, database: int, data: Path, series: int, count: int) -> Counter:
    """Seconds from accepted to done, in each kind of step, and of CPU in workers and database."""
    cores, workers = sorted(os.sched_getaffinity(0)), []
    for core in cores[:count]:
        os.sched_setaffinity(0, {core})
        workers.append(site.worker())
    os.sched_setaffinity(0, cores)
    warm_up = site.client.submit(workloads.many(1000).frame(), by="key")
    until(lambda: len(warm_up.wait().status().workers) == count)
    time.sleep(2)

    def spent() -> Counter:
        own = sum(cpu_seconds(it.pid) for it in workers)
        return Counter(wall=time.perf_counter(), workers=own, database=cpu_seconds(database))

    job = site.client.submit(data, by="key", degree=workloads.DEGREE)
    before = spent()
    assert job.wait().status().counts == {"ok": series}
    seconds = spent() - before
    for worker in workers:
        worker.send_signal(signal.SIGTERM)
        worker.wait()
    for line in site.log.read_text().splitlines():
        if job.id in line and (step := STEP.search(line)):
            seconds[step[1]] += float(step[2])
    job.delete()
    return seconds


def compare(title: str, data: Path, series: int, postgres: Postgres, broker: Redis) -> None:
    def on(count: int) -> Counter:
        site = Site(data.parent, database_url=postgres.new_database(), broker_url=broker.url)
        with closing(site):
            return work(site, postgres.process.pid, data, series, count)

    rounds = [(on(1), on(2)) for _ in range(measure.ROUNDS)]
    one, two = ([it["wall"] for it in runs] for runs in zip(*rounds, strict=True))
    alone = [it for it, _ in rounds]
    measure.heading(title, "Value")
    measure.row("One worker, s", measure.spread(one))
    measure.row("Two workers, s", measure.spread(two))
    measure.row("Speed-up", measure.ratio(one, two))
    for kind in ("scan", "plan", "fit"):
        measure.row(f"One worker's {kind}s, s", measure.spread([it[kind] for it in alone]))
    measure.row("PostgreSQL's CPU time, s", measure.spread([it["database"] for it in alone]))
    shares = [it["database"] / (it["database"] + it["workers"]) for it in alone]
    measure.row("Its share of its and the worker's", measure.spread(shares))


def run(folder: Path) -> None:
    (files := folder / "cluster" / "files").mkdir(parents=True)
    for seed in range(FILES):
        workloads.many(SERIES_A_FILE, seed).frame().write_csv(files / f"{seed}.csv")
    workloads.in_order_of_time(SENSORS, READINGS).write_csv(log := files.with_name("log.csv"))
    with Postgres() as postgres, Redis() as broker:
        title = f"{FILES} files of {SERIES_A_FILE:,} series"
        compare(title, files, FILES * SERIES_A_FILE, postgres, broker)
        title = f"One file of {log.stat().st_size / 1e6:.0f} MB, {SENSORS:,} series"
        compare(title, log, SENSORS, postgres, broker)
