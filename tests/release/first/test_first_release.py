"""What the first release stored still opens and finishes, and its users' programs still run.

../make.py made the fixtures with that release's code. Only the public API and CLI are used here.
"""

import json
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

HERE = Path(__file__).parent
PROGRAM = HERE / "program.py"


@pytest.fixture(params=["sqlite", "postgres"])
def old(request):
    """Yield a site as the release left path. Its jobs are named by their state, then their kind."""
    with restored(HERE / f"{request.param}.tar.xz", request) as site:
        yield site


def assert_ended_as_released(site, job):
    kind = job.name.split()[1]
    status, answers = job.status(), site.released["kinds"][kind]
    assert status.state == ("failed" if kind == "mixed" else "succeeded"), (job.name, status)
    assert [failure["what"] for failure in status.failures] == (
        ["bad.csv"] if kind == "mixed" else []
    )
    assert status.series == status.series_done == len(answers["results"]), job.name
    tolerance = ROBUST_TOLERANCE if kind == "robust" else TOLERANCE
    assert_keeps(job.results().to_dicts(), answers["results"], job.name, tolerance)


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
    left = [path for path in old.home.glob("datasets/*/*/**/*") if path.is_file()]
    assert not [path for path in left if path.parent.name in {job.id for job in jobs}]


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


def test_a_program_that_uses_its_api_and_sql(site):
    assert_program_runs(site, PROGRAM, "python")


@pytest.mark.slow
def test_that_program_on_postgres(cluster):
    assert_program_runs(cluster, PROGRAM, "python")


@pytest.mark.slow
def test_a_program_that_uses_its_commands(site):
    assert_program_runs(site, PROGRAM, "commands")
