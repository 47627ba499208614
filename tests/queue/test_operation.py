"""Workers, clusters and waiting for jobs, in ordinary operation."""

import os
import shutil
import signal
import subprocess
from contextlib import closing

import boto3
import pytest

from tests.support.servers import PASSWORD, S3, Server, free_port, needs, until
from tests.support.site import Site, sample

DATA = sample()


def test_a_job_waits_for_a_worker_and_gives_the_fits_of_fit(tmp_path):
    folder = tmp_path / ("a long, odd name: é [1] %d #? " * 3)
    folder.mkdir()
    with closing(Site(folder)) as site:
        path = site.write("data.csv", DATA)
        waiter = site.start("submit", path, "--by", "k", "--degree", 3, "--wait")
        site.logged("bulkfit: no worker is alive")
        waiter.send_signal(signal.SIGINT)
        assert waiter.wait(30) == 130
        assert site.records("status", "last")[0]["state"] == "queued"
        site.run("worker", "--check", status=1)
        site.run("worker", "--burst", environment={"CELERY_BROKER_URL": "memory://"})
        assert site.records("results", "last") == site.records(
            "fit", path, "--by", "k", "--degree", 3
        )


def test_a_small_job_overtakes_a_huge_one(site):
    trap = site.sabotage(lease=30).trap("finish_fit")
    huge = site.client.submit(sample(700), by="k")
    site.worker()
    trap.caught()
    small = site.client.submit(DATA.head(20))
    (worker,) = huge.status().workers
    assert worker["tasks"] == 1
    trap.release()
    huge.wait(120)
    finished = [line for line in site.log.read_text().splitlines() if "finished" in line]
    positions = [index for index, line in enumerate(finished) if small.id in line]
    assert len(finished) > 20
    # After the huge one's scan, plan and trapped fit, the two jobs take turns.
    assert len(positions) == 3 and positions[-1] < 3 + 2 * len(positions)


def test_cancel_stops_a_running_job_and_retry_resumes_it(site):
    trap, job = site.sabotage().trap("finish_fit"), site.client.submit(DATA, by="k")
    site.worker()
    trap.caught()
    site.run("cancel", job.id)
    trap.release()
    site.logged("dropped")
    assert (job.status().state, job.status().series_done) == ("cancelled", 0)
    site.run("status", job.id, "--wait", status=1)
    job.retry()
    assert len(job.wait(120).results()) == 100


@pytest.mark.parametrize(
    ("signal_number", "state"),
    [(signal.SIGINT, "cancelled"), (signal.SIGTERM, "cancelled"), (signal.SIGKILL, "failed")],
)
def test_an_interrupted_fit_leaves_no_job_that_looks_alive(site, signal_number, state):
    trap = site.sabotage().trap("finish_fit")
    process = site.start("fit", site.write("data.csv", DATA), "--by", "k")
    os.kill(trap.caught(), signal_number)
    process.wait(30)
    until(lambda: site.client.job().status().state == state)
    site.worker()
    site.run("retry", "last", "--wait")
    resumed = site.client.job().results()
    assert resumed.equals(site.client.fit(site.folder / "data.csv", by="k").results())
    assert "Traceback" not in site.log.read_text()


def test_a_worker_that_cannot_see_the_dataset_store_refuses_to_start(cluster):
    cluster.client.submit(DATA, by="k")
    done = cluster.run("worker", "--home", cluster.folder / "another host", status=1)
    assert "BULKFIT_DATA_URL" in done.stderr


def test_a_wrong_password_is_refused_and_not_shown(cluster, broker):
    url = broker.url.replace(PASSWORD, "wr0ng-one")
    done = cluster.run("worker", "--broker-url", url, status=1)
    assert "broker" in done.stderr and "wr0ng-one" not in done.stderr


@pytest.mark.parametrize(("ending", "status"), [("x", 2), ("?colour=red", 1)])
def test_a_mistyped_broker_url_is_refused(cluster, broker, ending, status):
    done = cluster.run("worker", "--broker-url", broker.url + ending, status=status)
    assert "BULKFIT_BROKER_URL" in done.stderr


@pytest.mark.slow
def test_a_job_runs_on_hosts_that_share_only_postgres_redis_and_s3(cluster):
    with S3() as s3:
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
        endpoint = s3.environment["AWS_ENDPOINT_URL"]
        bucket = boto3.resource("s3", "us-east-1", endpoint_url=endpoint, **keys).Bucket("data")
        bucket.create()
        cluster.sabotage(lease=30)
        cluster.environment |= s3.environment | {"BULKFIT_DATA_URL": "s3://data/fits"}
        for host in "ab":
            cluster.worker("--home", cluster.folder / host)
        cluster.run("submit", cluster.write("data.csv", DATA), "--by", "k", "--wait")
        assert len(cluster.records("results", "last")) == 100
        cluster.run("plot", "last", "--series", "s1", "-o", "s1.svg")
        cluster.run("delete", "last")
        assert all("/bulkfit-store" in entry.key for entry in bucket.objects.all())


def test_a_broker_behind_tls_is_verified(tmp_path):
    needs(
        shutil.which("redis-server") and shutil.which("openssl"), "needs redis-server and openssl"
    )
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext"
    files = ["subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *files], check=True, capture_output=True)
    server = Server()
    server.launch(
        *(
            "redis-server",
            "--port",
            0,
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--tls-port",
            server.port,
        ),
        *("--tls-cert-file", certificate, "--tls-key-file", key, "--tls-auth-clients", "no"),
        *("--requirepass", PASSWORD),
    )
    url = f"rediss://:{PASSWORD}@127.0.0.1:{server.port}/0"
    try:
        with closing(Site(tmp_path, broker_url=f"{url}?ssl_ca_certs={certificate}")) as site:
            done = site.run("submit", site.write("data.csv", DATA), "--broker-url", url)
            assert "certificate verify failed" in done.stderr
            site.run("worker", "--burst")
            assert site.client.job().status().state == "succeeded"
    finally:
        server.stop()


def test_an_unreachable_database_is_a_clear_error(site):
    url = f"postgresql://me:{PASSWORD}@127.0.0.1:{free_port()}/fits"
    done = site.run("jobs", "--database-url", url, status=1)
    assert "BULKFIT_DATABASE_URL" in done.stderr and PASSWORD not in done.stderr
