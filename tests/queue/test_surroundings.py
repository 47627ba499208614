"""A worker runs beside other programs' settings, and on many kinds of Redis."""

import os
import subprocess
import sys
from contextlib import ExitStack, closing

import psutil
import pytest

from bulkfit import UsageError
from bulkfit.queue.embedded import bundled_binary, server_binary
from bulkfit.queue.wakeups import Broker, WrongUrlError
from bulkfit.settings import Settings
from tests.support.servers import PASSWORD, Redis, free_port, until
from tests.support.site import ROOT, Site, sample

DATA = sample(5)
SLOTS = 16384


def has_ended(process):
    """Tell whether a process has ended, even if its parent has not yet waited for it."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_runs_a_job(site, *arguments, **options):
    """Check that a worker with these arguments runs a job, and logs no warning."""
    job = site.client.submit(DATA, by="k")
    done = site.run("worker", "--burst", "--concurrency", 1, *arguments, **options)
    assert "WARNING" not in done.stderr and "ERROR" not in done.stderr, done.stderr
    assert job.status().series_done == 5


@pytest.mark.parametrize(
    ("script", "is_used"),
    [
        ("echo Redis server v=7.0.15 sha=0", True),
        ("echo Valkey server v=10.0.0 sha=0", True),
        ("echo Redis server v=5.0.7 sha=0", False),
        ("exit 1", False),
    ],
)
def test_the_machines_broker_comes_before_the_bundled_one(site, monkeypatch, script, is_used):
    (program := site.write("bin/redis-server", f"#!/bin/sh\n{script}")).chmod(0o755)
    monkeypatch.setenv("PATH", str(program.parent))
    assert server_binary() == (str(program) if is_used else bundled_binary())


def test_a_machine_without_a_broker_runs_a_job(site):
    assert_runs_a_job(site, environment={"PATH": str(site.folder)})
    assert "Valkey" in (site.home / "broker/log").read_text()


def test_spawned_children_work_log_and_end_with_the_worker(site):
    job = site.client.submit(DATA, by="k")
    worker = site.worker(environment={"PYTHONPATH": str(ROOT / "tests/support/spawning")})
    assert job.wait(100).status().series_done == 5
    site.logged(f"job {job.id}")
    family = psutil.Process(worker.pid).children(recursive=True)
    assert any("spawn_main" in " ".join(process.cmdline()) for process in family)
    assert "WARNING" not in site.log.read_text() and "ERROR" not in site.log.read_text()
    worker.kill()
    until(lambda: all(map(has_ended, family)))


def test_celery_reads_neither_the_homes_settings_nor_djangos(tmp_path):
    (config := tmp_path / "chosen.toml").write_text("lease_seconds = 20\n")
    with closing(Site(tmp_path, config=config)) as site:
        site.write("home/bulkfit.toml", 'database_url = "nonsense"\n')
        site.write("django/__init__.py", "VERSION = (5, 2)  # and no project to load\n")
        del site.environment["BULKFIT_CONFIG"]
        django = {"DJANGO_SETTINGS_MODULE": "shop.settings", "PYTHONPATH": str(tmp_path)}
        assert_runs_a_job(site, "--config", config, environment=django)


@pytest.mark.slow
def test_numbas_switches_reach_only_the_users_own_code(tmp_path):
    program = """import bulkfit, numba
assert bulkfit.fit([0, 1, 2], [1, 3, 5]).coefficients.tolist() == [[1, 2]]
assert numba.njit(function := lambda: 1) is function"""
    switches = dict.fromkeys(["NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK", "NUMBA_DEBUGINFO"], "1")
    environment = os.environ | switches | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert list(tmp_path.glob("bulkfit-kernels/*.o"))


def cluster_node(folder):
    """Return a Redis in cluster mode, which has no slots yet."""
    bus = free_port()
    files = ["--dir", folder, "--cluster-config-file", f"{bus}.conf"]
    server = Redis("--cluster-enabled", "yes", "--cluster-port", bus, *files)
    server.bus = bus
    return server


def form_cluster(*nodes):
    """Share the slots among some nodes, and wait until they form a cluster."""
    for number, node in enumerate(nodes):
        first, end = (SLOTS * n // len(nodes) for n in (number, number + 1))
        node.client().execute_command("CLUSTER", "ADDSLOTS", *range(first, end))
        node.client().execute_command("CLUSTER", "MEET", "127.0.0.1", nodes[0].port, nodes[0].bus)
    for node in nodes:
        until(lambda node=node: "state:ok" in str(node.client().execute_command("CLUSTER", "INFO")))


def test_a_cluster_is_used_through_the_node_that_holds_the_keys(tmp_path):
    with ExitStack() as stack:
        nodes = [stack.enter_context(cluster_node(tmp_path)) for _ in range(2)]
        form_cluster(*nodes)
        site = stack.enter_context(closing(Site(tmp_path)))
        installation_id = site.client.fit(DATA) and next(site.home.glob("datasets/*")).name
        slot = nodes[0].client().execute_command("CLUSTER", "KEYSLOT", installation_id)
        holder, other = nodes if slot < SLOTS // 2 else nodes[::-1]

        (refusal,) = site.run("worker", "--broker-url", other.url, status=1).stderr.splitlines()
        assert f"name 127.0.0.1:{holder.port}" in refusal and PASSWORD not in refusal
        with pytest.raises(WrongUrlError, match="in /0"):
            Broker(Settings(site.home, broker_url=holder.url[:-1] + "1"), installation_id).check()
        assert_runs_a_job(site, "--broker-url", holder.url)


def test_a_replica_and_a_user_without_rights_are_refused(tmp_path, broker):
    with Redis("--replicaof", "127.0.0.1", broker.port, "--dir", tmp_path) as replica:
        rights = ["on", ">pw", "~other:*", "+@all"]
        broker.client().execute_command("ACL", "SETUSER", "guest", *rights)
        guest = broker.url.replace(f":{PASSWORD}", "guest:pw")
        for url, advice in {replica.url: "its primary", guest: "all rights"}.items():
            with pytest.raises(WrongUrlError, match=advice):
                Broker(Settings(tmp_path, broker_url=url), "a").check()


@pytest.mark.slow
def test_a_refusal_that_lasts_ends_a_running_worker(cluster, broker):
    worker = cluster.worker(environment={"BULKFIT_LEASE_SECONDS": "2"})
    cluster.client.submit(DATA).wait(100)
    broker.client().config_set("requirepass", "changed")
    assert worker.wait(60) == 1
    lines = cluster.log.read_text().splitlines()
    assert "password" in lines[-1] and len([line for line in lines if "INFO" not in line]) < 6, (
        lines
    )


def test_a_semicolon_in_the_password_works_and_stays_hidden(tmp_path, caplog):
    with Redis(password="0pen;s3same") as server:
        site = Site(tmp_path, broker_url=server.url)
        assert_runs_a_job(site)
    with closing(site):
        site.client.submit(DATA)
    assert "cannot use the broker" in caplog.text
    assert "0pen" not in caplog.text and "s3same" not in caplog.text


@pytest.mark.parametrize("mark", "#?/")
def test_a_password_that_cuts_the_url_short_is_refused_and_not_shown(tmp_path, mark):
    with pytest.raises(UsageError, match="percent-encoded"):
        Broker(Settings(tmp_path, broker_url=f"redis://:4711{mark}rest@127.0.0.1/0"), "a")


def test_a_password_with_a_space_is_hidden_too(tmp_path):
    url = "redis://:two words@127.0.0.1/0"
    assert Settings(tmp_path, broker_url=url).redact(url) == "redis://:***@127.0.0.1/0"


def test_the_process_that_forks_the_pool_has_no_other_thread(site):
    job = site.client.submit(DATA, by="k")
    worker = site.worker()
    job.wait(100)
    children = psutil.Process(worker.pid).children()
    (celery,) = [child for child in children if "bulkfit.queue.consumer" in child.cmdline()]
    assert celery.num_threads() == 1
    pool = celery.children()
    worker.kill()
    until(lambda: all(map(has_ended, [celery, *pool])))
