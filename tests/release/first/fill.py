"""Fill BULKFIT_HOME with the first release's jobs in every state. ../make.py runs this.

It runs on that release's code, and reaches into it to stop jobs halfway and to end their leases.
"""

# The release's modules have since moved, so ruff takes some for another package's.
# ruff: noqa: I001

import json
import os
import shutil
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from unittest import mock

import numpy as np

STATES = ("finished", "queued", "half-prepared", "prepared", "half-fitted", "cancelled", "killed")


class Killed(BaseException):
    pass


def write_inputs(folder):
    """Return each kind of job's data and options."""
    rng = np.random.default_rng(0)

    def table(name, header, rows):
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in [[header], *rows]))
        return path

    def y(x):
        return round(1 + 0.5 * x - 0.2 * x * x + rng.normal(0, 0.3), 3)

    rows = [
        (site, probe, x, y(x), y(x), 1 + x % 3)
        for x in range(10)
        for site in ("north", "s/é")
        for probe in ("007", "7", "NA", "b")
    ]
    rows += [("north", "lone", 1, 2, 3, 1), ("north", "7", 11, "NA", 3, 1)]
    long = table("long.csv", "site,probe,t,v,u,w", rows)
    start = datetime(2024, 3, 30)
    days = [
        (k, f"{start + timedelta(hours=7 * x + 50 * k):%d.%m.%Y %H:%M}", y(x))
        for k in range(3)
        for x in range(8)
    ]
    dated = table("dated.csv", "k,when,v", days)
    wide = table("wide.csv", "nm,a,b,c", [(400 + x, y(x), y(x), y(x)) for x in range(8)])
    for n in range(203):  # two packs; the key recurs, and each file still stands alone
        table(f"many/{n:03}.csv", "k,x,y", [("a", x, y(x)) for x in range(3)])
    table("mixed/bad.csv", "x,y", [(0, 1), (1, "oops"), (2, 3)])
    table("mixed/good.csv", "x,y", [(x, y(x)) for x in range(5)])

    keyed = {"x": "t", "y": "v", "by": ["site", "probe"]}
    times = {"x": "when", "y": "v", "by": "k", "time_unit": "h", "timezone": "Europe/Paris"}
    return {
        "keyed": (long, keyed | {"degree": 2}),
        "weighted": (long, keyed | {"degree": 2, "weight": "w"}),
        "sigma": (long, keyed | {"sigma": "w", "through": (0, 1)}),
        "several-y": (long, keyed | {"y": ["v", "u"], "solver": "givens"}),
        "auto": (long, keyed | {"degree": "auto"}),
        "robust": (long, keyed | {"degree": 2, "robust": "huber"}),
        "dated": (dated, times | {"degree": 2}),
        "wide": (wide, {"layout": "columns", "degree": 2}),
        "many": (folder / "many", {"x": "x", "y": "y", "by": "k"}),
        "mixed": (folder / "mixed", {}),
    }


def leave_in(state, client, name, data, options):
    from bulkfit.pipeline import Pipeline
    from bulkfit.store import ledger, schema

    def dying_in(transition):
        return mock.patch.object(ledger, transition, side_effect=Killed)

    if state == "killed":  # `bulkfit fit`, in its first fit
        with suppress(Killed), dying_in("finish_fit"), mock.patch.object(ledger, "cancel"):
            client.fit(data, name=name, **options)
        return
    job = client.submit(data, name=name, key=name, **options)
    services, due = client._services, ledger._due
    pipeline = Pipeline(services.settings, services.database, services.datasets)

    def run(*kinds):
        own = (schema.tasks.c.job_id == job.id) & schema.tasks.c.kind.in_(kinds)
        with mock.patch.object(ledger, "_due", lambda database: due(database) & own):
            return pipeline.run_next("worker") is not None

    match state:
        case "finished":
            while run("prepare", "fit"):
                pass
        case "half-prepared":  # the last pack's chunk is written, and the ledger never heard
            if job.status().files > 200:
                run("prepare")
            with suppress(Killed), dying_in("finish_prepare"):
                run("prepare")
        case "prepared":
            while run("prepare"):
                pass
        case "half-fitted" | "cancelled":
            run("prepare")
            if job.status().files > 200:
                run("fit")
                run("prepare")
            with suppress(Killed), dying_in("finish_fit"):
                run("fit")
            if state == "cancelled":
                job.cancel()


def fill(home, inputs):
    import bulkfit

    answers = {}
    with bulkfit.Client(home=home) as client:
        for state in STATES:
            for kind, (data, options) in inputs.items():
                leave_in(state, client, f"{state} {kind}", data, options)
        with client._services.database.write() as connection:  # whatever a test's clock says
            connection.exec_driver_sql("UPDATE tasks SET lease_until = 0 WHERE state = 'running'")
        for kind in inputs:
            job = client.job(f"finished {kind}")
            at = "2024-04-01T12:00:00Z" if kind == "dated" else 2.5
            answers[kind] = {
                "at": at,
                "results": job.results().to_dicts(),
                "predictions": json.loads(job.predict(at).write_json()),
            }
        states = {job.name: job.status().state for job in client.jobs() if "killed" not in job.name}
    (home / "answers.json").write_text(json.dumps({"kinds": answers, "states": states}))
    shutil.copytree(inputs["keyed"][0].parent, home / "inputs", ignore=lambda *_: ["many"])
    shutil.rmtree(home / "scratch")


if __name__ == "__main__":
    fill(Path(os.environ["BULKFIT_HOME"]), write_inputs(Path("inputs").absolute()))
