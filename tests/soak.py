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
from unittest import mock

import boto3
import psutil
import redis

import bulkfit
from bulkfit.steps import file_groups
from tests.support.gateway import Gateway
from tests.support.servers import S3, Postgres, Redis, until
from tests.support.site import Site, sample

LEASE = 2
SPLIT_BYTES = 30_000


class Saboteur:
    """Each public method is one kind of fault."""

    def __init__(self, site, postgres, broker, gateway, rng):
        self._site, self._postgres, self._broker, self._rng = site, postgres, broker, rng
        self._gateway = gateway
        self._workers = [site.worker() for _ in range(3)]

    def _revive(self):
        """A worker that starts in an outage refuses to, as it should. Its host restarts it."""
        self._workers = [it if it.poll() is None else self._site.worker() for it in self._workers]

    def _spoil_store(self, fault):
        self._gateway.fault = fault
        time.sleep(self._rng.uniform(0.2, 2 * LEASE))
        self._gateway.fault = lambda *_: None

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

    def take_store_down(self):
        self._spoil_store(lambda *_: "down")

    def break_downloads(self):
        self._spoil_store(lambda method, _: "cut" if method == "GET" else None)


def dataset(folder, number):
    """In turn: a frame, a file in splits, the same shuffled, and files to be combined."""
    kind, options = number % 4, {"by": "k", "degree": 3}
    rows = sample(80 if kind else 30, seed=number)
    if kind == 0:
        return rows, options
    rows = rows if kind == 1 else rows.sample(fraction=1, shuffle=True, seed=number)
    (place := folder / "inputs" / str(number)).mkdir(parents=True, exist_ok=True)
    for index, part in enumerate(rows.iter_slices(200 if kind == 3 else len(rows))):
        part.write_csv(place / f"{index:02}.csv")
    return place, options | {"combine": kind == 3}


def patiently(call):
    """As a careful producer does: again until it has an answer."""
    while True:
        with suppress(bulkfit.StoreError):
            return call()
        time.sleep(0.2)


def submit(site, number):
    """Every third job has a twin, which shares its files and runs and is deleted under it."""
    data, options = dataset(site.folder, number)
    twin = None
    if number % 3 == 0:
        twin = patiently(lambda: site.client.submit(data, key=f"twin {number}", **options))
    job = patiently(lambda: site.client.submit(data, key=str(number), **options))
    if twin:
        with suppress(bulkfit.NotFoundError):  # an earlier try may have got that far
            patiently(twin.delete)
    return job


def soak(site, saboteur, rng, jobs, least_faults):
    accepted, faults = [], Counter()

    def produce():
        for number in range(jobs):
            # Spread over the faults, so that every one of them meets work in flight.
            until(lambda number=number: faults.total() + 1 > number * least_faults // jobs, 300)
            accepted.append(submit(site, number))

    producer = threading.Thread(target=produce, daemon=True)
    with mock.patch.multiple(file_groups, SPLIT_BYTES=SPLIT_BYTES, PACK_BYTES=SPLIT_BYTES):
        producer.start()
        kinds = [name for name in vars(Saboteur) if not name.startswith("_")]
        while producer.is_alive() or faults.total() < least_faults:
            time.sleep(rng.uniform(0.5, 2.5))
            getattr(saboteur, kind := rng.choice(kinds))()
            saboteur._revive()
            faults[kind] += 1
    time.sleep(5 * LEASE)
    saboteur._revive()

    retried = 0
    for number, job in enumerate(accepted):
        status = job.wait(3600).status()
        if status.state == "failed":  # three faults struck one task: allowed, if it is recorded
            assert status.failures and job.retry()
            retried += 1
        data, options = dataset(site.folder, number)
        calm = bulkfit.fit_table(data, **options).results()
        assert job.wait(600).results().write_ndjson() == calm.write_ndjson(), number
    assert len(accepted) == len(site.client.jobs()) == jobs
    with site.database.read() as connection:
        tasks = dict(
            connection.exec_driver_sql("SELECT kind, count(*) FROM tasks GROUP BY 1").all()
        )
    rescues = site.log.read_text().count("took back a task")
    print(f"{jobs} jobs, {tasks}, {faults.total()} faults: {dict(faults)}")
    print(f"None lost or doubled. {rescues} tasks were rescued, and {retried} jobs needed `retry`.")
    for job in accepted:
        job.delete()


def check_nothing_is_left(site, bucket):
    def left():
        site.client._services.sweep()
        return [it.key for it in bucket.objects.all() if "/objects/" in it.key]

    with site.database.write() as connection:  # rather than wait for the second look
        connection.exec_driver_sql("UPDATE litter SET not_before = 0")
    until(lambda: not left())
    print("With the jobs deleted, no file is left in the store.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("--seed", 1), ("--jobs", 400), ("--faults", 1000)):
        parser.add_argument(name, type=int, default=default)
    options = parser.parse_args()
    logging.getLogger("bulkfit").setLevel(logging.ERROR)
    rng = random.Random(options.seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        Postgres() as postgres,
        Redis() as broker,
        S3() as s3,
        Gateway(s3) as gateway,
    ):
        os.environ |= gateway.environment
        bucket = boto3.resource("s3").create_bucket(Bucket="soak")
        services = {"database_url": postgres.new_database(), "broker_url": broker.url}
        with closing(Site(Path(folder), data_url="s3://soak", **services).sabotage(LEASE)) as site:
            try:
                saboteur = Saboteur(site, postgres, broker, gateway, rng)
                soak(site, saboteur, rng, options.jobs, options.faults)
                check_nothing_is_left(site, bucket)
            except BaseException:
                print(*site.log.read_text().splitlines()[-60:], sep="\n")
                raise


if __name__ == "__main__":
    main()
