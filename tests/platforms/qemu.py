"""A Python for Linux on ARM under qemu, with the current source installed."""

import os
import subprocess

from tests.platforms import packages
from tests.platforms.computers import PIPES

_WHEELS = "aarch64-manylinux_2_28"
_CPU = "neoverse-n1"


def _unpack_qemu(folder):
    packages.unpack_debian(folder, "qemu-user-static")


def _unpack_python(folder):
    packages.unpack_python(folder, "linux-aarch64", "sysroot_linux-aarch64=2.34", "libstdcxx")


class Qemu:
    """Runs an ARM Python. qemu is not registered with the kernel, so it can start no other."""

    def __init__(self, scratch):
        packages.require_tools()
        qemu = packages.cached("qemu", _unpack_qemu) / "usr/bin/qemu-aarch64-static"
        python = packages.cached("arm-python", _unpack_python)
        libraries = packages.dependencies("arm-packages", _WHEELS)
        bulkfit = packages.install_bulkfit(scratch / "bulkfit", _WHEELS)
        sysroot = python / "aarch64-conda-linux-gnu/sysroot"
        self._command = [qemu, "-cpu", _CPU, "-L", sysroot, python / "bin/python"]
        self._environment = {
            "PATH": os.defpath,
            "HOME": str(scratch),
            "LD_LIBRARY_PATH": f"{python}/lib:{sysroot}/lib64:{sysroot}/usr/lib64",
            "PYTHONPATH": f"{bulkfit}:{libraries}",
            # LLVM would read /proc/cpuinfo, which describes this machine and not the emulated one.
            "NUMBA_CPU_NAME": _CPU,
        }

    def start(self, *arguments, cwd, environment):
        command = list(map(str, [*self._command, *arguments]))
        return subprocess.Popen(command, cwd=cwd, env=self._environment | environment, **PIPES)
