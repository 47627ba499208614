"""A Windows Python under wine, with the current source installed."""

import os
import shutil
import subprocess
from pathlib import Path, PureWindowsPath

from tests.platforms import packages
from tests.platforms.computers import PIPES
from tests.support.servers import needs

_WHEELS = "x86_64-pc-windows-msvc"
_WINE_DLLS = "usr/lib/x86_64-linux-gnu/wine/x86_64-windows"
# Rust's standard library imports this function, which wine 8 has only under its older name.
_BCRYPT_EXPORTS = (
    "LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n"
)


def _unpack_wine(folder):
    packages.unpack_debian(folder, "libwine", "wine64", "wine", "libz-mingw-w64")
    shutil.copy(folder / "usr/x86_64-w64-mingw32/lib/zlib1.dll", folder / _WINE_DLLS)
    server = folder / "usr/lib/wine/wineserver"
    server.unlink()  # a script that looks in /usr
    server.symlink_to("wineserver64")


def _unpack_python(folder):
    packages.unpack_python(folder, "win-64")
    if (folder / "lib").is_dir():  # holds only pip and its like; wine would take it for Lib
        shutil.rmtree(folder / "lib")
    (folder / "DLLs/_wmi.pyd").unlink()  # `platform` does without it, and wine lacks what it calls
    (folder / "bcrypt.def").write_text(_BCRYPT_EXPORTS)
    packages.run_tool(
        *("ld", "-m", "i386pep", "--shared", "--entry", "0"),
        *("-o", "bcryptprimitives.dll", "bcrypt.def"),
        cwd=folder,
    )


def windows_path(path):
    """Return the name by which a Windows program opens a file of this machine."""
    return str(PureWindowsPath("Z:", Path(path).absolute()))


class Wine:
    """Runs Windows programs. Drive C: is a folder of the cache, and drive Z: is this machine."""

    def __init__(self, scratch):
        packages.require_tools()
        needs(shutil.which("ld"), "needs ld, as from `apt-get install binutils`")
        self._programs = packages.cached("wine", _unpack_wine) / "usr/lib/wine"
        self._python = packages.cached("windows-python", _unpack_python)
        libraries = packages.dependencies("windows-packages", _WHEELS, "postgres", "xarray")
        bulkfit = packages.install_bulkfit(scratch / "bulkfit", _WHEELS)
        self._prefix = packages.CACHE / "wine-prefix"
        self._environment = {
            "PATH": os.defpath,
            "HOME": str(scratch),
            "LC_ALL": "C.UTF-8",  # file names are UTF-8, and Windows' code page is 1252
            "WINEPREFIX": str(self._prefix),
            "WINEDEBUG": "-all",
            # Use conda's C runtime, and neither offer to download .NET nor open a debugger.
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml,winemenubuilder.exe,winedbg.exe=",
            "WINEPATH": windows_path(self._python / "Library/bin"),
            "PYTHONPATH": f"{windows_path(bulkfit)};{windows_path(libraries)}",
        }
        packages.cached("wine-prefix", self._create_prefix)
        self.drive_c = self._prefix / "drive_c"

    def _create_prefix(self, folder):
        folder.mkdir()
        self._control("wine64", "wineboot", "--init")
        self._control("wine64", "winecfg", "-v", "win10")
        self._control("wineserver", "--wait")

    def _control(self, program, *arguments, check=True):
        # Wine's services outlive the command, and would hold a pipe open.
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        command = [self._programs / program, *arguments]
        subprocess.run(command, env=self._environment, check=check, timeout=600, **quiet)

    def __enter__(self):
        """Start wine's server, unless it still runs. It ends by itself after two idle minutes."""
        self._control("wineserver", "--persistent=120", check=False)
        self._control("wine64", "wineboot")
        return self

    def __exit__(self, *_):
        """Stop the server of our own prefix, and with it every program that runs there."""
        self._control("wineserver", "--kill", check=False)
        self._control("wineserver", "--wait")

    def start(self, *arguments, cwd, environment):
        """Start Python, with a pipe for each standard stream, as it needs under wine."""
        return subprocess.Popen(
            [self._programs / "wine64", self._python / "python.exe", *map(str, arguments)],
            cwd=cwd,
            env=self._environment | environment,
            **PIPES,
        )
