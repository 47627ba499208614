"""What the first release stored still opens and finishes, and its users' programs still run.

make.py made the fixtures with that release's own code. Only the public API and CLI are used here.
"""

import json
import os
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.site import Site

HERE = Path(__file__).parent

# How a fit was reached, and how advice is worded, may improve. What a fit says may not change.
_FREE = {"solver", "digits", "condition", "message"}


def assert_keeps(found, released, where="", tolerance=1e-11):
    """All that was released is there, in its order. New fields may follow it."""
    if isinstance(released, dict):
        assert list(found)[: len(released)] == list(released), where
        for name in released:
            if tolerance and name in _FREE:
                assert type(found[name]) is type(released[name]), f"{where}/{name}"
            else:
                assert_keeps(found[name], released[name], f"{where}/{name}", tolerance)
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for index, pair in enumerate(zip(found, released, strict=True)):
            assert_keeps(*pair, f"{where}/{index}", tolerance)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=tolerance, abs=tolerance / 100), where
    else:
        assert found == released, where


@pytest.fixture(params=["sqlite", "postgres"])
def old(request, tmp_path):
    """A site as the release left it. Its jobs are named by their state, then their kind."""
    with tarfile.open(HERE / f"{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path / "home", filter="data")
    url = None
    if request.param == "postgres":
        server = request.getfixturevalue("postgres")
        url = server.new_database()
        restore = [server.bin / "psql", "-v", "ON_ERROR_STOP=1", "-f", tmp_path / "home/dump.sql"]
        subprocess.run([*restore, url], check=True, capture_output=True)
    with closing(Site(tmp_path, database_url=url)) as site:
        site.released = json.loads((site.home / "answers.json").read_text())
        yield site


def assert_ended_as_released(site, job):
    kind = job.name.split()[1]
    status, answers = job.status(), site.released["kinds"][kind]
    assert status.state == ("failed" if kind == "mixed" else "succeeded"), (job.name, status)
    assert [it["what"] for it in status.failures] == (["bad.csv"] if kind == "mixed" else [])
    assert status.series == status.series_done == len(answers["results"]), job.name
    # Reweighting stops once no weight moves by 1e-10, which is as exact as the release was.
    tolerance = 1e-9 if kind == "robust" else 1e-11
    assert_keeps(job.results().to_dicts(), answers["results"], job.name, tolerance)


def work(site):
    site.run("worker", "--burst", "--concurrency", 1)


def test_its_finished_jobs_answer_as_they_did(old):
    states = {job.name: job.status().state for job in old.client.jobs()}
    assert old.released["states"].items() <= states.items()
    for kind, answers in old.released["kinds"].items():
        job = old.client.job(f"finished {kind}")
        assert_keeps(job.results().to_dicts(), answers["results"], kind, tolerance=0)
        predictions = json.loads(job.predict(answers["at"]).write_json())
        assert_keeps(predictions, answers["predictions"], kind)
    for kind, series in {"dated": "1", "several-y": "north/7/u", "mixed": "y"}.items():
        old.client.job(f"finished {kind}").plot(old.folder / "plot.svg", series)
        assert series in (old.folder / "plot.svg").read_text()

    first = old.client.job("finished wide")
    again = {"key": first.name, "layout": "columns", "degree": 2}
    assert old.client.submit(old.home / "inputs/wide.csv", **again).id == first.id


def test_its_unfinished_jobs_finish(old):
    jobs = old.client.jobs()
    for job in jobs:
        if job.name.startswith(("cancelled", "killed")):
            assert job.status().state in ("cancelled", "failed") and job.retry()
    new = old.client.submit(
        old.home / "inputs/wide.csv", name="new wide", layout="columns", degree=2
    )
    work(old)
    for job in [new, *jobs]:
        assert_ended_as_released(old, job)

    old.client.job("half-prepared weighted").report(old.folder / "report.html")
    assert "north/007" in (old.folder / "report.html").read_text()
    for job in [new, *jobs]:
        job.delete()
    assert not old.client.jobs()
    left = [it for it in old.home.glob("datasets/*/*/**/*") if it.is_file()]
    assert not [it for it in left if it.parent.name in {job.id for job in jobs}]


@pytest.mark.slow
def test_retry_makes_up_for_its_lost_chunks(old):
    jobs = [job for job in old.client.jobs() if job.name.startswith("prepared")]
    for job in jobs:
        chunks = list(old.home.glob(f"datasets/*/{job.id}/chunk-*"))
        assert chunks
        for chunk in chunks:
            chunk.unlink()
    work(old)
    for job in jobs:
        job.retry()
    work(old)
    for job in jobs:
        assert_ended_as_released(old, job)


def assert_program_runs(site, part):
    done = subprocess.run(
        [sys.executable, HERE / "program.py", part],
        cwd=site.folder,
        env=os.environ | site.environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert_keeps(json.loads(done.stdout), json.loads((HERE / f"{part}.json").read_text()))


def test_a_program_that_uses_its_api_and_sql(site):
    assert_program_runs(site, "python")


@pytest.mark.slow
def test_that_program_on_postgres(cluster):
    assert_program_runs(cluster, "python")


@pytest.mark.slow
def test_a_program_that_uses_its_commands(site):
    assert_program_runs(site, "commands")
