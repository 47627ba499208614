"""What the tests of all releases share: open an archive, run a program, compare the answers."""

import json
import os
import subprocess
import sys
import tarfile
from contextlib import closing, contextmanager

import pytest

from tests.support.site import Site

# How a fit was reached, and how advice is worded, may improve. What a fit says may not change.
_FREE = {"solver", "digits", "condition", "message"}

TOLERANCE = 1e-11
# Reweighting stops once no weight moves by 1e-10, which is as exact as the releases were.
ROBUST_TOLERANCE = 1e-9


def assert_keeps(found, released, where="", tolerance=TOLERANCE):
    """Assert that all that was released is there, in its order. New fields may follow it."""
    if isinstance(released, dict):
        assert list(found)[: len(released)] == list(released), where
        for name in released:
            if tolerance and name in _FREE:
                assert type(found[name]) is type(released[name]), f"{where}/{name}"
            else:
                assert_keeps(found[name], released[name], f"{where}/{name}", tolerance)
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for index, pair in enumerate(zip(found, released, strict=True)):
            assert_keeps(*pair, f"{where}/{index}", tolerance)
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=tolerance, abs=tolerance / 100), where
    else:
        assert found == released, where


@contextmanager
def restored(archive, request):
    """Yield a site as a release left it. Its `released` holds the answers that the release gave."""
    folder = request.getfixturevalue("tmp_path")
    with tarfile.open(archive) as opened:
        opened.extractall(folder / "home", filter="data")
    url = None
    if (dump := folder / "home/dump.sql").exists():
        server = request.getfixturevalue("postgres")
        url = server.new_database()
        restore = [server.bin / "psql", "-v", "ON_ERROR_STOP=1", "-f", dump, url]
        subprocess.run(restore, check=True, capture_output=True)
    with closing(Site(folder, database_url=url)) as site:
        site.released = json.loads((site.home / "answers.json").read_text())
        yield site


def work(site):
    """Run a worker until no job is unfinished."""
    site.run("worker", "--burst", "--concurrency", 1)


def assert_program_runs(site, program, part):
    """Assert that a part of a release's program prints what it printed with that release."""
    done = subprocess.run(
        [sys.executable, program, part],
        cwd=site.folder,
        env=os.environ | site.environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert_keeps(json.loads(done.stdout), json.loads(program.with_name(f"{part}.json").read_text()))
