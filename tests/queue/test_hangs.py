"""A service that hangs blocks neither a worker's other duties nor its shutdown."""

import signal
from contextlib import closing, contextmanager

import boto3
import psutil
import pytest

from tests.support.servers import S3, Postgres, until
from tests.support.site import Site, sample

pytestmark = pytest.mark.slow

DATA = sample(5)
SHORT_TIMEOUTS = {"BULKFIT_LEASE_SECONDS": "1", "BULKFIT_SHUTDOWN_SECONDS": "0.2"}


@contextmanager
def frozen(server):
    """Suspend a server and its children for the length of a block."""
    (root := psutil.Process(server.process.pid)).suspend()
    family = root.children(recursive=True)
    for process in family:
        process.suspend()
    try:
        yield
    finally:
        for process in (*family, root):
            process.resume()


def assert_sigterm_ends(worker):
    """Check that SIGTERM ends a worker cleanly, with all of its processes."""
    family = psutil.Process(worker.pid).children(recursive=True)
    worker.send_signal(signal.SIGTERM)
    assert worker.wait(30) == 0
    until(
        lambda: (
            not [
                process
                for process in family
                if process.is_running() and process.status() != "zombie"
            ]
        ),
        30,
    )


def is_connecting(process):
    """Tell whether a worker has opened a connection. By then it handles signals itself."""
    return psutil.Process(process.pid).net_connections("tcp")


def find_celery(worker):
    """Return a worker's Celery process once that has a pool, or else None."""
    for child in psutil.Process(worker.pid).children():
        if "bulkfit.queue.consumer" in child.cmdline() and child.children():
            return child
    return None


def test_a_worker_can_be_stopped_while_the_database_hangs(tmp_path):
    with Postgres() as server, closing(Site(tmp_path, database_url=server.new_database())) as site:
        running = site.worker(environment=SHORT_TIMEOUTS)
        site.client.submit(DATA).wait(100)
        with frozen(server):
            assert_sigterm_ends(running)
            site.logged("the database does not answer")
            long_timeout_url = site.settings["database_url"] + "?connect_timeout=600"
            starting = site.worker("--database-url", long_timeout_url)
            until(lambda: is_connecting(starting))
            assert_sigterm_ends(starting)
        assert "Traceback" not in site.log.read_text()


def test_a_worker_restarts_celery_and_can_be_stopped_while_the_store_hangs(site):
    with S3() as s3:
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        endpoint = s3.environment["AWS_ENDPOINT_URL"]
        boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys).create_bucket(Bucket="data")
        site.environment |= s3.environment | SHORT_TIMEOUTS | {"BULKFIT_DATA_URL": "s3://data/fits"}
        worker = site.worker()
        site.run("submit", site.write("data.csv", DATA), "--wait")
        with frozen(s3):
            for deaths in (1, 2, 3):  # by the last, a sweep has long been waiting for the store
                until(lambda: find_celery(worker)).kill()
                until(lambda n=deaths: site.log.read_text().count("starting it again") == n, 10)
            assert_sigterm_ends(worker)
        assert "Traceback" not in site.log.read_text()
