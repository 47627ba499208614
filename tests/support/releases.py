"""The code of earlier releases, unpacked from the git history so that tests can run it."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

from tests.support.servers import needs

FIRST = "c56d91c"  # schema 0001
SECOND = "4fe7168"  # schema 0002

_ROOT = Path(__file__).parents[2]
_CACHE = _ROOT / "build" / "releases"

# What each release imports that the development environment does not install.
_MISSING_PACKAGES = {FIRST: ["pysqlite3"], SECOND: []}


def environment_of(release):
    """Return the environment variables under which `sys.executable -m bulkfit` runs a release.

    The first call unpacks the release into build/releases. Several processes may call this at once.
    The calling test is skipped where the release cannot be had, or cannot run.
    """
    if sys.version_info[:2] != (3, 11):
        pytest.skip(f"release {release} was made for Python 3.11")
    folder = _CACHE / release
    if not folder.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_CACHE) as temporary:
            draft = Path(temporary, release)
            _unpack(release, draft)
            _install_missing_packages(release, draft)
            try:
                draft.rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another process was quicker
                    raise
    return {"PYTHONPATH": str(folder / "worker")}


def _unpack(release, folder):
    """Write a release's package, migrations and pinned versions into a folder."""
    command = ["git", "archive", release, "worker", "migrations", "constraints.txt"]
    try:
        source = subprocess.run(command, cwd=_ROOT, capture_output=True).stdout
    except FileNotFoundError:
        source = None
    needs(source, f"needs git and the commit {release}, as from `git fetch --unshallow`")
    with tarfile.open(fileobj=io.BytesIO(source)) as archive:
        archive.extractall(folder, filter="data")


def _install_missing_packages(release, folder):
    """Install what a release lacks beside its package, in the versions that it pinned."""
    if packages := _MISSING_PACKAGES[release]:
        command = [sys.executable, "-m", "pip", "install", "--quiet", "--only-binary", ":all:"]
        command += ["--constraint", folder / "constraints.txt", "--target", folder / "worker"]
        done = subprocess.run([*command, *packages], capture_output=True, text=True)
        reason = f"release {release} needs a wheel of {', '.join(packages)}: {done.stderr[-500:]}"
        needs(done.returncode == 0, reason)
