"""Unpack other platforms' programs and wheels into a cache folder, and install nothing.

The cache is ``build/platforms``, or the folder that ``PLATFORM_CACHE`` names.
"""

import hashlib
import inspect
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.support.servers import needs

ROOT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("PLATFORM_CACHE") or ROOT / "build" / "platforms").resolve()
PYTHON_VERSION = "3.12"
UV = shutil.which("uv", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def require_tools():
    """Skip the test unless this machine can fetch and run the emulators."""
    needs((sys.platform, platform.machine()) == ("linux", "x86_64"), "needs Linux on x86-64")
    needs(shutil.which("apt-get"), "needs Debian's apt-get, to download wine and qemu")
    needs(shutil.which("micromamba"), "needs micromamba, to download another platform's Python")
    needs(UV, "needs uv, to download another platform's wheels: `pip install uv`")


def run_tool(*command, **options):
    """Run a set-up command, and show its output if it fails."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{done.args} failed:\n{done.stdout}{done.stderr}"


def cached(name, build, inputs=""):
    """Return the cache's folder `name`, which `build(folder)` fills.

    The folder is made again if the code of `build`, the Python version or the text `inputs` has
    changed, or if the last attempt broke off.
    """
    folder, stamp = CACHE / name, CACHE / f"{name}.done"
    recipe = f"{inspect.getsource(build)} {PYTHON_VERSION} {inputs}"
    digest = hashlib.sha256(recipe.encode()).hexdigest()
    if not (folder.is_dir() and stamp.is_file() and stamp.read_text() == digest):
        CACHE.mkdir(parents=True, exist_ok=True)
        stamp.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
        build(folder)
        stamp.write_text(digest)
    return folder


def unpack_debian(folder, *packages):
    """Unpack Debian packages without running their scripts, which would register an emulator."""
    with tempfile.TemporaryDirectory() as downloads:
        run_tool("apt-get", "download", *packages, cwd=downloads)
        for archive in Path(downloads).glob("*.deb"):
            run_tool("dpkg", "--extract", archive, folder)


def unpack_python(folder, conda_platform, *packages):
    """Unpack conda-forge's Python for a platform, with some other packages."""
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        private = {"MAMBA_ROOT_PREFIX": scratch, "CONDA_OVERRIDE_GLIBC": "2.36"}
        run_tool(
            *("micromamba", "create", "--yes", "--no-pyc", "--prefix", folder),
            *("--override-channels", "--channel", "conda-forge", "--platform", conda_platform),
            *(f"python={PYTHON_VERSION}", *packages),
            env=os.environ | private,
        )


def _install(folder, uv_platform, *arguments):
    run_tool(
        *(UV, "pip", "install", "--python", sys.executable, "--target", folder),
        *("--python-platform", uv_platform, "--python-version", PYTHON_VERSION, *arguments),
        cwd=ROOT,
    )


def dependencies(name, uv_platform, *extras):
    """Return a cached folder that holds bulkfit's dependencies for a platform."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [*project["dependencies"]]
    for extra in extras:
        wanted += project["optional-dependencies"][extra]
    inputs = f"{uv_platform} {wanted} {(ROOT / 'constraints.txt').read_text()}"
    options = ["--only-binary", ":all:", "--constraint", "constraints.txt", *wanted]
    return cached(name, lambda folder: _install(folder, uv_platform, *options), inputs)


def install_bulkfit(folder, uv_platform):
    """Build a wheel of the current source, and unpack it into a folder."""
    _install(folder, uv_platform, "--no-deps", "--reinstall", ".")
    return folder
