"""Test the compiling and caching of kernels, with small kernels in a copy of the package."""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import grimp
import llvmlite
import numba
import numpy as np
import pytest

import bulkfit
from bulkfit.solvers import kernel_cache, kernels, layout, native
from bulkfit.solvers.kernel_cache import MachineCode

CODE = MachineCode(b"machine code", needs_numba=False)

# Whether `step` is zero is not known until the kernel runs, so no compiler can drop the exception.
STEPPING = f"""
from {layout.__name__} import Integers

def kernel(step: int, out: Integers) -> None:
    for value in range(0, 10, step):
        out[0] += value
"""

PRINTING = f"""
from {layout.__name__} import Integers
from {kernels.__name__}.lanes import broadcast, print_lanes, with_lane

def kernel(tag: int, out: Integers) -> None:
    print_lanes(tag, with_lane(broadcast(0.5), -3.0, 2))
"""

CALL = f"""
import sys, numpy, {native.__name__} as native
native.compilation_watchers.append(lambda name: print("compiled") or memoryview(b""))
out = numpy.zeros(1, numpy.int64)
native.call("example", int(sys.argv[1]), out)
print(out[0], "with Numba" if "numba" in sys.modules else "alone")
"""


@pytest.fixture
def copied_kernels(tmp_path):
    """Copy bulkfit into tmp_path, and return the copy's folder of kernels."""
    package = Path(bulkfit.__file__).parent
    shutil.copytree(package, tmp_path / "bulkfit")
    return tmp_path / Path(kernels.__file__).parent.relative_to(package.parent)


def call_example(folder, argument):
    """Run the kernel `example` in a new process, with `folder` as its package root and cache."""
    return subprocess.run(
        [sys.executable, "-B", "-c", CALL, str(argument)],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder)},
        capture_output=True,
        text=True,
    )


def test_a_kernel_that_needs_numbas_runtime_runs_and_is_cached(tmp_path, copied_kernels):
    (copied_kernels / "example.py").write_text(STEPPING)
    assert call_example(tmp_path, 3).stdout == "compiled\n18 with Numba\n"
    assert call_example(tmp_path, 4).stdout == "12 with Numba\n"

    failed = call_example(tmp_path, 0)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "must not be zero" in failed.stderr
    assert "RuntimeError: the example kernel raised" in failed.stderr


def test_a_change_to_a_module_that_a_kernel_imports_compiles_it_again(tmp_path, copied_kernels):
    (copied_kernels / "nested").mkdir()
    constants = copied_kernels / "nested" / "constants.py"
    constants.write_text("STEP = 3")
    (copied_kernels / "example.py").write_text(
        "from .nested.constants import STEP\n" + STEPPING.replace("10, step", "10, STEP")
    )
    assert call_example(tmp_path, 0).stdout == "compiled\n18 with Numba\n"
    assert call_example(tmp_path, 0).stdout == "18 alone\n"
    constants.write_text("STEP = 4")
    assert call_example(tmp_path, 0).stdout == "compiled\n12 with Numba\n"


def test_a_kernel_can_print_its_lanes_for_debugging(tmp_path, copied_kernels):
    (copied_kernels / "example.py").write_text(PRINTING)
    result = call_example(tmp_path, 7)
    assert "7: 0.5 0.5 -3 0.5 0.5 0.5 0.5 0.5" in result.stdout.splitlines()


def test_the_key_covers_every_module_that_the_kernels_import():
    graph = grimp.build_graph("bulkfit", cache_dir=None)
    modules = graph.find_descendants(kernels.__name__)
    modules |= graph.find_upstream_modules(kernels.__name__, as_package=True)
    assert layout.__name__ in modules
    files = {Path(import_module(name).__file__) for name in modules}
    assert files <= set(kernel_cache.source_files())


def test_the_key_holds_the_processor_and_the_version_of_each_tool(monkeypatch):
    versions = kernel_cache.tool_versions()
    assert f"{sys.version_info.major}{sys.version_info.minor}" in versions[0]
    for tool in (numba, np, llvmlite):
        assert any(tool.__version__ in version for version in versions)

    compiler = Path(native.__file__)
    names = {kernel_cache.file_name("fit", cpu, compiler) for cpu in ("haswell", "znver3")}
    monkeypatch.setattr(kernel_cache, "tool_versions", lambda: ("cpython-399", *versions[1:]))
    names.add(kernel_cache.file_name("fit", "haswell", compiler))
    assert len(names) == 3


def test_damaged_code_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    kernel_cache.save("example.o", CODE)
    assert kernel_cache.load("example.o") == CODE
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(file.read_bytes()[:-1])
    assert kernel_cache.load("example.o") is None


@pytest.fixture
def no_home(monkeypatch):
    """Take away HOME, the passwd entry and every variable that names a cache."""
    for name in ("HOME", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)


def test_with_no_home_the_cache_is_in_the_temporary_folder(tmp_path, monkeypatch, no_home):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    kernel_cache.save("example.o", CODE)
    assert (tmp_path / f"bulkfit-kernels-{os.getuid()}" / "example.o").exists()
    assert kernel_cache.load("example.o") == CODE


def test_with_nowhere_to_write_nothing_is_cached(tmp_path, monkeypatch, no_home):
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", None)
        patch.setattr(tempfile, "_candidate_tempdir_list", lambda: [str(tmp_path / "absent")])
        kernel_cache.save("example.o", CODE)
        assert kernel_cache.load("example.o") is None


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder to another user")
@pytest.mark.parametrize(
    ("owner", "mode", "is_trusted"),
    [(1234, 0o700, True), (0, 0o755, True), (0, 0o777, False), (4321, 0o755, False)],
)
def test_code_is_loaded_only_from_the_users_folder_or_roots(
    tmp_path, monkeypatch, no_home, owner, mode, is_trusted
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    kernel_cache.save("example.o", CODE)
    os.chown(tmp_path / "bulkfit-kernels", owner, -1)
    (tmp_path / "bulkfit-kernels").chmod(mode)
    monkeypatch.setattr(os, "getuid", lambda: 1234)
    assert kernel_cache.load("example.o") == (CODE if is_trusted else None)
