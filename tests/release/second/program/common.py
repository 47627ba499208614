"""The files, options and small functions that the parts of the program share."""

import json
import subprocess
import sys
from pathlib import Path

import xlsxwriter

import bulkfit

RESULT_FIELDS = [
    *("status", "message", "n", "n_dropped", "degree", "solver", "coefficients", "stderr"),
    *("t", "p", "tvalues", "pvalues", "rss", "residual_sd", "max_residual", "r2", "adj_r2"),
    *("aic", "bic", "x_min", "x_max", "condition", "digits", "n_downweighted"),
    *("time_unit", "time_origin"),
]
FIT_FIELDS = ["source", "series", *RESULT_FIELDS]

KEYED = {"x": "t", "y": "v", "by": "k"}
# How to read odd.txt.
ODD = {"encoding": "cp1252", "delimiter": ";", "decimal": ",", "comment": "%", "missing": "-999"}
ODD |= {"header_line": 2, "data_line": 4, "footer_lines": 1, "date_order": "dmy"}
ODD |= {"timezone": "Europe/Paris", "ignore_flags": True, "input_format": "text"}

# Between them, these use every option of a job.
JOBS = {
    "weighted": ("long.csv", KEYED | {"y": ["v", "u"], "by": ["k", "site"], "weight": "w"}),
    "sigma": ("long.csv", KEYED | {"sigma": "w", "through": "0,2", "solver": "givens"}),
    "auto": ("long.csv", KEYED | {"degree": "auto", "max_degree": 3, "criterion": "bic"}),
    "clip": ("long.csv", KEYED | {"degree": 2, "robust": "clip", "tuning": 1.2}),
    "transformed": (
        "long.csv",
        KEYED | {"x_transform": "sqrt", "y_transform": "log", "x_range": ["..4", "7.."]},
    ),
    "formula": ("long.csv", KEYED | {"weight": "1/y^2", "solver": "normal"}),
    "rows": ("wide.csv", {"layout": "rows", "no_intercept": True}),
    "sheet": ("book.xlsx", {"sheet": "second", "layout": "columns"}),
    "compact": ("compact.csv", {"date_format": "%Y%m%d"}),
    "tables": ("sections.csv", {"table": "all"}),
    "combined": ("logs/*.csv", {"combine": True}),
    "hive": ("lake", {"x": "x", "y": "y", "by": "site"}),
    "odd": (
        "odd.txt",
        ODD | {"x": "day", "time": "clock", "y": 3, "time_unit": "h", "time_origin": "2024-02-01"},
    ),
}


def curve(x, k=0):
    return round(2 + k + 3 * x - 0.1 * x * x + 0.05 * (k + 1) * (-1) ** x * (1 + x % 3), 4)


def write(name, lines, encoding="utf-8"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("\n".join(lines) + "\n", encoding)


def write_files():
    lines = [f"{k},n,{x},{curve(x, k)},{curve(x, 5)},{1 + x % 2}" for k in (0, 1) for x in range(9)]
    write("long.csv", ["k,site,t,v,u,w", *lines, "2,n,0,1,1,1"])
    write("points.csv", ["which,where,reading,remark", "1,2.5,10,a", "0,40,12,b", "9,1,1,c"])
    write("wide.csv", ["name,1,2,3,4", "a,2,4.1,6,8", "b,3,6,9.2,12"])
    lines = [f"{day:02}/02/2024;10:30;{curve(day)}".replace(".", ",") for day in range(1, 7)]
    lines += ["% off", "07/02/2024;10:30;-999", "08/02/2024;11:00;19,5*", "end;0;0"]
    write("odd.txt", ["Messung é", "day;clock;v", "date;time;V", *lines], "cp1252")
    write("compact.csv", ["day,v", "20240101,1", "20240103,2", "20240109,4.5"])
    scans = [["x,y", *(f"{x},{curve(x, k)}" for x in range(4 * k, 4 * k + 4))] for k in (0, 1)]
    write("sections.csv", ["Scan 1", *scans[0], "", "Scan 2", *scans[1]])
    for number, lines in enumerate(scans):
        write(f"logs/{number}.csv", lines)
        write(f"lake/site=s{number}/part.csv", lines)
    with xlsxwriter.Workbook("book.xlsx") as book:
        for name, y in {"first": [0, 0, 1], "second": [1, 3, 5.5]}.items():
            sheet = book.add_worksheet(name)
            sheet.write_column(0, 0, ["x", 1, 2, 3])
            sheet.write_column(0, 1, ["y", *y])


def fields(thing, names):
    return {name: getattr(thing, name) for name in names}


def rows(frame):
    return json.loads(frame.write_json())


def text_of(name):
    return Path(name).read_text("utf-8")


def raised(call, *arguments, **options):
    """Return the names of the exception classes that would catch what a call raises."""
    try:
        call(*arguments, **options)
    except bulkfit.BulkfitError as error:
        kinds = [bulkfit.UsageError, bulkfit.InputError, bulkfit.NotFoundError]
        kinds += [bulkfit.ConflictError, bulkfit.StoreError, bulkfit.BrokerError]
        kinds += [bulkfit.WaitTimeoutError, ValueError, LookupError, TimeoutError]
        return [kind.__name__ for kind in kinds if isinstance(error, kind)]


def run(*arguments, **options):
    command = [sys.executable, "-m", "bulkfit", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def output(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
