"""A service that neither answers nor fails holds up no other duty of a worker, nor its end."""

import signal
from contextlib import closing, contextmanager

import boto3
import psutil
import pytest

from tests.support.servers import S3, Postgres, until
from tests.support.site import Site, sample

pytestmark = pytest.mark.slow

DATA = sample(5)
BRISK = {"BULKFIT_LEASE_SECONDS": "1", "BULKFIT_SHUTDOWN_SECONDS": "0.2"}


@contextmanager
def frozen(server):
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
    family = psutil.Process(worker.pid).children(recursive=True)
    worker.send_signal(signal.SIGTERM)
    assert worker.wait(30) == 0
    until(lambda: not [it for it in family if it.is_running() and it.status() != "zombie"], 30)


def is_connecting(process):
    """By then its own handler of signals is in place."""
    return psutil.Process(process.pid).net_connections("tcp")


def celery_of(worker):
    """Once it has a pool."""
    for child in psutil.Process(worker.pid).children():
        if "bulkfit.queue.consumer" in child.cmdline() and child.children():
            return child
    return None


def test_the_database_hangs(tmp_path):
    with Postgres() as server, closing(Site(tmp_path, database_url=server.new_database())) as site:
        running = site.worker(environment=BRISK)
        site.client.submit(DATA).wait(100)
        with frozen(server):
            assert_sigterm_ends(running)
            site.logged("the database does not answer")
            patient = site.settings["database_url"] + "?connect_timeout=600"
            starting = site.worker("--database-url", patient)
            until(lambda: is_connecting(starting))
            assert_sigterm_ends(starting)
        assert "Traceback" not in site.log.read_text()


def test_the_store_hangs(site):
    with S3() as s3:
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        endpoint = s3.environment["AWS_ENDPOINT_URL"]
        boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys).create_bucket(Bucket="data")
        site.environment |= s3.environment | BRISK | {"BULKFIT_DATA_URL": "s3://data/fits"}
        worker = site.worker()
        site.run("submit", site.write("data.csv", DATA), "--wait")
        with frozen(s3):
            for deaths in (1, 2, 3):  # by the last, a sweep has long been waiting for the store
                until(lambda: celery_of(worker)).kill()
                until(lambda n=deaths: site.log.read_text().count("starting it again") == n, 10)
            assert_sigterm_ends(worker)
        assert "Traceback" not in site.log.read_text()
