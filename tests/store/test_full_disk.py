"""`bulkfit delete` on a file system that has not one byte left."""

import os
import shutil
import sqlite3
import subprocess
import tarfile
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from tests.support.site import BULKFIT, ROOT, sample

pytestmark = pytest.mark.slow

MB = 1 << 20


class Disk:
    """A small tmpfs over the site's home, mounted for one process and those that join it."""

    def __init__(self, site, holder):
        self.site = site
        self.enter = [
            "nsenter",
            f"--target={holder}",
            "--user",
            "--mount",
            "--preserve-credentials",
        ]
        self.home = Path(f"/proc/{holder}/root{site.home}")

    def run(self, *arguments, status=0):
        """Run a command that sees this file system, and check its exit status."""
        command = [*self.enter, BULKFIT, *map(str, arguments)]
        environment = os.environ | self.site.environment
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done

    def free(self):
        """Return the free space, in bytes."""
        return shutil.disk_usage(self.home).free

    def size(self):
        """Return the size of the database, in bytes."""
        return (self.home / "bulkfit.db").stat().st_size

    def fill(self):
        """Use up all free space."""
        with suppress(OSError), (self.home / "filler").open("ab", buffering=0) as stream:
            while True:
                stream.write(bytes(MB))
        assert self.free() == 0


@pytest.fixture
def disk(site):
    """Yield a Disk of 64 MB, or skip where none can be mounted."""
    if not shutil.which("unshare"):
        pytest.skip("needs unshare")
    site.home.mkdir()
    script = 'mount -t tmpfs -o size=64m tmpfs "$0" && echo && read -r _'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, site.home]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("cannot mount a file system here")
        yield Disk(site, holder.pid)


def write_short_series(site, count):
    """Write a file of series whose fits take far more room than their points."""
    rng = np.random.default_rng(0)
    key = rng.permutation(count).repeat(3)
    rows = pl.DataFrame({"k": key, "x": [0, 1, 2] * count, "y": rng.integers(0, 9, len(key))})
    return site.write(f"{count}.csv", rows)


@pytest.mark.parametrize("store", ["on the disk", "elsewhere"])
def test_delete_frees_a_disk_that_something_else_filled(site, disk, store):
    if store == "elsewhere":
        site.environment["BULKFIT_DATA_URL"] = str(site.folder / "store")
    disk.run("fit", write_short_series(site, 60_000), "--by", "k", "--name", "big")
    disk.run("fit", site.write("small.csv", sample()), "--by", "k", "--name", "small")
    expected, before = disk.run("results", "small", "--format", "csv").stdout, disk.size()
    disk.fill()
    assert "big" in disk.run("jobs").stdout
    disk.fill()
    assert "space" in disk.run("submit", site.folder / "small.csv", status=1).stderr
    disk.fill()

    assert "keeps its size" not in disk.run("delete", "big").stderr
    assert disk.size() < MB < before / 10 and disk.free() > before - 2 * MB
    assert disk.run("results", "small", "--format", "csv").stdout == expected


def test_delete_frees_a_disk_that_the_job_filled(site, disk):
    site.environment["BULKFIT_DATA_URL"] = str(site.folder / "store")
    done = disk.run(
        "fit", write_short_series(site, 200_000), "--by", "k", "--name", "big", status=1
    )
    assert "space" in done.stderr and disk.size() > 10 * MB
    disk.fill()
    disk.run("delete", "big")
    assert disk.size() < MB
    disk.run("fit", site.write("small.csv", sample()), "--by", "k")


def test_delete_frees_a_home_that_has_no_room_even_to_migrate(site, disk):
    with tarfile.open(ROOT / "tests/release/first/sqlite.tar.xz") as archive:
        archive.extractall(site.folder / "old", filter="data")
    shutil.copytree(site.folder / "old", disk.home, dirs_exist_ok=True)
    with closing(sqlite3.connect(site.folder / "old/bulkfit.db")) as connection:
        (job,) = connection.execute("SELECT id FROM jobs WHERE name = 'finished many'").fetchone()
    (folder,) = disk.home.glob(f"datasets/*/{job}")
    (folder / "pack-0").write_bytes(bytes(8 * MB))  # as large as a job that is worth deleting
    disk.fill()

    assert "bulkfit delete" in disk.run("jobs", status=1).stderr
    disk.run("delete", "finished many")
    assert not folder.exists()
    disk.run("results", job, status=1)
    assert len(disk.run("results", "finished wide", "--format", "jsonl").stdout.splitlines()) == 3
