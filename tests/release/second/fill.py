"""Fill BULKFIT_HOME with the second release's jobs in every state. ../make.py runs this.

It runs on that release's code, and reaches into it to stop jobs halfway and to end their leases.
"""

# The release's modules have since moved, so ruff takes some for another package's.
# ruff: noqa: I001

import json
import os
import shutil
import sys
from collections import Counter
from contextlib import ExitStack, chdir, contextmanager, suppress
from pathlib import Path
from unittest import mock

import answers
import kinds
import sqlalchemy as sa

import bulkfit
from bulkfit.pipeline.runner import Pipeline
from bulkfit.store import ledger, objects, schema

STATES = ("finished", "queued", "half-scanned", "planned", "half-fitted", "cancelled", "killed")
# Only for the kinds with many tasks.
FURTHER_STATES = ("scanned", "cancelled-early", "half-merged")


class Killed(BaseException):
    pass


@contextmanager
def dying_in(module, *functions):
    """End the block as a kill would, at the first call of one of these functions."""
    with suppress(Killed), ExitStack() as stack:
        for name in functions:
            stack.enter_context(mock.patch.object(module, name, side_effect=Killed))
        yield


def tasks_of(client, job):
    with client._services.database.read() as connection:
        return connection.execute(sa.select(schema.tasks).filter_by(job_id=job.id)).all()


def options_of(kind, state):
    """Give each state a reading option of its own, which no cell matches.

    Jobs with equal options share what their tasks made. Today's code would then find the finished
    job's plans and merges, and would never have to make them from the release's scans.
    """
    return kind.options | ({} if state == "finished" else {"missing": state})


def leave_in(state, client, name, kind, total):
    """Submit a job and stop it in a state. `total` counts a finished job's tasks by their kind."""
    options = options_of(kind, state)
    if state == "killed":  # `bulkfit fit`, in its first fit
        with dying_in(ledger, "finish_fit"), mock.patch.object(ledger, "cancel"):
            client.fit(kind.path, name=name, **options)
        return
    job = client.submit(kind.path, name=name, key=name, **options)
    services, due = client._services, ledger._due
    pipeline = Pipeline(services.settings, services.database, services.datasets)

    def run(*task_kinds, most=1000):
        own = (schema.tasks.c.job_id == job.id) & schema.tasks.c.kind.in_(task_kinds)
        with mock.patch.object(ledger, "_due", lambda database: due(database) & own):
            count = 0
            while count < most and pipeline.run_next("worker") is not None:
                count += 1
        return count

    def is_queued(task_kind):
        return (task_kind, "queued") in {(task.kind, task.state) for task in tasks_of(client, job)}

    match state:
        case "finished":
            run("scan", "plan", "merge", "fit")
        case "half-scanned":  # the last scan has written its file, and the database never heard
            left = total["scan"] - 1 - run("scan", most=total["scan"] - 1)
            if not is_queued("scan"):  # the plan asks for further scans
                run("plan", most=1)
                run("scan", most=left)
            with dying_in(objects, "register"), dying_in(ledger, "finish"):
                run("scan")
        case "scanned":
            run("scan")
        case "cancelled-early":
            run("scan", most=1)
            job.cancel()
        case "planned":
            run("scan", "plan")
        case "half-merged":
            run("scan", "plan")
            run("merge", most=total["merge"] // 2)
            with dying_in(ledger, "finish"):
                run("merge")
        case "half-fitted" | "cancelled":
            run("scan", "plan", "merge")
            run("fit", most=total["fit"] // 2)
            with dying_in(ledger, "finish_fit"):
                run("fit")
            if state == "cancelled":
                job.cancel()


def add_jobs(client, name, kind):
    """Leave a job of one kind in each state that it can be in."""
    leave_in("finished", client, f"finished {name}", kind, None)
    tasks = tasks_of(client, client.job(f"finished {name}"))
    total = Counter(task.kind for task in tasks if task.state == "done")
    for state in STATES[1:] + (FURTHER_STATES if kind.limits else ()):
        needed = {"half-merged": "merge", "half-fitted": "fit", "cancelled": "fit", "killed": "fit"}
        if total[needed.get(state, "scan")]:
            leave_in(state, client, f"{state} {name}", kind, total)


def assert_has_every_sort_of_task(client):
    def tasks(name):
        return tasks_of(client, client.job(name))

    def states(name, order):
        return {task.state for task in tasks(name) if order in task.orders}

    assert states("half-scanned split", "split") == {"done", "running"}
    assert "running" in states("half-scanned rescanned", "hints")
    assert states("half-merged scattered", "inputs") >= {"done", "running"}
    assert len({task.stage for task in tasks("planned scattered") if task.kind == "merge"}) > 1
    assert any((task.record or {}).get("unsplittable") for task in tasks("scanned unsplittable"))
    for name in ("split", "packs", "scattered"):
        assert states(f"half-fitted {name}", "slices") >= {"done", "running"}


def end_leases(client):
    """Make the fixture independent of a test's clock, and leave the row of a worker that died."""
    with client._services.database.write() as connection:
        connection.exec_driver_sql("UPDATE tasks SET lease_until = 0 WHERE state = 'running'")
        for table in (schema.tasks, schema.litter):
            assert not connection.scalar(sa.select(sa.func.max(table.c.not_before)))
        assert not connection.execute(sa.select(schema.presences)).all()
        dead = {"id": "worker", "host": "host", "pid": 1, "concurrency": 1, "lease_until": 0}
        connection.execute(schema.presences.insert().values(dead))


def describe(client, name, kind):
    job = client.job(f"finished {name}")
    status = job.status()
    outcome = answers.outcome(job)
    assert outcome["state"] == ("failed" if "refused" in name else "succeeded"), status
    return {
        "path": kind.path,
        "options": kind.options,
        "at": kind.at,
        "stored options": status.options,
        "guesses": status.guesses,
        "outcome": outcome,
        "evaluations": answers.evaluations(job, kind.at) if outcome["results"] else None,
    }


def fill(home, has_cubes):
    (home / "inputs").mkdir(parents=True)
    with chdir(home / "inputs"), bulkfit.Client() as client:
        chosen = kinds.cubes() if has_cubes else kinds.models() | kinds.formats() | kinds.datasets()
        for name, kind in chosen.items():
            with ExitStack() as stack:
                for constant, value in kind.limits.items():
                    stack.enter_context(mock.patch(f"bulkfit.{constant}", value))
                add_jobs(client, name, kind)
        if not has_cubes:
            assert_has_every_sort_of_task(client)
        alive = [job for job in client.jobs() if not job.name.startswith("killed")]
        with mock.patch.object(ledger, "fail_abandoned"):  # a status would fail the killed jobs
            released = {
                "kinds": {name: describe(client, name, kind) for name, kind in chosen.items()},
                "states": {job.name: job.status().state for job in alive},
            }
        end_leases(client)
    (home / "answers.json").write_text(json.dumps(released))
    shutil.rmtree(home / "scratch")


if __name__ == "__main__":
    fill(Path(os.environ["BULKFIT_HOME"]), has_cubes=sys.argv[1] == "cubes")
