"""An upgrade loses no job, whichever release the processes around it belong to."""

import os
import signal
import subprocess
import sys

import psycopg
import pytest

from bulkfit import StoreError
from bulkfit.store.db import schema
from tests.support import releases
from tests.support.servers import until
from tests.support.site import sample

DATA = sample(5)
LEASE_SECONDS = 2

each_release = pytest.mark.parametrize("release", [releases.FIRST, releases.SECOND])


class OldRelease:
    """Runs the commands of an earlier release on a site."""

    def __init__(self, site, release):
        self.site = site
        self.variables = releases.environment_of(release)
        self.variables |= {"BULKFIT_LEASE_SECONDS": str(LEASE_SECONDS)}

    def run(self, *arguments):
        command = [sys.executable, "-m", "bulkfit", *map(str, arguments)]
        environment = os.environ | self.site.environment | self.variables
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    def start_worker(self):
        worker = self.site.worker(environment=self.variables)
        self.site.logged("started, with a concurrency")
        return worker


def freeze_outside_transactions(site, worker):
    """Stop a worker's processes. If one was caught holding locks, let them go on and say False."""
    os.killpg(worker.pid, signal.SIGSTOP)
    busy = "SELECT 1 FROM pg_stat_activity WHERE application_name = 'bulkfit' AND state <> 'idle'"
    with psycopg.connect(site.settings["database_url"]) as connection:
        if connection.execute(f"{busy} AND datname = current_database()").fetchone():
            os.killpg(worker.pid, signal.SIGCONT)
            return False
    return True


def open_once_allowed(site):
    """Open the database with today's code as soon as the old heartbeats have run out."""

    def is_open():
        try:
            return site.client.jobs() is not None
        except StoreError as error:
            assert "an older bulkfit is still using it" in str(error)
            return False

    until(is_open)


@pytest.mark.slow
@each_release
def test_the_database_is_not_migrated_under_an_old_worker(any_site, release):
    old, path = OldRelease(any_site, release), any_site.write("data.csv", DATA)
    old.variables["BULKFIT_LEASE_SECONDS"] = "60"
    worker = old.start_worker()
    refusal = any_site.run("submit", path, "--by", "k", status=1).stderr
    assert f"process {worker.pid} on" in refusal and "SIGTERM" in refusal
    assert old.run("jobs").returncode == 0, "the old release can still use it"

    worker.terminate()
    assert worker.wait(60) == 0
    assert old.run("submit", path, "--by", "k", "--name", "old").returncode == 0
    new = any_site.client.submit(path, by="k")
    any_site.drain()
    assert any_site.client.job("old").results().equals(new.results())
    assert new.status().series_done == 5

    for arguments in (["jobs"], ["submit", path], ["worker", "--burst"]):
        done = old.run(*arguments)
        assert done.returncode == 1 and "from a newer bulkfit" in done.stderr, done.stderr
        assert "Traceback" not in done.stderr


@pytest.mark.slow
@each_release
def test_an_old_worker_that_sleeps_through_the_upgrade_harms_nothing(cluster, release):
    old = OldRelease(cluster, release)
    worker = old.start_worker()
    assert old.run("submit", cluster.write("old.csv", DATA.head(9)), "--wait").returncode == 0
    until(lambda: freeze_outside_transactions(cluster, worker))
    open_once_allowed(cluster)
    job = cluster.client.submit(DATA, by="k")
    files = cluster.files()
    # Both releases remove this when they sweep, which shows that they have.
    bait = cluster.write("home/scratch/bait/lock", "")
    os.utime(bait, (0, 0))
    os.killpg(worker.pid, signal.SIGCONT)
    cluster.logged("this_bulkfit_is_too_old_upgrade_it")
    until(lambda: not bait.exists())

    assert files and cluster.files() == files
    assert job.status().state == "queued"
    cluster.drain()
    assert job.status().series_done == 5


def test_a_claim_in_the_manner_of_the_earlier_releases_fails(any_site):
    any_site.client.submit(DATA)
    claim = "UPDATE tasks SET state = 'running', attempt = attempt + 1 WHERE state = 'queued'"
    with pytest.raises(StoreError, match="too_old"), any_site.database.write() as connection:
        connection.exec_driver_sql(claim)


def set_revision(site, revision):
    with site.database._backend.write(urgent=False) as connection:
        connection.exec_driver_sql(f"UPDATE alembic_version SET version_num = '{revision}'")


def test_an_open_client_writes_and_removes_nothing_under_a_newer_schema(any_site):
    client = any_site.client
    job, files = client.fit(DATA, by="k"), any_site.files()
    with any_site.database.write() as connection:  # as a newer release might leave it
        connection.execute(schema.gc_queue.insert().values(kind="new", name="bulkfit-store"))
    set_revision(any_site, "9999")
    for action in (lambda: client.submit(DATA.head(9)), job.delete, client._services.sweep):
        with pytest.raises(StoreError, match="from a newer bulkfit"):
            action()
    assert any_site.files() == files and list(any_site.home.glob("datasets/*/bulkfit-store"))


def test_a_running_worker_stops_when_the_schema_is_newer(site):
    site.client.jobs()
    worker = site.worker()
    site.logged("started, with a concurrency")
    set_revision(site, "9999")
    assert worker.wait(60) == 1
    last_line = site.log.read_text().splitlines()[-1]
    assert "schema 9999, from a newer bulkfit" in last_line and "upgrade bulkfit" in last_line


def test_a_worker_leaves_what_it_does_not_understand_for_a_newer_one(site):
    novelties = {
        "sort": (schema.tasks.c.kind, lambda kind: "sort"),
        "sample": (schema.tasks.c.params, lambda params: params | {"sample": 0.5}),
        "lunar": (schema.jobs.c.options, lambda options: options | {"lunar": True}),
    }
    jobs, undo = {}, []
    for word, (column, change) in novelties.items():
        job = jobs[word] = site.client.submit(DATA, by="k")
        table = column.table
        its_scan = (schema.tasks.c.job_id == job.id) & (schema.tasks.c.stage == 0)
        row = schema.jobs.c.id == job.id if table is schema.jobs else its_scan
        with site.database.write() as connection:
            before = connection.scalar(table.select().with_only_columns(column).where(row))
            connection.execute(table.update().where(row).values({column: change(before)}))
        undo.append(table.update().where(row).values({column: before}))
    ordinary = site.client.submit(DATA, by="k")

    log = site.run("worker", "--burst", "--concurrency", 1).stderr
    assert ordinary.status().state == "succeeded"
    assert log.count("left for a newer bulkfit") == len(jobs), "it tries each only once"
    for word, job in jobs.items():
        status = job.status()
        assert not status.finished and not status.failures and not status.series
        assert word in status.notes[0] and "upgrade the workers" in status.notes[0]

    with site.database.write() as connection:  # so that another worker understands them
        for statement in (*undo, schema.tasks.update().values(not_before=0)):
            connection.execute(statement)
    site.drain()
    assert all(job.results().equals(ordinary.results()) for job in jobs.values())
