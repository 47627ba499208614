"""An accepted job ends with one fit per series or a recorded failure, whatever is killed."""

import os
import signal
from contextlib import closing

import psutil
import pytest

from bulkfit.queue.wakeups import Broker
from bulkfit.store.blobs.dataset_store import FILES_FOLDER
from bulkfit.store.db.catalog import fetch_installation_id
from tests.support.servers import PASSWORD, Postgres, until
from tests.support.site import Site, sample

DATA = sample()
SHUFFLED = DATA.sample(fraction=1, shuffle=True, seed=0)
OPTIONS = {"by": "k", "degree": 3}
POINTS = ("finish_divide", "write_scan", "finish_scan", "finish_plan", "finish_merge", "finish_fit")


def submit(site, **options):
    """Submit the sample data."""
    return site.client.submit(DATA, **OPTIONS | options)


def assert_as_in_a_calm_run(site, job, **options):
    """Check that a job ends with the fits of a run without faults, bit for bit."""
    assert job.wait(120).status().state == "succeeded", site.log.read_text()
    with closing(Site(site.folder / "calm")) as calm:
        expected = calm.client.fit(DATA, **OPTIONS | options).results()
    assert job.results().write_ndjson() == expected.write_ndjson()
    assert PASSWORD not in site.log.read_text()


def assert_fails(job, words):
    """Check that a job fails, with these words in its first cause."""
    status = job.wait(120).status()
    assert status.state == "failed"
    assert words in status.failures[0]["cause"]


def submit_scattered(site, combined=True):
    """Submit a job that needs every kind of task.

    Its rows are shuffled, in a file of several splits and, if `combined`, two small files as well.
    """
    parts = [SHUFFLED[:2500], SHUFFLED[2500:2800], SHUFFLED[2800:]] if combined else [SHUFFLED]
    for number, rows in enumerate(parts):
        site.write(f"parts/{number}.csv", rows)
    job = site.run("submit", "parts", *["--combine"] * combined, "--by", "k", "--degree", 3).stdout
    return site.client.job(job.strip())


def assert_scattered_is_whole(site, job):
    """Check that a job of `submit_scattered` used merges, and has the fits of a calm run."""
    assert job.wait(120).status().state == "succeeded", site.log.read_text()
    with closing(Site(site.folder / "calm")) as calm:
        expected = calm.client.fit(SHUFFLED, **OPTIONS).results()
    assert job.results().drop("source").equals(expected.drop("source"))
    assert site.stored(job, "merge")


@pytest.mark.slow
def test_a_pool_child_is_killed_in_every_kind_of_task(any_site):
    site = any_site.sabotage(lease=1)
    job = submit_scattered(site)
    traps = [site.trap(point) for point in POINTS]
    worker = site.worker("--burst")
    for trap in traps:
        os.kill(trap.caught(), signal.SIGKILL)
    assert_scattered_is_whole(site, job)
    assert worker.wait(60) == 0
    assert site.log.read_text().count(f"job {job.id}: took back a task") == len(traps)
    assert not site.strays(), "what the killed attempt wrote is swept"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal_number", "combined"), [(signal.SIGKILL, False), (signal.SIGTERM, True)]
)
def test_a_whole_worker_ends_in_every_kind_of_task(site, signal_number, combined):
    job = submit_scattered(
        site.sabotage(lease=2 if signal_number == signal.SIGKILL else 600), combined
    )
    for trap in map(site.trap, POINTS):
        worker = site.worker(environment={"BULKFIT_SHUTDOWN_SECONDS": "0.2"})
        trap.caught()
        os.killpg(worker.pid, signal_number)
        worker.wait(60)
    site.worker("--burst")
    assert_scattered_is_whole(site, job)


@pytest.mark.slow
def test_a_job_is_cancelled_and_retried_in_every_kind_of_task(any_site):
    job = submit_scattered(any_site.sabotage(lease=600), combined=False)
    traps = [any_site.trap(point) for point in POINTS]
    any_site.worker()
    for count, trap in enumerate(traps, start=1):
        trap.caught()
        assert job.cancel()
        trap.release()
        until(lambda n=count: any_site.log.read_text().count("dropped, as it was cancelled") == n)
        assert job.status().state == "cancelled" and job.retry()
    assert_scattered_is_whole(any_site, job)


@pytest.mark.parametrize("kill", [os.kill, os.killpg])
def test_a_whole_worker_is_killed_and_its_embedded_broker_with_it(site, kill):
    trap, job = site.sabotage().trap("finish_fit"), submit(site)
    first = site.worker()
    trap.caught()
    family = psutil.Process(first.pid).children(recursive=True)
    site.worker()
    kill(first.pid, signal.SIGKILL)
    assert_as_in_a_calm_run(site, job)
    assert not [
        process
        for process in family
        if process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    ]


def test_a_submit_that_is_killed_midway_leaves_no_job_and_no_file(any_site):
    site = any_site.sabotage()
    trap = site.trap("accept")
    site.start("submit", site.write("other.csv", DATA.head(99)), "--by", "k")
    os.kill(trap.caught(), signal.SIGKILL)
    (abandoned,) = site.files()
    job = submit(site)
    site.worker()
    assert_as_in_a_calm_run(site, job)
    assert [listed.id for listed in site.client.jobs()] == [job.id]
    until(lambda: abandoned not in site.files())


@pytest.mark.parametrize("finishes", [True, False])
def test_sigterm_to_the_group_finishes_or_hands_back(site, finishes):
    trap, job = site.sabotage(lease=600).trap("finish_fit"), submit(site)
    worker = site.worker(environment={"BULKFIT_SHUTDOWN_SECONDS": "60" if finishes else "0.2"})
    trap.caught()
    os.killpg(worker.pid, signal.SIGTERM)
    site.logged("waiting for running tasks")
    if finishes:
        trap.release()
    assert worker.wait(60) == 0
    assert (job.status().series_done > 0, job.status().workers) == (finishes, [])
    site.worker("--burst")
    assert_as_in_a_calm_run(site, job)


@pytest.mark.parametrize(
    "point", [POINTS[-1], *(pytest.param(point, marks=pytest.mark.slow) for point in POINTS[:-1])]
)
def test_a_worker_frozen_past_its_lease_cannot_store_its_result(cluster, point):
    job = submit_scattered(cluster.sabotage())
    trap = cluster.trap(point)
    frozen = cluster.worker()
    trap.caught()
    os.killpg(frozen.pid, signal.SIGSTOP)
    cluster.worker()
    job.wait(120)
    trap.release()
    os.killpg(frozen.pid, signal.SIGCONT)
    cluster.logged("dropped, as it was cancelled or taken over")
    assert_scattered_is_whole(cluster, job)


@pytest.mark.parametrize("fault", ["killed", "flushed", "frozen"])
def test_jobs_survive_a_failure_of_redis(cluster, broker, fault):
    trap, job = cluster.sabotage().trap("finish_fit"), submit(cluster)
    cluster.worker()
    trap.caught()
    if fault == "flushed":
        assert broker.client().dbsize() and broker.client().flushall()
    else:
        broker.stop() if fault == "killed" else broker.process.send_signal(signal.SIGSTOP)
    trap.release()
    meanwhile = submit(cluster, degree=2)
    if fault != "flushed":
        cluster.logged("cannot use the broker")
        broker.start() if fault == "killed" else broker.process.send_signal(signal.SIGCONT)
    assert_as_in_a_calm_run(cluster, job)
    assert_as_in_a_calm_run(cluster, meanwhile, degree=2)


@pytest.mark.parametrize("points", [POINTS[-1:], pytest.param(POINTS, marks=pytest.mark.slow)])
def test_a_job_survives_restarts_of_postgres(tmp_path, points):
    with Postgres() as server, closing(Site(tmp_path, database_url=server.new_database())) as site:
        job = submit_scattered(site.sabotage())
        traps = [site.trap(point) for point in points]
        site.worker()
        for trap in traps:
            trap.caught()
            before = len(site.log.read_text())
            server.stop()
            trap.release()
            until(lambda n=before: "cannot use the database" in site.log.read_text()[n:])
            server.start()
        assert_scattered_is_whole(site, job)


def test_repeated_wakeups_run_no_task_twice(cluster, broker):
    job = submit(cluster.sabotage())
    redis = broker.client()
    (queue,) = redis.scan_iter(_type="list")
    redis.lpush(queue, *redis.lrange(queue, 0, -1) * 20)
    cluster.start("worker", "--concurrency", 2)
    assert_as_in_a_calm_run(cluster, job)
    assert "attempt 2" not in cluster.log.read_text()


def test_wakeups_do_not_pile_up(cluster, broker):
    wakeups = Broker(cluster.client._services.settings, fetch_installation_id(cluster.database))
    for _ in range(3):
        wakeups.publish_if_empty(5)
    redis = broker.client()
    assert [redis.llen(key) for key in redis.scan_iter(_type="list")] == [5]


def test_four_processes_migrate_an_empty_database_at_once(any_site):
    path = any_site.write("data.csv", DATA)
    racers = [any_site.start("submit", path, "--key", "once", "--by", "k") for _ in range(4)]
    assert [racer.wait(120) for racer in racers] == [0] * 4, any_site.log.read_text()
    (job,) = any_site.client.jobs()
    assert any_site.log.read_text().split() == [job.id] * 4
    assert any_site.files() == any_site.stored(job, "source")


@pytest.mark.parametrize(
    ("poison", "words"), [("kill", "died"), ("memory", "memory"), ("hang", "TASK_SECONDS")]
)
@pytest.mark.slow
def test_a_poisonous_task_fails_visibly_and_harms_no_other_job(site, poison, words):
    recipe = site.sabotage(lease=1).write("traps/poison", poison)
    bad, good = site.client.submit(DATA.head(50), degree=7), submit(site)
    site.worker(environment={"BULKFIT_TASK_SECONDS": "2"} if poison == "hang" else {})
    assert_fails(bad, words)
    assert_as_in_a_calm_run(site, good)
    recipe.unlink()
    assert bad.retry()
    assert bad.wait(120).status().counts == {"ok": 1}


def test_retry_rebuilds_an_artifact_and_redoes_only_what_failed(site):
    job = submit_scattered(site.sabotage())
    trap = site.trap("finish_plan")
    site.worker()
    trap.caught()
    site.stored(job, "scan")[1].unlink()
    trap.release()
    assert_fails(job, "missing or damaged: retry the job")
    site.run("retry", job.id, "--wait")
    assert_scattered_is_whole(site, job)
    assert site.log.read_text().count("attempt 2: started") == 1


def test_a_store_that_cannot_be_written_refuses_submits_and_fails_jobs(site):
    job = submit(site.sabotage())
    # Permissions do not stop root, but a file in the place of each folder does.
    (folder,) = site.home.glob(f"datasets/*/{FILES_FOLDER}")
    (source,) = site.files()
    obstacles = [folder / f"{n:02x}" for n in range(256)]
    source.parent.rename(aside := site.folder / "aside")
    for obstacle in obstacles:
        obstacle.touch()
    refusal = site.run("submit", site.write("d.csv", DATA), status=1).stderr
    assert "cannot write to the dataset store" in refusal and len(site.client.jobs()) == 1
    site.worker()
    assert_fails(job, "the dataset store")

    for obstacle in obstacles:
        obstacle.unlink()
    aside.rename(source.parent)
    job.retry()
    assert_as_in_a_calm_run(site, job)
