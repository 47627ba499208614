"""Use every command, with every flag."""

import csv
import io
import json
import os
from pathlib import Path

import pandas as pd
import polars as pl
from common import JOBS, KEYED, ODD, output, rows, run, text_of

# A flag that takes a value ends in "=". These serve where a real run does not use each flag.
SETTINGS = "home= database-url= broker-url= data-url= config="
FILE = """missing= ignore-flags timezone= date-order= date-format= input-format= sheet= table=
    encoding= delimiter= decimal= comment= header-line= data-line= footer-lines="""
COLUMNS = "x= time= y= by= layout= combine weight= sigma= time-unit= time-origin="
MODEL = """degree= max-degree= criterion= solver= no-intercept through= robust= tuning= x-transform=
    y-transform= x-range="""
CHOICE = "series= source= where="
OUTPUT = "format= output="
POINTS = f"at= points= level= derivative= by= {FILE} {CHOICE} {OUTPUT} {SETTINGS}"
FLAGS = {
    "fit": f"{COLUMNS} {MODEL} {FILE} name= no-store {OUTPUT} {SETTINGS}",
    "submit": f"{COLUMNS} {MODEL} {FILE} name= key= wait {SETTINGS}",
    "rolling": f"window= span= center min-points= degree= {COLUMNS} {FILE} {OUTPUT}",
    "worker": f"concurrency= burst check {SETTINGS}",
    "jobs": f"limit= format= {SETTINGS}",
    "status": f"wait format= {SETTINGS}",
    "results": f"{CHOICE} status= sort= columns= limit= {OUTPUT} {SETTINGS}",
    "predict": f"x= time= {POINTS}",
    "invert": f"y= within= replicates= mean {POINTS}",
    "residuals": f"{CHOICE} fitted {OUTPUT} {SETTINGS}",
    "plot": f"{CHOICE} output= {SETTINGS}",
    "report": f"output= {SETTINGS}",
    "retry": f"wait {SETTINGS}",
    "prune": f"older-than= dry-run {SETTINGS}",
    **dict.fromkeys(["metrics", "cancel", "delete", "adopt"], SETTINGS),
    "completion": "",
}
STATUS = ["state", "files", "files_read", "series", "series_done", "share_read", "name", "counts"]
STATUS += ["failures", "guesses", "workers", "notes"]
CHOSEN = ["--series", 0, "--series", 1, "--source", "long.csv", "--where", "n >= 3 and p1 < 0.05"]


def flags(options):
    for name, values in options.items():
        for value in values if isinstance(values, list) else [values]:
            yield f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")


def cells(text, delimiter=","):
    def number(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    lines = csv.DictReader(io.StringIO(text), delimiter=delimiter)
    return [{name: number(cell) for name, cell in line.items()} for line in lines]


def records(*arguments, **options):
    return json.loads(output(*arguments, "--format", "json", **options))


def exits(*commands):
    return [run(*command).returncode for command in commands]


def observe():
    # An unknown flag is refused even beside --help, which ends the command before values are read.
    for command, names in FLAGS.items():
        given = [f"--{name.replace('=', '=1')}" for name in names.split()]
        yield f"flags of {command}", command in output(command, "--help", *given)
    yield "unknown flag", exits(["fit", "--help", "--absent"])
    yield from fitting()
    yield from steering()
    yield from reading()
    yield from deleting()


def fitting():
    for name, (path, options) in JOBS.items():
        storing = ["--name", name] if name in ("odd", "weighted") else ["--no-store"]
        yield name, records("fit", path, *flags(options), *storing)
    yield "stdin", cells(output("fit", "-", "--format", "csv", input="x,y\n0,1\n1,3\n2,5.5\n"))
    window = ["--window", 5, "--degree", 2, "--center", "--min-points", 4, "--weight", "w"]
    yield "window", records("rolling", "long.csv", *flags(KEYED), *window)
    output("rolling", "odd.txt", *flags(JOBS["odd"][1]), "--span", "4d", "-o", "rolling.csv")
    yield "span", cells(text_of("rolling.csv"))


def steering():
    Path("settings.toml").write_text("shutdown_seconds = 5\n")
    home = os.environ["BULKFIT_HOME"]
    places = ["--home", home, "--config", "settings.toml", "--data-url", f"{home}/datasets"]
    places += ["--database-url", f"sqlite:///{home}/bulkfit.db"]
    submit = ["submit", "long.csv", *flags(KEYED), "--degree", 2, "--name", "demo", "--key", "a"]
    job = output(*submit, *places).strip()
    samples = [line.split() for line in output(*places, "metrics").splitlines() if line[:1] != "#"]
    gauges = {name: float(value) for name, value in samples}
    states = ("queued", "running", "done", "failed", "cancelled")
    yield "tasks", {state: gauges[f'bulkfit_tasks{{state="{state}"}}'] for state in states}
    yield "workers", [gauges["bulkfit_workers"], gauges["bulkfit_worker_slots"]]
    assert gauges['bulkfit_tasks{state="waiting"}'] >= 0
    assert gauges["bulkfit_oldest_queued_seconds"] > 0
    yield "cancelled", exits(["cancel", job[:6]], ["status", job, "--wait"], ["retry", "demo"])
    yield "no worker", exits(["worker", "--check"])
    output("worker", "--burst", "--concurrency", 1)
    output("retry", "last", "--wait")
    assert output(*submit, "--wait").strip() == job

    status = records("status", "demo", "--wait")
    yield "status", {name: status[name] for name in STATUS}
    yield "status fields", dict.fromkeys(status)
    listed = json.loads(output("jobs", "--limit", 1, "--format", "jsonl"))
    yield "jobs fields", dict.fromkeys(listed)
    assert listed["id"] == job and job in output("jobs") and "succeeded" in output("status", job)


def reading():
    query = [*CHOSEN, "--status", "ok", "--sort", "-abs(t1)", "--limit", 1]
    yield "jsonl", json.loads(output("results", "demo", *query, "--format", "jsonl"))
    yield "tsv", cells(output("results", "demo", "--columns", "k,n,c1", "--format", "tsv"), "\t")
    yield "table", "too_few_points" in output("results", "demo", "--format", "table")
    output("results", "demo", "-o", "fits.csv")
    yield "csv", cells(text_of("fits.csv"))
    output("results", "demo", "--output", "fits.parquet")
    yield "parquet", rows(pl.read_parquet("fits.parquet"))
    output("results", "demo", "-o", "fits.xlsx")
    yield "xlsx", cells(pd.read_excel("fits.xlsx", engine="calamine").to_csv(index=False))

    at = ["--at", 2, "--at", 45, "--level", 0.99, "--derivative", 1]
    yield "predict", records("predict", "demo", *at, *CHOSEN)
    points = ["--points", "points.csv", "--by", "which"]
    yield "predict points", records("predict", "demo", *points, "--x", "where")
    dates = ["--points", "odd.txt", "--x", "day", "--time", "clock", *flags(ODD)]
    yield "predict dates", records("predict", "odd", *dates)
    at = ["--at", 10, "--level", 0.9, "--replicates", 3, "--within", "0..40"]
    yield "invert", records("invert", "demo", *at, *CHOSEN)
    yield "invert slope", records("invert", "demo", "--at", 0, "--derivative", 1)
    yield "invert points", records("invert", "demo", *points, "--y", "reading", "--mean")
    yield "residuals", records("residuals", "demo", *CHOSEN)
    yield "fitted", cells(output("residuals", "weighted", "--fitted", "--format", "csv"))

    output("plot", "demo", *CHOSEN, "-o", "fit.png")
    output("plot", "odd", "--output", "fit.pdf")
    output("report", "demo", "-o", "report.html")
    starts = [Path(name).read_bytes()[1:4].decode() for name in ("fit.png", "fit.pdf")]
    yield "pictures", [*starts, "demo" in text_of("report.html")]
    yield "shells", ["bulkfit" in output("completion", shell) for shell in ("bash", "zsh", "fish")]


def deleting():
    yield "dry run", "demo" in output("prune", "--older-than", "0s", "--dry-run")
    yield "deleted", exits(["adopt"], ["delete", "odd", "weighted"], ["results", "odd"])
    yield "pruned", ["demo" in output("prune", "--older-than", "0min"), records("jobs")]
    yield "wrong", exits(["fit", "long.csv", "--degree", 99], ["worker", "--broker-url", "no"])
    yield "about", exits(["--version"], ["-h"])
