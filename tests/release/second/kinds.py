"""The kinds of job in the second release's fixtures, and the files that they read."""

import zipfile
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import xlsxwriter

_NOISE = np.random.default_rng(0)


@dataclass(frozen=True)
class Kind:
    path: str
    options: dict
    at: float | str = 2.5  # an x to predict at
    # Constants of the release to lower, so that small files take many tasks.
    limits: dict[str, int] = field(default_factory=dict)


def y(x):
    return round(20 + 2 * x - 0.05 * x * x + _NOISE.normal(0, 0.3), 3)


def table(name, header, rows, delimiter=","):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = [header, *(delimiter.join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines) + "\n", "utf-8")
    return path


def models():
    """Write one table, and return kinds that fit it with every sort of model."""
    rows = [
        (site, probe, x, y(x) + 9 * (x == 6), y(x), 1 + x % 3)
        for x in range(12)
        for site in ("north", "s/é")
        for probe in ("007", "NA")
    ]
    rows += [("north", "lone", 1, 2, 3, 1), ("north", "007", 13, "NA", 3, 1)]
    table("long.csv", "site,probe,t,v,u,w", rows)
    options = {
        "keyed": {"degree": 2},
        "weighted": {"degree": 2, "weight": "w"},
        "sigma": {"sigma": "w", "through": (0, 20)},
        "several-y": {"y": ["v", "u"], "solver": "givens"},
        "auto": {"degree": "auto", "max_degree": 3},
        "auto-bic": {"degree": "auto", "criterion": "bic"},
        "transformed": {"x_transform": "sqrt", "y_transform": "log", "no_intercept": True},
        "ranged": {"x_range": ["..4", (7, None)], "weight": "1/x^2"},
        "huber": {"degree": 2, "robust": "huber"},
        "tukey": {"robust": "tukey", "tuning": 4},
        "clip": {"robust": "clip", "tuning": 2},
        "baseline": {"degree": 2, "robust": "baseline"},
    }
    keyed = {"x": "t", "y": "v", "by": ["site", "probe"]}
    return {name: Kind("long.csv", keyed | own) for name, own in options.items()}


def formats():
    """Write files of several layouts and formats, and return a kind for each."""
    start = datetime(2024, 3, 30)
    times = [(k, start + timedelta(hours=7 * x + 6 * k), y(x)) for k in (0, 1) for x in range(8)]
    table("dated.csv", "k,when,v", [(k, f"{t:%d.%m.%Y %H:%M}", v) for k, t, v in times])
    pl.DataFrame(times, ["k", "when", "v"], orient="row").write_parquet("typed.parquet")
    table("durations.csv", "elapsed,v", [(f"{9 * x}:30:00", y(x)) for x in range(6)])
    table("columns.csv", "nm,a,b", [(x, y(x), y(x)) for x in range(8)])
    table("rows.csv", "name,1,2,3,4", [(name, *map(y, range(4))) for name in "aba"])
    with zipfile.ZipFile("tables.zip", "w") as archive:
        for name in ("a.csv", "sub/b.csv"):
            archive.writestr(name, "x,y\n" + "".join(f"{x},{y(x)}\n" for x in range(5)))
    with xlsxwriter.Workbook("book.xlsx") as book:
        for name in ("first", "second"):
            sheet = book.add_worksheet(name)
            sheet.write_column(0, 0, ["x", *range(5)])
            sheet.write_column(0, 1, ["y", *map(y, range(5))])
    scans = [f"Scan {n}\nx,y\n" + "".join(f"{x},{y(x)}\n" for x in range(6)) for n in (1, 2)]
    Path("sections.csv").write_text("\n".join(scans))
    dated = {"x": "when", "y": "v", "by": "k", "time_unit": "h"}
    noon = "2024-03-31T12:00:00Z"
    return {
        "dated": Kind("dated.csv", dated | {"degree": 2, "timezone": "Europe/Paris"}, noon),
        "parquet": Kind("typed.parquet", dated | {"time_origin": "2024-03-01"}, noon),
        "durations": Kind("durations.csv", {"time_unit": "h"}, "12:30:00"),
        "columns": Kind("columns.csv", {"layout": "columns", "degree": 2}),
        "rows": Kind("rows.csv", {"layout": "rows"}),
        "zip": Kind("tables.zip", {}),
        "workbook": Kind("book.xlsx", {"sheet": "second"}),
        "sections": Kind("sections.csv", {"table": "all"}),
    }


def datasets():
    """Write folders and large files, and return kinds whose jobs have many tasks."""
    for n in range(5):
        rows = [(k, x, y(x)) for k in "ab" for x in range(4 * n, 4 * n + 4)]
        table(f"many/{n}.csv", "k,x,y", rows)
    table("mixed/bad.csv", "x,y", [(0, 1), (1, "oops"), (2, 3)])
    table("mixed/good.csv", "x,y", [(x, y(x)) for x in range(5)])
    for site in ("east", "w%2Fest"):
        for x in range(4):
            table(f"lake/site={site}/day={x}/part.csv", "v", [[y(x)], [y(x)]])
    # Only the last file tells the day from the month, so the others are scanned again.
    for n, days in enumerate([(1, 2, 3), (5, 7, 9), (13, 15, 20)]):
        table(f"days/{n}.csv", "when,v", [(f"{day:02}/02/2024", y(day)) for day in days])
    # The padding makes a file too large to share a stored file with others.
    rows = [(f"s{n // 150}", n % 150 / 10, y(n % 150 / 10), "pad" * 160) for n in range(600)]
    table("large.csv", "k,x,y,remark", rows)
    rows.insert(450, ["# a comment, which only a scan of the whole file can judge"])
    table("commented.csv", "k,x,y,remark", rows)
    for x in range(8):
        table(f"scattered/{x}.csv", "k,x,y", [(k, x, y(x)) for k in _NOISE.permutation(12)])

    keyed = {"x": "x", "y": "y", "by": "k"}
    combined = keyed | {"combine": True}
    pairs = {"steps.lots.PACK_FILES": 2, "steps.lots.COMBINED_FILES": 2}
    singly = {"steps.lots.COMBINED_FILES": 1}
    splits = {"steps.lots.SPLIT_BYTES": 70_000, "ingest.grouping.GROUP_POINTS": 300}
    tiers = singly | {"ingest.grouping.GROUP_POINTS": 16, "steps.dealing.SLICES": 2}
    tiers["steps.dealing.FAN_IN"] = 2
    return {
        "packs": Kind("many", keyed, limits=pairs),
        "refused": Kind("mixed", {}),
        "combined": Kind("many", combined | {"degree": 2}, limits=pairs),
        "combined-refused": Kind("mixed", {"combine": True}, limits=singly),
        "hive": Kind("lake", {"x": "day", "y": "v", "by": "site"}, limits=pairs),
        "rescanned": Kind("days", {"combine": True}, "2024-02-10", singly),
        "split": Kind("large.csv", keyed | {"degree": 2}, limits=splits),
        "unsplittable": Kind("commented.csv", keyed, limits=splits),
        "scattered": Kind("scattered", combined | {"weight": "y"}, limits=tiers),
    }


def cubes():
    """Write the files that need the xarray extra, and return a kind for each."""
    import xarray as xr

    values = [[[y(x) for x in range(6)] for _ in range(3)] for _ in range(2)]
    axes = {"lat": [10.5, 20.0], "lon": [1, 2, 3], "year": range(6)}
    xr.DataArray(values, axes, name="v").to_netcdf("cube.nc")
    return {"netcdf": Kind("cube.nc", {"x": "year", "y": "v", "degree": 2})}
