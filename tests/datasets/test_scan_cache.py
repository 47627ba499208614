"""A cached scan is reused only where the file's bytes and the same code would give it again."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

import bulkfit
from bulkfit import InputError
from bulkfit.ingest import series
from bulkfit.store.db import ledger
from tests.support.site import sample

DATA = sample(5)


def test_a_worker_without_an_extra_leaves_no_trace(site, monkeypatch):
    monkeypatch.setattr(ledger, "_BACK_OFF_SECONDS", 0)
    cube = xarray.Dataset({"v": (("s", "t"), np.arange(30.0).reshape(3, 10))}, {"t": range(10)})
    cube.to_netcdf(path := site.folder / "cube.nc")
    job = site.client.submit(path, x="t", y="v")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "xarray", None)
        site.drain()
    (failure,) = job.status().failures
    assert "bulkfit[xarray]" in failure["cause"] and "retry" in failure["cause"]

    assert site.client.fit(path, x="t", y="v").status().series_done == 3
    assert job.retry()
    site.drain()
    assert job.status().state == "succeeded"


def test_a_refusal_is_not_reused(site, monkeypatch):
    def blame_the_file(*_):
        raise InputError("it is damaged")

    with monkeypatch.context() as patch:
        patch.setattr(series, "read_series", blame_the_file)
        job = site.client.submit(DATA, by="k")
        site.drain()
    assert job.status().failures[0]["cause"] == "it is damaged"

    later = site.client.fit(DATA, by="k")
    assert later.status().state == "succeeded" and job.retry()
    site.drain()
    assert job.results().equals(later.results())


@pytest.fixture
def installation(tmp_path):
    """A copy of the package, and a function that runs a program with it."""
    shutil.copytree(Path(bulkfit.__file__).parent, tmp_path / "bulkfit")

    def run(program="print(code_version())"):
        imports = "from bulkfit.executors.code_version import code_version\n"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-c", imports + program]
        return subprocess.check_output(command, env=environment, cwd=tmp_path, text=True).split()

    return run


def test_the_key_depends_on_the_source_and_the_libraries(installation, tmp_path):
    versions = [*installation()]
    assert installation() == versions
    with (tmp_path / "bulkfit/spec/__init__.py").open("a") as module:
        module.write("# changed\n")
    versions += installation()
    (tmp_path / "polars-99.dist-info").mkdir()
    (tmp_path / "polars-99.dist-info/METADATA").write_text("Name: polars\nVersion: 99\n")
    versions += installation()
    assert len(set(versions)) == 3


@pytest.mark.parametrize("has_scanned", [False, True])
def test_a_process_that_is_upgraded_as_it_runs_shares_no_scan(installation, has_scanned):
    upgrade = "import time; time.sleep(0.05); open('bulkfit/ingest/series.py', 'a').write('#')\n"
    (old,) = installation()
    (during,) = installation("code_version()\n" * has_scanned + upgrade + "print(code_version())")
    (new,) = installation()
    assert len({old, during, new}) == 3
