"""The store and the queue on Windows, under wine. `make test-windows` runs these."""

import io
import json
import tempfile
from pathlib import Path

import polars as pl
import pytest

from bulkfit.store.blobs.dataset_store import FILES_FOLDER
from tests.platforms import samples
from tests.platforms.comparisons import assert_same_frames
from tests.platforms.computers import finish
from tests.platforms.samples import COLUMNS
from tests.platforms.wine import windows_path

pytestmark = pytest.mark.windows

# Waits for a line before it opens the store, so that two of these can start at the same moment.
FIT_AND_DELETE = """
import sys, bulkfit
from bulkfit import Client
print("ready", flush=True)
sys.stdin.readline()
with Client() as client:
    for number in range(8):
        name = f"{sys.argv[1]}-{number}"
        job = client.fit(f"{number % 4}.csv", x="x", y="y", by="sensor", name=name)
        if number < 4:
            job.delete()
"""
READ_JOBS = """
import sys, bulkfit, polars
with bulkfit.Client() as client:
    rows = [client.job(name).residuals() for name in sys.argv[1:]]
polars.concat(rows).write_parquet(sys.stdout.buffer)
"""


@pytest.fixture(autouse=True)
def readings(tmp_path):
    samples.readings().write_csv(tmp_path / "readings.csv")


def job_states(computer):
    jobs = json.loads(computer.bulkfit("jobs", "--format", "json").data)
    return {job["name"]: job["state"] for job in jobs}


def stored_files(datasets):
    return list(datasets.glob(f"*/{FILES_FOLDER}/*/*"))


def test_delete_and_prune_give_the_space_back(windows, tmp_path):
    home = tmp_path / "windows-home"
    samples.readings(rows=20_000).write_csv(tmp_path / "large.csv")
    windows.bulkfit("fit", "readings.csv", *COLUMNS, "--name", "small")
    small_files = stored_files(home / "datasets")
    windows.bulkfit("fit", "large.csv", *COLUMNS, "--name", "large")
    assert job_states(windows) == {"small": "succeeded", "large": "succeeded"}
    assert set(stored_files(home / "datasets")) > set(small_files) != set()

    windows.bulkfit("delete", "large")
    assert job_states(windows) == {"small": "succeeded"}
    assert sorted(stored_files(home / "datasets")) == sorted(small_files)
    windows.bulkfit("prune", "--older-than", "0s")
    assert job_states(windows) == {}
    assert stored_files(home / "datasets") == []
    assert list(home.glob("scratch/*")) == []


def test_the_default_home_is_in_the_local_application_data(windows, wine):
    with tempfile.TemporaryDirectory(dir=wine.drive_c) as folder:
        data_folder = rf"C:\{Path(folder).name}"
        windows.environment = {}
        program = f"import os, runpy; os.environ['LOCALAPPDATA'] = {data_folder!r}; "
        program += "runpy.run_module('bulkfit')"
        windows.python("-c", program, "fit", "readings.csv", *COLUMNS)
        assert stored_files(Path(folder, "bulkfit", "datasets"))


@pytest.mark.parametrize("url", ["file:///C:/{}/my%20data", r"C:\{}\my data"])
def test_datasets_may_lie_on_another_drive_than_the_database(windows, wine, url):
    with tempfile.TemporaryDirectory(dir=wine.drive_c) as folder:
        windows.environment["BULKFIT_DATA_URL"] = url.format(Path(folder).name)
        windows.bulkfit("fit", "readings.csv", *COLUMNS)
        assert stored_files(Path(folder, "my data"))
        assert len(windows.table("residuals", "last")) == len(samples.readings())
        windows.bulkfit("delete", "last")
        assert stored_files(Path(folder, "my data")) == []


def test_two_processes_create_and_share_one_store(windows, linux, tmp_path):
    """Each stores and deletes the files that the other is using."""
    for number in range(4):
        samples.readings(rows=3000, seed=number).write_csv(tmp_path / f"{number}.csv")
    processes = [windows.start("-c", FIT_AND_DELETE, name) for name in "ab"]
    for process in processes:
        assert process.stdout.readline() == b"ready\r\n"
    for process in processes:
        process.stdin.write(b"\n")
        process.stdin.flush()
    assert [finish(process).notes for process in processes] == ["", ""]

    kept = {name: [f"{name}-{number}" for number in range(4, 8)] for name in "ab"}
    assert job_states(windows) == dict.fromkeys(kept["a"] + kept["b"], "succeeded")
    linux.python("-c", FIT_AND_DELETE, "a")
    expected = pl.read_parquet(io.BytesIO(linux.python("-c", READ_JOBS, *kept["a"]).data))
    for names in kept.values():
        found = pl.read_parquet(io.BytesIO(windows.python("-c", READ_JOBS, *names).data))
        assert_same_frames(found, expected)


def test_a_linux_worker_finishes_a_job_from_windows(windows, linux, postgres, broker, tmp_path):
    expected = linux.table("fit", "readings.csv", *COLUMNS, "--no-store")
    servers = {"BULKFIT_DATABASE_URL": postgres.new_database(), "BULKFIT_BROKER_URL": broker.url}
    windows.environment |= servers | {"BULKFIT_DATA_URL": windows_path(tmp_path / "shared")}
    linux.environment |= servers | {"BULKFIT_DATA_URL": str(tmp_path / "shared")}

    windows.bulkfit("submit", "readings.csv", *COLUMNS, "--name", "remote")
    assert job_states(windows) == {"remote": "queued"}
    with broker.client() as redis:
        assert any(redis.type(key) == b"list" for key in redis.scan_iter())  # the workers' queue
    linux.bulkfit("worker", "--burst", "--concurrency", 1)

    windows.bulkfit("status", "remote", "--wait")
    assert_same_frames(windows.table("results", "remote"), expected)
    residuals = windows.table("residuals", "remote")
    assert_same_frames(residuals, linux.table("residuals", "remote"))
    windows.bulkfit("delete", "remote")
    assert stored_files(tmp_path / "shared") == []


@pytest.mark.parametrize(
    "command", [("worker",), ("worker", "--check"), ("submit", "readings.csv", *COLUMNS)]
)
def test_what_needs_a_local_worker_points_to_wsl_or_docker(windows, command):
    output = windows.bulkfit(*command, status=2)
    (message,) = output.notes.splitlines()
    assert "WSL" in message and "Docker" in message
    assert output.data == b""
    assert job_states(windows) == {}
