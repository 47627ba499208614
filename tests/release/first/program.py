"""A user's program, written against the first release: all its API, commands and documented SQL.

``program.py python`` and ``program.py commands`` work in the current folder, and print what they
saw. What that release printed is in python.json and commands.json. Never adapt this to a change.
"""

import csv
import io
import json
import math
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import bulkfit

ARRAYS = """status message n n_dropped n_downweighted degree solver coefficients stderr rss
residual_sd max_residual r2 adj_r2 aic bic x_min x_max condition digits""".split()  # noqa: SIM905
FIT = ["source", "series", *ARRAYS, "t", "p", "time_unit", "time_origin"]
PROGRESS = ["state", "files", "files_read", "series", "series_done"]
STATUS = [*PROGRESS, "name", "counts", "failures", "guesses", "workers"]
QUERIES = [
    """SELECT series, r2, c0, c1, c2, c3 FROM fits JOIN jobs ON jobs.id = fits.job_id
    WHERE jobs.name = 'demo' AND r2 IS NOT NULL ORDER BY r2 LIMIT 10""",
    """SELECT sources.name, status, count(*), min(digits) > 13
    FROM fits JOIN sources ON sources.job_id = fits.job_id AND sources.id = fits.source_id
    GROUP BY sources.job_id, sources.name, status ORDER BY 1, 2""",
    """SELECT series, c1, se1 FROM fits
    WHERE job_id = (SELECT id FROM jobs ORDER BY created_at DESC LIMIT 1) AND abs(c1) > 3 * se1
    ORDER BY series""",
    """SELECT jobs.name, key, created_at > 1e9, sources.id, sources.name, state, error
    FROM jobs JOIN sources ON sources.job_id = jobs.id
    WHERE options IS NOT NULL AND guesses IS NOT NULL ORDER BY 1, 4""",
    """SELECT source_id, position, series, "keys", status, message, n, n_dropped, degree, rss,
    residual_sd, max_residual, adj_r2, aic, bic, x_min, x_max, n_downweighted, time_unit,
    time_origin, c30, se0, se30 FROM fits ORDER BY series""",
]


def curve(x, k=0):
    return round(2 + k + 3 * x - 0.5 * x * x + 0.01 * (k + 1) * (-1) ** x * (1 + x % 3), 4)


def write_files():
    rows = [f"{k},n,{x},{curve(x, k)},{curve(x, 5)},{1 + x % 2}" for k in (0, 1) for x in range(30)]
    Path("long.csv").write_text("\n".join(["k,site,t,v,u,w", *rows, "2,n,0,1,1,1\n"]))
    Path("points.csv").write_text("which,where\n1,2.5\n0,40\n")
    Path("wide.csv").write_text("name,1,2,3,4\na,2,4.1,6,8\nb,3,6,9.2,12\n")
    lines = [f"{day:02}/02/2024 10:00;{curve(day)}".replace(".", ",") for day in range(1, 7)]
    odd = ["Messung é", "when;v", "date;V", *lines, "% off", "07/02/2024 10:00;-999", "end;0\n"]
    Path("odd.txt").write_text("\n".join(odd), "cp1252")
    Path("compact.csv").write_text("day,v\n20240101,1\n20240103,2\n20240109,4.5\n")
    sheets = {"first": [0.0, 0, 1], "second": [1, 3, 5.5]}
    with pd.ExcelWriter("book.xlsx", engine="xlsxwriter") as book:
        for name, y in sheets.items():
            pd.DataFrame({"x": [1, 2, 3], "y": y}).to_excel(book, sheet_name=name, index=False)


KEYED = {"x": "t", "y": "v", "by": "k"}
JOBS = {
    "weighted": ("long.csv", KEYED | {"y": ["v", "u"], "by": ["k", "site"], "weight": "w"}),
    "sigma": ("long.csv", KEYED | {"sigma": "w", "through": "0,2", "solver": "givens"}),
    "auto": ("long.csv", KEYED | {"degree": "auto", "max_degree": 2}),
    "robust": ("long.csv", KEYED | {"degree": 2, "robust": "tukey"}),
    "rows": ("wide.csv", {"layout": "rows", "no_intercept": True}),
    "sheet": ("book.xlsx", {"sheet": "second", "input_format": "xlsx", "layout": "columns"}),
    "compact": ("compact.csv", {"date_format": "%Y%m%d"}),
    "odd": (
        "odd.txt",
        {"encoding": "cp1252", "delimiter": ";", "decimal": ",", "comment": "%", "missing": "-999"}
        | {"header_line": 2, "data_line": 4, "footer_lines": 1, "date_order": "dmy"}
        | {"timezone": "Europe/Paris", "time_unit": "h", "time_origin": "2024-02-01"},
    ),
}


def fields(thing, names):
    return {name: getattr(thing, name) for name in names}


def rows(frame):
    return json.loads(frame.write_json())


def raised(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except bulkfit.BulkfitError as error:
        ours = [bulkfit.UsageError, bulkfit.InputError, bulkfit.NotFoundError]
        ours += [bulkfit.ConflictError, bulkfit.StoreError, bulkfit.BrokerError]
        kinds = [*ours, bulkfit.WaitTimeoutError, ValueError, LookupError, TimeoutError]
        return [kind.__name__ for kind in kinds if isinstance(error, kind)]


def run(*arguments, **options):
    command = [sys.executable, "-m", "bulkfit", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def select(query):
    if url := os.environ.get("BULKFIT_DATABASE_URL"):
        import psycopg

        connection = psycopg.connect(url)
    else:
        connection = sqlite3.connect(Path(os.environ["BULKFIT_HOME"], "bulkfit.db"))
    with closing(connection):
        return connection.execute(query).fetchall()


def arrays():
    x = np.arange(30)
    y = np.array([[curve(at, k) for at in range(30)] for k in range(2)])
    calls = {
        "one": bulkfit.fit(x, y[0], 2),
        "auto": bulkfit.fit(x, y, degree="auto", max_degree=2, threads=2),
        "ragged": bulkfit.fit(x, y[0], degree=2, offsets=[0, 2, 30], solver="givens"),
        "weighted": bulkfit.fit(x=x, y=y, weight=1 + x % 2, no_intercept=True),
        "sigma": bulkfit.fit(x, y[1], sigma=0.5, through=(0, 3)),
        "robust": bulkfit.fit(x, y[1], degree=2, robust="huber"),
    }
    for name, fits in calls.items():
        assert isinstance(fits, bulkfit.Fits)
        yield f"fit {name}", {"len": len(fits)} | fields(fits, ARRAYS)
    yield "wrong degree", raised(bulkfit.fit, x, y, degree=-1)


def python():
    yield from arrays()
    home = os.environ["BULKFIT_HOME"]
    nothing = dict.fromkeys(["database_url", "broker_url", "data_url", "config"])
    with bulkfit.Client(home=home, **nothing) as client:
        for name, (path, options) in JOBS.items():
            job = client.fit(path, name=name, **options)
            yield name, rows(job.results())
            job.delete()

        seen = []
        frames = [pl.read_csv("long.csv"), pd.read_csv("long.csv")]
        job = client.fit(frames, on_progress=seen.append, **KEYED)
        yield "frames", rows(job.results(status="ok").select("series", "coefficients"))
        yield "progress", fields(max(seen, key=lambda it: it.series_done), PROGRESS)
        source = job.results()["source"][-1]
        yield "by source", job.fit("1", source=source).coefficients
        job.delete()

        job = client.submit(Path("long.csv"), name="demo", key="once", degree=2, **KEYED)
        assert isinstance(job, bulkfit.Job) and isinstance(job.status(), bulkfit.JobStatus)
        assert client.submit("long.csv", key="once", degree=2, **KEYED).id == job.id
        yield "conflict", raised(client.submit, "long.csv", key="once", **KEYED)
        yield "timeout", raised(job.wait, timeout=0.01)
        yield "queued", fields(job.status(), STATUS[:5])
        yield "steering", [job.cancel(), job.cancel(), job.status().state, job.retry(), job.retry()]
        assert run("worker", "--burst", "--concurrency", 1).returncode == 0
        status = job.wait(100, seen.append).status()
        yield "status", fields(status, STATUS)
        assert status.id == job.id and status.created_at <= status.finished_at
        yield "options", status.options["degree"]
        yield "found", [client.job(it).id == job.id for it in (job.id, "demo", "last")]
        yield "jobs", [it.name for it in client.jobs(5)]

        chosen = {"where": "r2 > 0.5 and c0 is not null", "sort": "-se1", "limit": 1}
        yield "results", rows(job.results(series=["0", "1"], status="ok", **chosen))
        yield "types", {name: str(kind) for name, kind in job.results().schema.items()}
        yield "batches", rows(pl.concat(job.iter_results(status=["too_few_points"])))
        yield "at", rows(job.predict([20, 45], series="1", level=0.9))
        points = pl.DataFrame({"k": ["1", "0"], "t": [2.5, 40]})
        yield "points", rows(job.predict(points=points))
        fit = job.fit("1")
        assert isinstance(fit, bulkfit.Fit)
        yield "one fit", fields(fit, FIT) | {"at": fit([1, 2]), "numpy": fit.to_polynomial()(2.0)}
        job.plot("fit.svg", "1")
        job.report("report.html")
        yield "pictures", ["<svg" in Path("fit.svg").read_text(), "demo" in _text("report.html")]

        yield "no job", raised(client.job, "absent")
        yield "no series", raised(job.fit, "absent")
        yield "no column", raised(client.submit, "long.csv", x="absent", y="v")
        Path("empty.csv").touch()
        yield "no table", raised(client.submit, "empty.csv")
    for number, query in enumerate(QUERIES):
        yield f"query {number}", select(query)


def _text(name):
    return Path(name).read_text("utf-8")


def flags(options):
    for name, values in options.items():
        for value in values if isinstance(values, list) else [values]:
            yield f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")


def cells(text):
    def number(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    return [{k: number(v) for k, v in row.items()} for row in csv.DictReader(io.StringIO(text))]


def commands():
    def output(*arguments, **options):
        done = run(*arguments, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    for name, (path, options) in JOBS.items():
        yield name, json.loads(output("fit", path, *flags(options), "--format", "json"))
    yield "stdin", cells(output("fit", "-", "--format", "csv", input="x,y\n0,1\n1,3\n2,5.5\n"))

    Path("settings.toml").write_text("shutdown_seconds = 5\n")
    home = os.environ["BULKFIT_HOME"]
    places = ["--home", home, "--config", "settings.toml", "--data-url", f"{home}/datasets"]
    submit = ["submit", "long.csv", *flags(KEYED), "--degree", 2, "--name", "demo", "--key", "a"]
    job = output(*submit, *places).strip()
    steps = [["cancel", job], ["status", job, "--wait"], ["retry", "demo"], ["worker", "--check"]]
    steps += [["worker", "--burst", "--concurrency", 1], ["retry", "last", "--wait"]]
    yield "steering", [run(*step).returncode for step in steps]
    assert output(*submit, "--wait").strip() == job
    status = json.loads(output("status", "demo", "--wait", "--format", "json"))
    yield "status", {name: status[name] for name in STATUS}
    yield "status fields", dict.fromkeys(status)
    (listed,) = json.loads(output("jobs", "--limit", 1, "--format", "json"))
    yield "jobs fields", dict.fromkeys(listed)
    assert listed["id"] == job and job in output("jobs")

    chosen = ["--series", 0, "--series", 1, "--status", "ok", "--where", "n >= 3", "--sort", "-c0"]
    yield "jsonl", json.loads(output("results", job, *chosen, "--limit", 1, "--format", "jsonl"))
    output("results", job, "-o", "fits.csv")
    yield "csv", cells(_text("fits.csv"))
    output("results", job, "--output", "fits.parquet")
    yield "parquet", rows(pl.read_parquet("fits.parquet"))
    at = ["--at", 20, "--at", 45, "--series", 1, "--level", 0.99]
    yield "at", cells(output("predict", job, *at, "--format", "csv"))
    points = ["--points", "points.csv", "--x", "where", "--by", "which", "--delimiter", ","]
    yield "points", json.loads(output("predict", job, *points, "--format", "json"))
    output("plot", job, "--series", 1, "-o", "fit.png")
    output("report", job, "-o", "report.html")
    yield "pictures", [b"PNG" in Path("fit.png").read_bytes()[:4], "demo" in _text("report.html")]

    steps = [["delete", job], ["results", job], ["fit", "long.csv", "--degree", 99], ["--version"]]
    steps += [["jobs", "--database-url", "nonsense"], ["worker", "--broker-url", "nonsense"]]
    yield "exits", [run(*step).returncode for step in steps]


def plain(value):
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: plain(it) for name, it in value.items()}
    if isinstance(value, list | tuple):
        return [plain(it) for it in value]
    return "nan" if isinstance(value, float) and math.isnan(value) else value


if __name__ == "__main__":
    write_files()
    seen = {"python": python, "commands": commands}[sys.argv[1]]()
    print("{\n" + ",\n".join(f'"{name}": {json.dumps(plain(it))}' for name, it in seen) + "\n}")
