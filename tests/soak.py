"""Take many jobs through random faults, and check that none is lost or doubled. Run `make soak`."""

import argparse
import logging
import os
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import psutil
import redis

import bulkfit
from tests.support.servers import Postgres, Redis, until
from tests.support.site import Site, sample

LEASE = 2
DATASETS = 20


class Saboteur:
    """Each public method is one kind of fault."""

    def __init__(self, site, postgres, broker, rng):
        self._site, self._postgres, self._broker, self._rng = site, postgres, broker, rng
        self._workers = [site.worker() for _ in range(3)]

    def _replace_worker(self, number):
        worker = self._workers.pop(self._rng.randrange(len(self._workers)))
        os.killpg(worker.pid, number)
        worker.wait(60)
        self._workers.append(self._site.worker())

    def _freeze(self, send):
        send(signal.SIGSTOP)
        time.sleep(self._rng.uniform(0.2, 1.5 * LEASE))
        send(signal.SIGCONT)

    def kill_pool_child(self):
        worker = psutil.Process(self._rng.choice(self._workers).pid)
        with suppress(psutil.NoSuchProcess):
            pool = until(lambda: [it for celery in worker.children() for it in celery.children()])
            pool[0].kill()

    def kill_worker(self):
        self._replace_worker(signal.SIGKILL)

    def terminate_worker(self):
        self._replace_worker(signal.SIGTERM)

    def freeze_worker(self):
        worker = self._rng.choice(self._workers)
        self._freeze(lambda number: os.killpg(worker.pid, number))

    def kill_redis(self):
        self._broker.stop()
        self._broker.start()

    def flush_redis(self):
        with suppress(redis.RedisError):
            self._broker.client().flushall()

    def freeze_redis(self):
        self._freeze(self._broker.process.send_signal)

    def restart_postgres(self):
        self._postgres.stop()
        self._postgres.start()
        # A worker that was starting just then refuses to, as it should. Its host restarts it.
        time.sleep(1)
        self._workers = [it if it.poll() is None else self._site.worker() for it in self._workers]


def submit(site, number):
    """As a careful producer does: with a key, and again until it has an answer."""
    while True:
        with suppress(bulkfit.StoreError):
            return site.client.submit(dataset(number), key=str(number), by="k", degree=3)
        time.sleep(0.2)


def dataset(number):
    return sample(30 + 5 * (number % DATASETS), seed=number % DATASETS)


def soak(site, saboteur, rng, jobs, least_faults):
    accepted, faults = [], Counter()

    def produce():
        for number in range(jobs):
            # Spread over the faults, so that every one of them meets work in flight.
            until(lambda number=number: faults.total() + 1 > number * least_faults // jobs, 300)
            accepted.append(submit(site, number))

    producer = threading.Thread(target=produce, daemon=True)
    producer.start()
    kinds = [name for name in vars(Saboteur) if not name.startswith("_")]
    while producer.is_alive() or faults.total() < least_faults:
        time.sleep(rng.uniform(0.5, 2.5))
        getattr(saboteur, kind := rng.choice(kinds))()
        faults[kind] += 1

    with closing(Site(site.folder / "calm")) as calm:
        wanted = [calm.client.fit(dataset(n), by="k", degree=3).results() for n in range(DATASETS)]
    retried = 0
    for number, job in enumerate(accepted):
        status = job.wait(600).status()
        if status.state == "failed":  # three faults struck one task: allowed, if it is recorded
            assert status.failures and job.retry()
            retried += 1
        assert job.wait(600).results().write_ndjson() == wanted[number % DATASETS].write_ndjson()
    assert len(accepted) == len(site.client.jobs()) == jobs
    rescues = site.log.read_text().count("took back a task")
    print(f"{jobs} jobs, {faults.total()} faults: {dict(faults)}")
    print(f"None lost or doubled. {rescues} tasks were rescued, and {retried} jobs needed `retry`.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("--seed", 1), ("--jobs", 1000), ("--faults", 100)):
        parser.add_argument(name, type=int, default=default)
    options = parser.parse_args()
    logging.getLogger("bulkfit").setLevel(logging.ERROR)
    rng = random.Random(options.seed)
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres, Redis() as broker:
        site = Site(Path(folder), database_url=postgres.new_database(), broker_url=broker.url)
        with closing(site.sabotage(LEASE)):
            try:
                soak(site, Saboteur(site, postgres, broker, rng), rng, options.jobs, options.faults)
            except BaseException:
                print(*site.log.read_text().splitlines()[-60:], sep="\n")
                raise


if __name__ == "__main__":
    main()
