"""Use `fit_table`, `TableFits`, `Client`, `Job`, `JobStatus` and the documented SQL."""

import json
import os
import sqlite3
from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd
import polars as pl
from common import FIT_FIELDS, JOBS, KEYED, ODD, fields, output, raised, rows, text_of

import bulkfit

PROGRESS = ["state", "files", "files_read", "series", "series_done", "share_read", "finished"]
SERVICES = ("database", "broker", "data")
BACKLOG = "SELECT count(*) FROM tasks WHERE state IN ('queued', 'running') AND NOT local"
_STORED = """job_id IS NULL, source_id, position, series, status, message IS NULL, n, n_dropped,
    degree, solver IS NULL, rss, residual_sd, max_residual, r2, adj_r2, aic, bic, x_min, x_max,
    "condition" > 0, digits > 12, n_downweighted, time_unit, time_origin, """ + ", ".join(
    f"{prefix}{power}" for prefix in ("c", "se") for power in range(31)
)
QUERIES = {
    "worst": """SELECT series, r2, c0, c1, c2, c3 FROM results
        WHERE job_name = 'demo' AND r2 IS NOT NULL ORDER BY r2 LIMIT 10""",
    "steep": """SELECT series, c1, se1 FROM results
        WHERE job_id = (SELECT id FROM jobs ORDER BY created_at DESC LIMIT 1)
        AND abs(c1) > 3 * se1 ORDER BY series""",
    "results": f"SELECT job_name, source, {_STORED} FROM results ORDER BY job_name, series",
    "fits": f"SELECT {_STORED} FROM fits ORDER BY series",
    "sources": """SELECT jobs.name, key, created_at > 1e9, sources.id, sources.name, state,
        error IS NULL FROM jobs JOIN sources ON sources.job_id = jobs.id ORDER BY 1, 4""",
}
BY_FILE = """SELECT job_id, source, status, count(*), min(digits) FROM results
    GROUP BY job_id, source, status"""
JSON_QUERIES = {
    "key_values": "SELECT key_values FROM results ORDER BY series",
    "keys": 'SELECT "keys" FROM fits ORDER BY series',
    "options": "SELECT options FROM jobs WHERE name = 'demo'",
    "guesses": "SELECT guesses FROM sources WHERE name = 'long.csv'",
}


def observe():
    yield from tables()
    home = os.environ["BULKFIT_HOME"]
    Path("settings.toml").write_text("shutdown_seconds = 5\n")
    urls = {f"{name}_url": os.environ.get(f"BULKFIT_{name.upper()}_URL") for name in SERVICES}
    with bulkfit.Client(home=home, config="settings.toml", **urls) as client:
        yield from local_jobs(client)
        yield from queued_job(client)
        yield from errors(client)
        yield from sql(client)
        yield from pruning(client)
    bulkfit.Client().close()


def tables():
    for name, (path, options) in JOBS.items():
        yield f"table {name}", rows(bulkfit.fit_table(path, **options).results())
    fits = bulkfit.fit_table(data=pl.read_csv("long.csv"), degree=2, **KEYED)
    assert isinstance(fits, bulkfit.TableFits)
    yield "table status", {"len": len(fits)} | fields(fits.status(), PROGRESS)
    yield "table texts", ["r2" in text for text in (repr(fits), fits._repr_html_())]
    for name, value in readings(bulkfit.fit_table("long.csv", degree=2, **KEYED)):
        yield f"table {name}", value

    frame = pd.read_csv("long.csv").set_axis(range(100, 119))
    fits = bulkfit.fit_table(frame, **KEYED)
    results, residuals = fits.results(flat=True), fits.residuals()
    yield "pandas", [results["k"].tolist(), results["c1"].tolist(), residuals.index.tolist()]
    yield "no table", raised(bulkfit.fit_table, "odd.txt", x="day", y="v")


def readings(fits):
    """Call the methods that a `Job` shares with `TableFits`, on the quadratics of long.csv."""
    chosen = {"series": ["0", "1"], "source": "long.csv", "where": "r2 > 0.5 and p1 is not null"}
    yield "all", rows(fits.results())
    yield "types", {name: str(kind) for name, kind in fits.results().schema.items()}
    query = chosen | {"status": "ok", "sort": "-abs(t1)", "limit": 1, "flat": True}
    yield "chosen", rows(fits.results(**query))
    yield "columns", rows(fits.results(columns=["series", "n"], sort=["n", "-k"]))
    yield "batches", rows(pl.concat(fits.iter_results(**query, columns=["series", "c1"])))

    yield "predict", rows(fits.predict([2, 45], level=0.9, **chosen))
    yield "slope", rows(fits.predict(at=2, derivative=1))
    yield "predict frame", rows(fits.predict(points=pl.DataFrame({"k": [1, 0], "t": [2.5, 40]})))
    points = {"points": "points.csv", "by": "which", "delimiter": ","}
    yield "predict file", rows(fits.predict(x="where", **points))
    yield "invert", rows(fits.invert([10, 99], level=0.9, replicates=3, **chosen))
    yield "invert mean", rows(fits.invert(at=10, mean=True, within=(0, 40)))
    yield "invert slope", rows(fits.invert(0, derivative=1, within="0.."))
    yield "invert file", rows(fits.invert(y="reading", **points))
    yield "residuals", rows(fits.residuals(**chosen | {"series": "1"}))

    fit = fits.fit("1", source="long.csv")
    assert isinstance(fit, bulkfit.Fit) and fit == fits.fit(series=1)
    yield "fit", fields(fit, FIT_FIELDS) | {"at": fit([1, 2]), "numpy": fit.to_polynomial()(2.0)}
    yield "no series", raised(fits.fit, "absent")
    yield "plot", [fits.plot("fit.svg", "1"), "<svg" in text_of("fit.svg")]
    yield "figure", len(fits.plot(path=None, **chosen).axes) >= 2
    yield "report", [fits.report(path="report.html"), "<html" in text_of("report.html")]


def local_jobs(client):
    jobs = {name: client.fit(path, name=name, **options) for name, (path, options) in JOBS.items()}
    for name, job in jobs.items():
        yield f"job {name}", rows(job.results(flat=True))
    yield "wide residuals", rows(jobs["weighted"].residuals(fitted=True).head(2))
    yield "clipped", rows(jobs["clip"].residuals(series="0"))
    yield "by keys", [jobs["hive"].fit(("s1",)).series, jobs["compact"].fit().series]
    dated = jobs["odd"]
    yield "at dates", rows(dated.predict([datetime(2024, 2, 3), datetime(2024, 2, 4, 12)]))
    yield "dates found", rows(dated.invert(10))
    yield "dated points", rows(dated.predict(points="odd.txt", x="day", time="clock", **ODD))
    yield "dated fit", dated.fit()(["2024-02-03"])

    seen = []
    frames = [pl.read_csv("long.csv"), pd.read_csv("long.csv")]
    job = client.fit(data=frames, on_progress=seen.append, **KEYED)
    yield "frames", rows(job.results(columns=["source", "series", "coefficients"]))
    yield "progress", fields(max(seen, key=lambda progress: progress.series_done), PROGRESS[:5])
    yield "notes", any("combine" in note for note in job.status().notes)
    for finished in [job, *jobs.values()]:
        finished.delete()


def queued_job(client):
    job = client.submit(Path("long.csv"), name="demo", key="once", degree=2, **KEYED)
    assert isinstance(job, bulkfit.Job) and job.id in repr(job)
    assert client.submit(data="long.csv", key="once", degree=2, **KEYED).id == job.id
    yield "timeout", raised(job.wait, timeout=0.01, on_progress=None)
    yield "queued", fields(job.status(), [*PROGRESS, "finished_at"])
    yield "backlog", select(BACKLOG)
    yield "steering", [job.cancel(), job.cancel(), job.status().state, job.retry(), job.retry()]
    output("worker", "--burst", "--concurrency", 1)
    yield "no backlog", select(BACKLOG)

    seen = []
    status = job.wait(100, seen.append).status()
    assert isinstance(status, bulkfit.JobStatus)
    yield "waited", fields(seen[-1], PROGRESS)
    yield "status", fields(status, [*PROGRESS, "name", "counts", "failures", "guesses", "notes"])
    yield "more status", [status.id == job.id, status.workers, status.stored_bytes > 0]
    times = [datetime.fromisoformat(time) for time in (status.created_at, status.finished_at)]
    yield "times", [times[0] <= times[1], str(times[0].tzinfo)]
    yield "options", {name: status.options[name] for name in ("degree", *KEYED)}
    found = [client.job(reference) for reference in (job.id, job.id[:6], "demo")]
    found += [client.job(), client.job(reference="last"), *client.jobs(5), *client.jobs(limit=1)]
    yield "found", [[other.id == job.id, other.name] for other in found]
    for name, value in readings(job):
        yield f"job {name}", value


def errors(client):
    Path("empty.csv").touch()
    yield "conflict", raised(client.submit, "long.csv", key="once", **KEYED)
    yield "no job", raised(client.job, "absent")
    yield "no column", raised(client.submit, "long.csv", x="absent", y="v")
    yield "no option", raised(client.submit, "long.csv", absent=1)
    yield "empty", raised(client.submit, "empty.csv")
    yield "no store", raised(lambda: bulkfit.Client(home="empty.csv/home").fit("compact.csv"))


def select(query):
    if url := os.environ.get("BULKFIT_DATABASE_URL"):
        import psycopg

        connection = psycopg.connect(url)
    else:
        connection = sqlite3.connect(Path(os.environ["BULKFIT_HOME"], "bulkfit.db"))
    with closing(connection):
        return connection.execute(query).fetchall()


def sql(client):
    Path("bad.csv").write_text("x,y,k,site\n0,1,a,n\n1,oops,a,n\n")
    Path("good.csv").write_text("x,y,k,site\n0,1,a,n\n1,3,a,n\n2,5.1,a,n\n")
    mixed = client.fit(["good.csv", "bad.csv"], name="mixed", x="x", y="y", by=["k", "site"])
    (failure,) = mixed.status().failures
    yield "failure", [mixed.status().state, failure["what"], "oops" in failure["cause"]]

    for name, query in QUERIES.items():
        yield f"sql {name}", select(query)
    by_file = [(*row[1:4], row[4] is not None and row[4] > 12) for row in select(BY_FILE)]
    yield "sql by file", sorted(by_file)
    values = {
        name: [json.loads(cell) if isinstance(cell, str) else cell for (cell,) in select(query)]
        for name, query in JSON_QUERIES.items()
    }
    values["options"] = {name: values["options"][0][name] for name in ("degree", *KEYED)}
    yield "sql json", values


def pruning(client):
    yield "too young", client.prune("30d")
    listed = client.prune(older_than=timedelta(0), dry_run=True)
    yield "dry run", [sorted(status.name for status in listed), len(client.jobs())]
    yield "pruned", [sorted(status.name for status in client.prune("0s")), client.jobs()]
