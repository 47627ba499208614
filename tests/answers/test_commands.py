"""Every command that reads fits, on every kind of job."""

import io
import re
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from click.shell_completion import ShellComplete
from python_calamine import CalamineWorkbook

import bulkfit
from bulkfit.cli import bulkfit as group
from bulkfit.render import workbook
from tests.support.site import sample

STEPS = np.arange(1, 13)
NOISE = np.tile([0.01, -0.01, -0.01, 0.01], 3)
NUMBERS = STEPS.astype(str)
DATES = [str(datetime(2024, 3, 30, 20) + timedelta(days=int(n))) for n in STEPS]
CLOCK = [f"{n - 1:02}:00:00" for n in STEPS]


def long(xs=NUMBERS, **more):
    """The curve of key a passes 20 at the sixth x."""
    rows = {"k": np.repeat(["a", "b"], 12), "x": np.tile(xs, 2)}
    return pl.DataFrame(
        rows | {"y": np.concatenate([8 + 2 * STEPS + NOISE, 40 - STEPS + NOISE])}
    ).with_columns(**more)


def turned(xs):
    return long(xs).pivot("x", index="k")


BY = "--x x --y y --by k"
KINDS = {
    "plain": ([long()], BY, NUMBERS),
    "dated": ([long(DATES)], f"{BY} --timezone Europe/Paris --x-range {DATES[2][:10]}..", DATES),
    "time of day": ([long(CLOCK)], f"{BY} --date-format %H:%M:%S --time-unit min", CLOCK),
    "weighted": ([long(DATES, w=2)], f"{BY} --weight w --degree auto", DATES),
    "sigma": ([long(s=0.01)], f"{BY} --sigma s --through 0,8 --degree 2", NUMBERS),
    "robust": ([long()], f"{BY} --robust tukey --weight 1/y", NUMBERS),
    "clipped": ([long(DATES)], f"{BY} --robust clip --y-transform sqrt --degree 3", DATES),
    "baseline": ([long()], f"{BY} --robust baseline", NUMBERS),
    "several y": ([long(DATES, v=1)], f"{BY} --y v", DATES),
    "columns": (
        [long(CLOCK).pivot("k", index="x")],
        "--layout columns --date-format %H:%M:%S",
        CLOCK,
    ),
    "rows": ([turned(DATES)], "--layout rows", DATES),
    "combined": ([long(DATES)[::2], long(DATES)[1::2]], f"{BY} --combine", DATES),
    "several files": ([long()[:12], long()[12:]], BY, NUMBERS),
}


def rows(text):
    return pl.read_csv(io.StringIO(text))


@pytest.mark.parametrize("kind", KINDS)
def test_every_command_on_every_kind_of_job(site, run, kind):
    frames, options, xs = KINDS[kind]
    files = [site.write(f"{kind}-{n}.csv", frame) for n, frame in enumerate(frames)]
    assert "ok" in run("fit", *files, *options.split())
    a, is_wide = (
        ("last", "--series", "a", "--format", "csv"),
        kind in ("several y", "columns", "rows"),
    )

    assert rows(run("results", *a, "--where", "c0 > 2"))["status"].to_list() == ["ok"]
    at = rows(run("predict", *a, "--at", xs[5]))[0]
    points = site.write("points.csv", f"id,x\n007,{xs[5]}\n")
    assert rows(run("predict", *a, "--points", points))[0].drop("id").equals(at)
    assert at["y"].item() == pytest.approx(20, abs=0.1)
    back = rows(run("invert", *a, "--at", repr(at["y"].item())))[0]
    assert back["x"].item() == pytest.approx(at["x"].item(), rel=1e-13)
    assert "time" not in at or back["time"].item() == at["time"].item()
    assert (back["x_se"].item() is None) == (kind in ("sigma", "baseline"))

    found = rows(run("residuals", *a))
    found = found.sort("x") if kind == "combined" else found
    found = found[:, 1:] if kind in ("columns", "rows") else found["y" if is_wide else "residual"]
    assert found.to_numpy().ravel() == pytest.approx(NOISE, abs=0.06)
    for command in (["predict", "--at", xs[0]], ["invert", "--at", 30], ["residuals"], ["results"]):
        assert len(run(*command, "last").splitlines()) > 2
    run("plot", "last", "--series", "a", "--where", "c0 > 2", "-o", "a.svg")
    assert ">fit<" in (site.folder / "a.svg").read_text()


def test_a_table_shows_what_it_is_sorted_by_and_rounds_no_limit(site, run):
    site.client.fit(long().with_columns(pl.col("y") / 1000 + 101325.2), by="k")
    assert re.search(
        r"digits +p0 +se1 +coefficients",
        run("results", "last", "--sort", "se1", "--where", "p0 < 1"),
    )
    y, low, high = map(float, run("predict", "last", "--at", 6).splitlines()[1].split()[2:5])
    assert low < y < high
    assert run("results", "last", "--columns", "k,n").split() == ["k", "n", "a", "12", "b", "12"]


def test_a_table_in_a_file_is_whole(site, run):
    site.client.fit(sample(60), by="k")
    for command in (["results"], ["predict", "--at", 2005]):
        run(*command, "last", "-o", "all.txt")
        text = (site.folder / "all.txt").read_text()
        assert "s59" in text and "first" not in text


def test_tsv_and_xlsx_keep_every_digit_and_run_no_formula(site, run, monkeypatch):
    keys = ["=1+1", "<r>&</r>", "_x0041_", " 東京\t1", "007"]
    job = site.client.fit(
        sample(5).with_columns(pl.col("k").replace([f"s{n}" for n in range(5)], keys)), by="k"
    )
    want = job.results(flat=True)
    run("results", "last", "-o", "a.xlsx")
    header, *cells = (
        CalamineWorkbook.from_path(site.folder / "a.xlsx").get_sheet_by_index(0).to_python()
    )
    assert header == want.columns
    assert cells == [["" if it is None else it for it in row] for row in want.rows()]
    run("results", "last", "-o", "a.tsv")
    got = pl.read_csv(site.folder / "a.tsv", separator="\t")
    assert got["k"][0] == "'=1+1" and got["c0", "p1"].equals(want["c0", "p1"])
    monkeypatch.setattr(workbook, "_ROWS", 5)
    with pytest.raises(bulkfit.UsageError, match="a sheet holds"):
        run("results", "last", "-o", "b.xlsx")
    assert not (site.folder / "b.xlsx").exists()


@pytest.mark.parametrize("format_", ["csv", "xlsx", "jsonl", "parquet", "table"])
def test_a_users_own_columns_may_have_any_type(site, run, format_, caplog):
    day = datetime(2024, 1, 1)
    site.client.fit(
        long(day=day, span=timedelta(1), big=2**60 + 1, tags=pl.lit(["=a"])), x="x", y="y"
    )
    run("residuals", "last", "--format", format_, "-o", "out")
    assert (site.folder / "out").stat().st_size > 500
    assert "'tags' is left out" in caplog.text
    if format_ == "csv":
        assert pl.read_csv(site.folder / "out")["big"][0] == 2**60 + 1


def test_errors_from_python_name_keywords_and_those_of_commands_flags(site):
    job = site.client.fit(long(), by="k")
    with pytest.raises(bulkfit.UsageError, match=r"^`sort` '--x' is no field"):
        job.results(sort=["n", "---x"])
    with pytest.raises(bulkfit.UsageError, match=r"^`max_degree` is for `degree` auto"):
        bulkfit.fit([1, 2], [1, 2], max_degree=3)
    assert (
        "--where 'nope' is no field"
        in site.run("plot", "last", "--where", "nope > 1", "-o", "a.png", status=2).stderr
    )


def test_completion(site, run, tmp_path):
    def offered(*words):
        found = ShellComplete(group, {}, "bulkfit", "").get_completions([*words[:-1]], words[-1])
        return [it.value if it.type == "plain" else it.type for it in found]

    for name in ("june", "ju; ly"):
        site.client.fit(long(), by="k", name=name)
    assert offered("inv") == ["invert"] and offered("fit", "--robust", "c") == ["clip"]
    assert offered("fit", "") == offered("predict", "last", "--points", "") == ["file"]
    assert offered("results", "--home", str(site.home), "ju") == ["june"]
    assert offered("--home", str(tmp_path / "new"), "plot", "") == ["last"]
    assert not (tmp_path / "new").exists()
    assert "_BULKFIT_COMPLETE=zsh_complete" in run("completion", "zsh")
