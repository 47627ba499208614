"""Every command that reads fits, on every kind of job. Most faults lie where two features meet.

Each kind spells the same points in its own way, so one oracle serves them all.
"""

import gzip
import io
import tarfile
import zipfile
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from polars.testing import assert_frame_equal
from pybaselines.polynomial import imodpoly
from scipy import stats
from statsmodels.stats.outliers_influence import OLSInfluence

from bulkfit.ingest import grouping
from bulkfit.steps import file_groups, partition
from tests.support.site import ROOT, Site

STEPS = np.arange(12.0)
Y = (10 + 2 * STEPS + np.random.default_rng(0).normal(0, 0.05, 12)).round(3)  # of key a
ASKED, READ = 5, 20.5  # the step that is predicted, and the y that is read back

NUMBERS = [str(n) for n in range(12)]
UNIX = [str(1_700_000_000 + n) for n in range(12)]
DATES = [str(datetime(2024, 1, 25, 20) + timedelta(n)) for n in range(12)]
CLOCK = [f"{n:02}:00:00" for n in range(12)]
ELAPSED = [f"{24 * n}:00:00" for n in range(12)]
WEIGHTS = 1 + STEPS % 3


def long(xs=NUMBERS, **more):
    rows = {"k": np.repeat(["a", "b"], 12), "x": np.tile(xs, 2), "y": np.append(Y, 50 - Y)}
    return pl.DataFrame(rows | {name: np.resize(values, 24) for name, values in more.items()})


def typed(xs):
    return long(xs).with_columns(pl.col("x").str.to_datetime())


def titled(*frames):
    return "\n".join(
        f"Run {title}\n{frame.write_csv()}" for title, frame in zip("AB", frames, strict=True)
    )


def zipped(*frames):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for number, frame in enumerate(frames):
            archive.writestr(f"{number}.csv", frame.write_csv())
    return content.getvalue()


@dataclass
class Kind:
    files: dict  # a frame, text or bytes for each name
    options: str
    xs: list = field(default_factory=lambda: NUMBERS)
    weights: object = 1.0
    new_weight: float | None = 1.0  # of a reading at ASKED in a file of points
    points: str = ""  # that file's columns and row, if more than x
    is_wide: bool = False
    is_robust: bool = False


BY = "--x x --y y --by k"
HALVES = long(DATES)[:6], long(DATES)[6:]
WIDE, TURNED = long(DATES).pivot("k", index="x"), long(DATES).pivot("x", index="k")
KINDS = {
    "plain": Kind({"a.csv": long()}, BY),
    "unix times": Kind({"a.csv": long(UNIX)}, BY, UNIX),
    "dated": Kind(
        {"a.csv": long(DATES)}, f"{BY} --timezone Asia/Tokyo --x-range 2024-01-02..", DATES
    ),
    "typed dates": Kind({"a.parquet": typed(DATES)}, BY, DATES),
    "workbook": Kind({"a.xlsx": typed(DATES)}, BY, DATES),
    "time of day": Kind(
        {"a.csv": long(CLOCK)}, f"{BY} --date-format %H:%M:%S --time-unit h", CLOCK
    ),
    "durations": Kind({"a.csv": long(ELAPSED)}, f"{BY} --x-range ..264:00:00", ELAPSED),
    "date and time": Kind(
        {"a.csv": long(["2024-01-25"] * 12, clock=CLOCK)},
        f"{BY} --time 4 --time-unit h",
        [f"2024-01-25 {time}" for time in CLOCK],
        points=f"clock,x\n{CLOCK[ASKED]},2024-01-25",
    ),
    "decimal commas, packed": Kind(
        {"a.csv.gz": gzip.compress(long().write_csv(separator=";", decimal_comma=True).encode())},
        BY,
    ),
    "weighted": Kind(
        {"a.csv": long(DATES, w=WEIGHTS)},
        f"{BY} --weight 4 --degree auto",
        DATES,
        WEIGHTS,
        3,
        f"w,x\n3,{DATES[ASKED]}",
    ),
    "weight formula": Kind({"a.csv": long()}, f"{BY} --weight 1/y", weights=1 / Y, new_weight=None),
    "sigma": Kind({"a.csv": long(s=0.05)}, f"{BY} --sigma s --through 0,10", is_robust=True),
    "tukey": Kind({"a.csv": long(UNIX)}, f"{BY} --robust tukey --weight 1/y", UNIX, is_robust=True),
    "clipped": Kind({"a.csv": long(DATES)}, f"{BY} --robust clip", DATES),
    "transformed": Kind(
        {"a.csv": long(DATES)}, f"{BY} --y-transform sqrt --degree 3", DATES, is_robust=True
    ),
    "baseline": Kind({"a.csv": long(UNIX)}, f"{BY} --robust baseline", UNIX, is_robust=True),
    "several y": Kind({"a.csv": long(DATES, v=1)}, f"{BY} --y v", DATES, is_wide=True),
    "columns": Kind({"a.csv": WIDE}, "--layout columns", DATES, is_wide=True),
    "rows": Kind({"a.csv": TURNED}, "--layout rows", DATES, is_wide=True),
    "rows of durations": Kind(
        {"a.csv": long(ELAPSED).pivot("x", index="k")}, "--layout rows", ELAPSED, is_wide=True
    ),
    "several files": Kind({"a.csv": long()[12:], "b.csv": long()[:12]}, BY),
    "zip": Kind({"a.zip": zipped(long()[12:], long()[:12])}, BY),
    "all tables": Kind({"a.csv": titled(long()[12:], long()[:12])}, f"{BY} --table all"),
    "combined": Kind(
        {"a.csv": HALVES[0], "b.parquet": HALVES[1]["y", "k", "x"]}, f"{BY} --combine", DATES
    ),
    "combined tables": Kind(
        {"a.csv": titled(*HALVES)}, f"{BY} --table all --combine --robust clip", DATES
    ),
    "combined columns": Kind(
        {"a.csv": WIDE[:6], "b.csv": WIDE[6:]["x", "b", "a"]},
        "--layout columns --combine",
        DATES,
        is_wide=True,
    ),
    "combined rows": Kind(
        {"a.csv": TURNED[:, :7], "b.csv": TURNED[["k", *DATES[6:]]]},
        "--layout rows --combine",
        DATES,
        is_wide=True,
    ),
    "folders": Kind(
        {
            f"k={k}/{n}.csv": half.filter(k=k).drop("k")
            for n, half in enumerate(HALVES)
            for k in "ab"
        }
        | {"k=b/0.csv": HALVES[0].drop("k")},
        BY,
        DATES,
    ),
    "split": Kind({"a.csv": long(DATES).sort("x")}, f"{BY} --robust clip", DATES),
}


def write(folder, files):
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, pl.DataFrame):
            writers = {".parquet": content.write_parquet, ".xlsx": content.write_excel}
            writers.get(path.suffix, content.write_csv)(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("name", KINDS)
def test_every_command_agrees_with_statsmodels(site, run, name, tmp_path, monkeypatch):
    kind = KINDS[name]
    if name == "split":
        monkeypatch.setattr(file_groups, "SPLIT_BYTES", 100)
        monkeypatch.setattr(grouping, "GROUP_POINTS", 12)
        monkeypatch.setattr(partition, "SLICES", 3)
    write(tmp_path, kind.files)
    assert "ok" in run("fit", *(tmp_path / file for file in kind.files), *kind.options.split())

    def rows(*words):
        return pl.read_csv(io.StringIO(run(*words, "last", "--series", "a", "--format", "csv")))

    def close(wanted):
        return pytest.approx(wanted, abs=0.15) if kind.is_robust else pytest.approx(wanted, 1e-9)

    design, root = sm.add_constant(STEPS), np.sqrt(kind.weights * np.ones(12))
    model = sm.OLS(Y * root, design * root[:, None]).fit()
    (start, slope), (_, slope_error) = model.params, model.bse
    t_critical = stats.t.ppf(0.975, 10)

    def variance(x):
        return np.array([1, x]) @ model.cov_params() @ [1, x]

    (fit,) = rows("results", "--where", "c1 > 0.01").to_dicts()
    at = rows("predict", "--at", kind.xs[ASKED]).row(0, named=True)
    header, row = (kind.points or f"x\n{kind.xs[ASKED]}").split("\n")
    points = site.write("points.csv", f"id,{header}\nq7,{row}\n")
    asked = rows("predict", "--points", points).row(0, named=True)
    value, zero = start + slope * ASKED, float(UNIX[0]) * (kind.xs is UNIX)
    assert asked["id"] == "q7" and (asked["x"], asked["y"]) == (at["x"], at["y"])
    assert at["x"] == zero + ASKED and at["y"] == close(value) and not at["extrapolated"]

    back = rows("invert", "--at", READ).row(0, named=True)
    x = (READ - start) / slope
    assert back["x"] - zero == (close(x) if kind.is_robust else pytest.approx(x, abs=1e-6))
    again = rows("invert", "--at", repr(at["y"]), "--within", f"{kind.xs[1]}..").row(0, named=True)
    assert again["x"] == pytest.approx(at["x"], rel=1e-13) and again.get("time") == at.get("time")
    assert (back["x_se"] is None) == (name in ("sigma", "baseline"))

    checked = rows("residuals")
    if not kind.is_wide:
        residuals = checked["residual"].to_numpy()
    elif "rows" in name:
        residuals = checked.select(kind.xs).sum().to_numpy().ravel()
    else:
        residuals = checked["a" if "columns" in name else "y"].to_numpy()
    assert residuals == close(model.resid / root)
    if name == "baseline":
        assert residuals == pytest.approx(Y - imodpoly(Y, STEPS, 1)[0], abs=1e-9)

    if not kind.is_robust:
        assert (fit["c1"], fit["se1"], fit["p1"]) == close((slope, slope_error, model.pvalues[1]))
        assert at["ci_high"] == close(value + t_critical * variance(ASKED) ** 0.5)
        noise = model.scale / (kind.new_weight or 1 / value)
        assert asked["pi_low"] == close(value - t_critical * (noise + variance(ASKED)) ** 0.5)
        noise = model.scale * (1 if kind.new_weight else READ)
        assert back["x_se"] == pytest.approx((noise + variance(x)) ** 0.5 / slope)
        rate = rows("predict", "--at", kind.xs[0], "--derivative", 1).row(0, named=True)
        assert (rate["y"], rate["ci_low"]) == close((slope, slope - t_critical * slope_error))
        if not kind.is_wide:
            wanted = OLSInfluence(model).resid_studentized_external
            assert checked["studentized"].to_numpy() == close(wanted)

    for command in (["predict", "--at", kind.xs[0]], ["invert", "--at", 30], ["residuals"]):
        assert len(run(*command, "last").splitlines()) > 2
    lines = site.client.job().plot(series="a").axes[0].lines
    markers = [line for line in lines if line.get_linestyle() == "None"]
    assert sorted(y for line in markers for y in line.get_ydata()) == [*Y]


def test_the_jobs_of_the_first_release_answer_as_new_ones_do(tmp_path):
    with tarfile.open(ROOT / "tests/release/first/sqlite.tar.xz") as archive:
        archive.extractall(tmp_path / "home", filter="data")
    inputs = {"dated": "dated.csv", "wide": "wide.csv"}
    with closing(Site(tmp_path)) as site:
        for kind in ("keyed", "weighted", "sigma", "several-y", "auto", "robust", "dated", "wide"):
            old, path = site.client.job(f"finished {kind}"), inputs.get(kind, "long.csv")
            path = site.home / "inputs" / path
            options = old.status().options | ({"criterion": "bic"} if kind == "auto" else {})
            new = site.client.fit(path, **options)
            for ask in (
                lambda job: job.results(flat=True, columns="series,tvalues,pvalues"),
                lambda job: job.residuals(),
                lambda job: job.invert(0.5),
                lambda job, path=path: job.predict(points=path),
            ):
                assert_frame_equal(ask(old), ask(new), rel_tol=1e-8)
            first = new.results()["series"][0]
            drawn = (job.plot(series=first).axes[0].lines[0].get_xydata() for job in (old, new))
            assert np.array_equal(*drawn)
