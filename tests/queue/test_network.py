"""Two workers on hosts of their own, which share only a network."""

import re
import signal
from contextlib import ExitStack, closing

import boto3
import pytest

from tests.support.network import Network
from tests.support.servers import S3, Postgres, Redis, until
from tests.support.site import Site, sample

DATA = sample()


@pytest.fixture
def network():
    """Run the test on the hub of a private network.

    Some CI machines do not allow namespaces, so this skips in CI too.
    """
    with closing(Network()) as network:
        if refusal := network.open():
            pytest.skip(refusal)
        with network.inside("hub"):
            yield network


@pytest.fixture
def hub(network, tmp_path, monkeypatch):
    """Yield a site whose database, broker and store listen on the bridge."""
    postgres, redis, s3 = servers = Postgres(), Redis(), S3()
    with ExitStack() as stack:
        for server in servers:
            server.host = network.HUB
            stack.enter_context(server)
        for name, value in (s3.environment | {"no_proxy": network.HUB}).items():
            monkeypatch.setenv(name, value)
        boto3.Session().client("s3").create_bucket(Bucket="data")
        site = Site(tmp_path, database_url=postgres.new_database(), broker_url=redis.url)
        site.environment["BULKFIT_DATA_URL"] = "s3://data/fits"
        yield stack.enter_context(closing(site.sabotage(lease=4)))


@pytest.mark.slow
def test_a_host_is_cut_off_in_mid_task_and_comes_back(network, hub):
    def start_worker(host):
        network.add(host)
        with network.inside(host):
            return hub.worker("--home", hub.folder / host)

    def submit():
        return hub.run("submit", path, "--by", "k", "--degree", 3).stdout.strip()

    def wait_for_fits(job):
        hub.run("status", job, "--wait")
        return hub.records("results", job)

    path, trap = hub.write("data.csv", DATA), hub.trap("finish_fit")
    first, cut_off_worker = submit(), start_worker("a")
    trap.caught()
    network.cut_off("a")
    trap.release()  # it now tries to commit, and its packets are dropped
    other = start_worker("b")
    before_reconnecting = wait_for_fits(first)
    assert f"job {first}: took back a task" in hub.log.read_text()
    until(lambda: "bulkfit_workers 1\n" in hub.run("metrics").stdout)

    network.reconnect("a")
    # Its result is dropped or, if it was cut off for longer than a lease, it has given up by now.
    until(lambda: re.search("attempt 1: (dropped|cannot use the database)", hub.log.read_text()))
    other.send_signal(signal.SIGTERM)
    assert other.wait(60) == 0
    second = submit()
    with closing(Site(hub.folder)) as calm:
        expected = calm.records("fit", path, "--by", "k", "--degree", 3)
    assert wait_for_fits(second) == wait_for_fits(first) == before_reconnecting == expected
    assert cut_off_worker.poll() is None and "Traceback" not in hub.log.read_text()
