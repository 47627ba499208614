"""What the commands that read fits print and write."""

import io
import re
from datetime import datetime, timedelta
from itertools import repeat
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.shell_completion import ShellComplete
from python_calamine import CalamineWorkbook

import bulkfit
from bulkfit.cli import bulkfit as group
from bulkfit.cli.output import OutputTarget
from bulkfit.render import exports, xlsx_export
from tests.support.site import sample

STEPS = np.arange(1, 13)
NOISE = np.tile([0.01, -0.01, -0.01, 0.01], 3)


def long(**more):
    rows = {"k": np.repeat(["a", "b"], 12), "x": np.tile(STEPS, 2)}
    rows["y"] = np.concatenate([8 + 2 * STEPS + NOISE, 40 - STEPS + NOISE])
    return pl.DataFrame(rows).with_columns(**more)


def test_a_table_shows_its_sort_keys_and_does_not_round_interval_ends(site, run):
    site.client.fit(long().with_columns(pl.col("y") / 1000 + 101325.2), by="k")
    assert re.search(
        r"digits +p0 +se1 +coefficients",
        run("results", "last", "--sort", "se1", "--where", "p0 < 1"),
    )
    y, low, high = map(float, run("predict", "last", "--at", 6).splitlines()[1].split()[2:5])
    assert low < y < high
    assert run("results", "last", "--columns", "k,n").split() == ["k", "n", "a", "12", "b", "12"]


def test_a_table_written_to_a_file_has_every_row(site, run):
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
    assert cells == [["" if cell is None else cell for cell in row] for row in want.rows()]
    run("results", "last", "-o", "a.tsv")
    got = pl.read_csv(site.folder / "a.tsv", separator="\t")
    assert got["k"][0] == "'=1+1" and got["c0", "p1"].equals(want["c0", "p1"])
    monkeypatch.setattr(xlsx_export, "_MAX_ROWS", 5)
    with pytest.raises(bulkfit.UsageError, match="a sheet holds"):
        run("results", "last", "-o", "b.xlsx")
    assert not (site.folder / "b.xlsx").exists()


@pytest.mark.parametrize("format_", ["csv", "xlsx", "jsonl", "parquet", "table"])
def test_a_users_own_columns_may_have_any_type(site, run, format_):
    day = datetime(2024, 1, 1)
    site.client.fit(
        long(day=day, span=timedelta(1), big=2**60 + 1, tags=pl.lit(["=a"])), x="x", y="y"
    )
    run("residuals", "last", "--format", format_, "-o", "out")
    assert (site.folder / "out").stat().st_size > 500
    if format_ == "csv":
        assert pl.read_csv(site.folder / "out")["big", "tags"].row(0) == (2**60 + 1, '["=a"]')


@pytest.mark.parametrize("format_", (*exports.FLAT_FORMATS, "json", "parquet"))
@pytest.mark.parametrize("error", [KeyboardInterrupt, bulkfit.InputError])
def test_an_export_whose_rows_fail_is_not_finished_as_if_whole(format_, error):
    def batches():
        yield long()
        raise error

    with pytest.raises(error):
        exports.write_batches(batches(), format_, stream := io.BytesIO())
    assert not stream.getvalue()[4:].endswith((b"PAR1", b"]\n"))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("format_", ["csv", "parquet"])
def test_an_export_that_cannot_be_written_stops_reading_rows(format_):
    with pytest.raises(bulkfit.BulkfitError, match="free some space on its disk"):
        OutputTarget(format_, Path("/dev/full")).export(repeat(sample(1000)))


def test_errors_name_keywords_in_python_and_flags_in_commands(site):
    job = site.client.fit(long(), by="k")
    with pytest.raises(bulkfit.UsageError, match=r"^`sort` '--x' is no field"):
        job.results(sort=["n", "---x"])
    with pytest.raises(bulkfit.UsageError, match=r"^`max_degree` is for `degree` auto"):
        bulkfit.fit([1, 2], [1, 2], max_degree=3)
    assert (
        "--where 'nope' is no field"
        in site.run("plot", "last", "--where", "nope > 1", "-o", "a.png", status=2).stderr
    )


def test_the_shell_completes_commands_choices_and_jobs(site, run, tmp_path):
    def offered(*words):
        items = ShellComplete(group, {}, "bulkfit", "").get_completions([*words[:-1]], words[-1])
        return [item.value if item.type == "plain" else item.type for item in items]

    for name in ("june", "ju; ly"):
        site.client.fit(long(), by="k", name=name)
    assert offered("inv") == ["invert"] and offered("fit", "--robust", "c") == ["clip"]
    assert offered("fit", "") == offered("predict", "last", "--points", "") == ["file"]
    assert offered("results", "--home", str(site.home), "ju") == ["june"]
    assert offered("--home", str(tmp_path / "new"), "plot", "") == ["last"]
    assert not (tmp_path / "new").exists()
    assert "_BULKFIT_COMPLETE=zsh_complete" in run("completion", "zsh")
