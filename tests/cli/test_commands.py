"""Tests that run the `bulkfit` program as a user would, and check what it prints and writes."""

import csv
import io
import json
import os
import pty
import re
import shlex
import subprocess
import sys
from contextlib import suppress

import polars as pl
import pytest

from bulkfit import BulkfitError, fit_table
from bulkfit.cli import bulkfit as group
from bulkfit.cli.output import OutputTarget
from tests.support.site import BULKFIT, ROOT, sample

HOSTILE_KEYS = ["=1+1", "<b>", "$x$", "[red]", "\x1b[2J", "-5", "東京"]


@pytest.fixture
def hostile_job(site):
    """A job whose keys and column names look like formulas, markup and escape sequences."""
    rows = [(key, x, x * x) for key in HOSTILE_KEYS for x in range(4)]
    return site.client.fit(pl.DataFrame(rows, ["@key", "$t", "<i>"], orient="row"), by="@key")


def test_keys_stay_text_in_every_output(site, hostile_job):
    assert [record["@key"] for record in site.records("results", "last")] == HOSTILE_KEYS
    assert [
        fit["series"] for fit in json.loads(site.run("results", "last", "--format", "json").stdout)
    ] == HOSTILE_KEYS
    site.run("results", "last", "-o", "out.parquet")
    assert pl.read_parquet(site.folder / "out.parquet").equals(hostile_job.results())

    rows = list(csv.DictReader(io.StringIO(site.run("results", "last", "--format", "csv").stdout)))
    assert [row["'@key"] for row in rows] == [
        "'=1+1",
        "<b>",
        "$x$",
        "[red]",
        "\\x1b[2J",
        "-5",
        "東京",
    ]
    assert [rows[0][name] for name in ("c0", "c1", "message")] == ["-1.0", "3.0", ""]

    table = site.run("results", "last").stdout
    assert "[red]" in table and "\\x1b[2J" in table and "\x1b" not in table


def test_keys_stay_text_in_pictures(site, hostile_job):
    hostile_job.plot(site.folder / "all.svg")
    svg = (site.folder / "all.svg").read_text()
    assert all(f">{text}<" in svg for text in ("$x$", "&lt;b&gt;", "\\x1b[2J", "$t", "&lt;i&gt;"))
    site.run("report", "last", "-o", "report.html")
    page = (site.folder / "report.html").read_text()
    assert "<b>&lt;b&gt;</b>" in page and "\x1b" not in page
    assert not re.search(r'(src|href)="(?!data:)|<script', page)


def test_a_single_series_prints_its_equation_and_tests(site):
    text = site.run("fit", "-", input="time,volts\n0,1\n1,3.25\n2,4.5\n3,7\n").stdout
    assert "volts = 1.05 + 1.925 time" in text
    assert re.search(r"^time +1\.925 +0\.163936 +11\.7424 +0\.00717453", text, re.MULTILINE), text


def test_only_the_table_abridges_and_it_says_so(site):
    text = site.run("fit", site.write("data.csv", sample()), "--by", "k").stdout
    assert "first 20 of 100 rows" in text
    assert repr(site.client.job().fit("s3").coefficients[1]) in text
    assert site.run("predict", "last", "--at", 2005, "--format", "csv").stdout.count("\n") == 101
    assert "first 50 rows" in site.run("predict", "last", "--at", 2005).stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("submit nope.csv", "nope.csv"),
        ("submit data.csv --by sensor", "'k', 'x', 'y'"),
        ("submit data.csv --degree 99", "0 to 30"),
        ("submit data.csv --timezone Mars/Base", "Europe/Paris"),
        ("submit data.csv --broker-url amqp://localhost", "redis://"),
        ("fit data.csv -o out.xyz", "--format"),
        ("fit data.csv -o data.csv", "overwrite"),
        ("fit data.csv --frobnicate", "No such option"),
    ],
)
def test_wrong_usage_is_refused_before_a_job_exists(site, arguments, words):
    site.write("data.csv", sample(2))
    process = site.run(*arguments.split(), status=2)
    assert words in process.stderr and not process.stdout
    assert site.client.jobs() == [] and site.files() == []


def test_a_refused_file_fails_the_job_and_the_others_are_fitted(site):
    good, bad = (
        site.write("a/d.csv", "x;y\n1;1,5\n2;2\nTotal;3,5\n"),
        site.write("b/d.csv", "x,y\n1,1\n2,?\n"),
    )
    process = site.run("fit", good.relative_to(site.folder), bad, "--format", "jsonl", status=1)
    assert json.loads(process.stdout)["source"] == "a/d.csv"
    assert "line 3, column 'y': '?'" in process.stderr and "--footer-lines 1" in process.stderr
    status = site.run("status", "last").stdout
    assert re.search(r"state +failed", status) and "--delimiter semicolon" in status


def test_non_ascii_names_work_in_an_ascii_locale(site):
    path = site.write("données/é.csv", "clé,x,y\nü,0,0\nü,1,1\n")
    environment = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    (record,) = site.records("fit", path.parent, "--by", "clé", environment=environment)
    assert (record["source"], record["clé"]) == ("é.csv", "ü")
    assert "\\xfc" in site.run("results", "last", "--series", "ü", environment=environment).stdout


def test_a_netcdf_export_blames_the_scratch_folder_that_it_cannot_create(tmp_path, monkeypatch):
    data = tmp_path / "data.csv"
    sample(2).write_csv(data)
    result_set = fit_table(data, by="k")._get_result_set()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(BulkfitError, match=r"cannot write .*missing") as error:
        OutputTarget("netcdf", tmp_path / "out.nc").write_fits(result_set)
    assert "out.nc" not in str(error.value)
    assert list(tmp_path.iterdir()) == [data]


def test_a_closed_pipe_is_quiet(site):
    site.client.fit(sample(1000), by="k")
    command = f"{shlex.quote(BULKFIT)} results last --format jsonl | head -c 1"
    process = subprocess.run(
        command, shell=True, env=os.environ | site.environment, capture_output=True
    )
    assert (process.stdout, process.stderr) == (b"{", b"")


def test_a_terminal_sees_progress_and_the_first_compilation(site):
    site.client.fit(sample(1))
    terminal, child_terminal = pty.openpty()
    environment = site.environment | {"NUMBA_CACHE_DIR": str(site.folder), "TERM": "xterm"}
    process = subprocess.Popen(
        [BULKFIT, "predict", "last", "--at", "1"],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=child_terminal,
    )
    os.close(child_terminal)
    screen = b""
    with suppress(OSError):
        while piece := os.read(terminal, 4096):
            screen += piece
    os.close(terminal)
    assert b"ci_low" in process.communicate()[0]
    assert b"Compiling the evaluate kernel" in screen
    assert [path.name.split("-")[0] for path in site.folder.glob("bulkfit-kernels/*")] == [
        "evaluate"
    ]


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["fit", "--help"], {"numpy", "numba", "polars", "sqlalchemy", "celery", "rich"}),
        (["status", "last"], {"numpy", "numba", "polars", "alembic", "celery"}),
    ],
)
def test_light_commands_load_no_heavy_library(site, arguments, heavy):
    site.client.submit(sample(1))
    command = [sys.executable, "-X", "importtime", "-m", "bulkfit", *arguments]
    process = subprocess.run(
        command, env=os.environ | site.environment, capture_output=True, text=True, check=True
    )
    loaded = set(re.findall(r"\| +(\w+)$", process.stderr, re.MULTILINE))
    assert "click" in loaded and not heavy & loaded


def test_the_docs_name_every_command_and_option():
    docs = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for name, command in group.commands.items():
        assert f"| `bulkfit {name}" in (ROOT / "docs/cli.md").read_text()
        assert f"bulkfit {name}" in command.help
        for option in (
            option for parameter in command.params for option in parameter.opts if option[0] == "-"
        ):
            assert re.search(rf"{option}(?![\w-])", docs), option


def test_the_examples_in_the_readme_and_the_python_docs_run(site):
    readme = (ROOT / "README.md").read_text()
    subprocess.run(
        [sys.executable, ROOT / "examples/probes.py", site.folder / "probes.csv"], check=True
    )
    shell = "".join(re.findall(r"```sh\n(.*?)```", readme, re.DOTALL))
    commands = re.findall(r"^bulkfit ([^#\n]*)", shell, re.MULTILINE)
    assert len(commands) >= 5
    for command in commands:
        site.run(*shlex.split(command))
    site.worker()
    code = re.findall(
        r"```python\n(.*?)```", readme + (ROOT / "docs/python.md").read_text(), re.DOTALL
    )
    command = [sys.executable, "-c", "\n".join(code)]
    subprocess.run(
        command, cwd=site.folder, env=os.environ | site.environment, check=True, timeout=120
    )
