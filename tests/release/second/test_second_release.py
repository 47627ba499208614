"""What the second release stored still opens and finishes, and its users' programs still run.

../make.py made the fixtures with that release's code. Only the public API and CLI are used here.
A fixture's jobs are named by their state, then their kind: see fill.py and kinds.py.
"""

from contextlib import chdir
from pathlib import Path

import pytest

from tests.release.checks import (
    ROBUST_TOLERANCE,
    TOLERANCE,
    assert_keeps,
    assert_program_runs,
    restored,
    work,
)
from tests.release.second import answers

HERE = Path(__file__).parent
PROGRAM = HERE / "program"

slow = pytest.mark.slow


def needs_xarray():
    for module in ("xarray", "netCDF4", "zarr"):
        pytest.importorskip(module, reason="needs the xarray extra")


@pytest.fixture(
    params=["sqlite", pytest.param("postgres", marks=slow), pytest.param("cubes", marks=slow)]
)
def old(request):
    """Yield a site as the release left it."""
    if request.param == "cubes":
        needs_xarray()
    with restored(HERE / f"{request.param}.tar.xz", request) as site:
        yield site


def tolerance_of(kind):
    return ROBUST_TOLERANCE if kind in ("huber", "tukey", "baseline") else TOLERANCE


def assert_ended_as_released(site, job):
    kind = job.name.split()[1]
    released = site.released["kinds"][kind]["outcome"]
    assert_keeps(answers.outcome(job), released, job.name, tolerance_of(kind))


def assert_evaluates_as_released(site, job):
    kind = job.name.split()[1]
    released = site.released["kinds"][kind]
    if released["evaluations"]:
        found = answers.evaluations(job, released["at"])
        assert_keeps(found, released["evaluations"], job.name, tolerance_of(kind))


def submit_again(site, kind, **naming):
    released = site.released["kinds"][kind]
    with chdir(site.home / "inputs"):  # a source's name may hold the path that was given
        return site.client.submit(released["path"], **naming, **released["options"])


def stored_files(site):
    """List the files in every folder of the dataset store. Its own marks lie above those."""
    return [path for path in site.home.glob("datasets/*/*/**/*") if path.is_file()]


def finish(site):
    """Retry the jobs that were cancelled or killed, run a worker, and return all jobs."""
    jobs = site.client.jobs()
    for job in jobs:
        if job.name.startswith(("cancelled", "killed")):
            assert job.status().state in ("cancelled", "failed") and job.retry(), job.name
    work(site)
    return jobs


def test_its_jobs_stand_and_answer_as_they_did(old):
    statuses = {job.name: job.status() for job in old.client.jobs()}
    assert {name: statuses[name].state for name in old.released["states"]} == old.released["states"]
    assert not any(status.workers for status in statuses.values())
    for kind, released in old.released["kinds"].items():
        job = old.client.job(f"finished {kind}")
        assert_keeps(answers.outcome(job), released["outcome"], kind, tolerance=0)
        assert_keeps(statuses[job.name].guesses, released["guesses"], kind)
        assert released["stored options"].items() <= statuses[job.name].options.items(), kind
        assert_evaluates_as_released(old, job)
        assert submit_again(old, kind, key=job.name).id == job.id


def test_its_unfinished_jobs_finish_and_leave_no_file(old):
    for job in finish(old):
        assert_ended_as_released(old, job)

    assert stored_files(old)
    old.run("adopt")  # a restored dump removes no file until then
    old.run("prune", "--older-than", "0s")
    assert not old.client.jobs() and not stored_files(old)


@slow
@pytest.mark.parametrize("old", ["sqlite"], indirect=True)
def test_its_jobs_give_residuals_and_pictures_whoever_finished_them(old):
    for job in finish(old):
        if job.name.startswith(("half-", "scanned")):
            assert_evaluates_as_released(old, job)
    for kind in ("several-y", "transformed", "clip", "dated", "zip", "hive", "rescanned", "split"):
        series = old.released["kinds"][kind]["outcome"]["results"][0]["series"]
        old.client.job(f"finished {kind}").plot(old.folder / "plot.svg", series)
        assert series in (old.folder / "plot.svg").read_text(), kind
    old.run("report", "half-fitted weighted", "-o", "report.html")
    assert "north/007" in (old.folder / "report.html").read_text()


@slow
@pytest.mark.parametrize("old", ["sqlite"], indirect=True)
def test_new_jobs_outlive_its_jobs_on_the_same_files(old):
    jobs = old.client.jobs()
    new = [submit_again(old, kind, name=f"new {kind}") for kind in old.released["kinds"]]
    old.run("adopt")
    old.run("delete", *(job.id for job in jobs))
    work(old)
    for job in new:
        assert_ended_as_released(old, job)
        assert_evaluates_as_released(old, job)
    old.run("delete", *(job.id for job in new))
    assert not stored_files(old)


@pytest.mark.parametrize(
    "part", ["arrays", pytest.param("jobs", marks=slow), pytest.param("commands", marks=slow)]
)
def test_its_program(site, part):
    assert_program_runs(site, PROGRAM, part)


@slow
def test_its_program_on_postgres(cluster):
    assert_program_runs(cluster, PROGRAM, "jobs")


@slow
def test_its_program_for_cubes(site):
    needs_xarray()
    assert_program_runs(site, PROGRAM, "cubes")
