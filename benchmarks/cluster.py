"""One one-core worker against two, on PostgreSQL, and the database's share of the work."""

import os
import signal
import time
from contextlib import closing
from pathlib import Path

import psutil

from benchmarks import measure, workloads
from tests.support.servers import Postgres, Redis, until
from tests.support.site import Site

FILES, SERIES_A_FILE = 40, 10_000


def cpu_seconds(pid: int) -> float:
    """Of a process and all its descendants, living or dead."""
    root = psutil.Process(pid)
    return sum(sum(it.cpu_times()[:4]) for it in [root, *root.children(recursive=True)])


def run(folder: Path) -> None:
    (files := folder / "cluster" / "files").mkdir(parents=True)
    for seed in range(FILES):
        workloads.many(SERIES_A_FILE, seed).frame().write_csv(files / f"{seed}.csv")
    cores = sorted(os.sched_getaffinity(0))
    with Postgres() as postgres, Redis() as broker:

        def work(count: int) -> tuple[float, float, float]:
            """Seconds from accepted to done, and CPU seconds of the workers and the database."""
            site = Site(files.parent, database_url=postgres.new_database(), broker_url=broker.url)
            with closing(site):
                workers = []
                for core in cores[:count]:
                    os.sched_setaffinity(0, {core})
                    workers.append(site.worker())
                os.sched_setaffinity(0, cores)
                warm_up = site.client.submit(files / "0.csv", by="key")
                until(lambda: len(warm_up.wait().status().workers) == count)
                time.sleep(2)

                def spent() -> tuple[float, float]:
                    own = sum(cpu_seconds(it.pid) for it in workers)
                    return own, cpu_seconds(postgres.process.pid)

                job = site.client.submit(files, by="key", degree=workloads.DEGREE)
                started, before = time.perf_counter(), spent()
                assert job.wait().status().counts == {"ok": FILES * SERIES_A_FILE}
                seconds, after = time.perf_counter() - started, spent()
                for worker in workers:
                    worker.send_signal(signal.SIGTERM)
                    worker.wait()
                job.delete()
                return seconds, after[0] - before[0], after[1] - before[1]

        rounds = [(*work(1), *work(2)) for _ in range(measure.ROUNDS)]
    one, workers, database, two, *_ = zip(*rounds, strict=True)
    measure.heading(f"{FILES} files of {SERIES_A_FILE:,} series", "Value")
    measure.row("One worker, s", measure.spread(one))
    measure.row("Two workers, s", measure.spread(two))
    measure.row("Speed-up", measure.ratio(one, two))
    measure.row(
        "PostgreSQL's share of the CPU time",
        measure.ratio(database, list(map(sum, zip(workers, database, strict=True)))),
    )
    measure.row("Workers' CPU time over PostgreSQL's", measure.ratio(workers, database))
