"""Identify the code that parses files in this process, for the keys of cached scans."""

from __future__ import annotations

import hashlib
import secrets
import sys
from functools import cache
from importlib import metadata, util
from pathlib import Path

from bulkfit import import_time

# The libraries that can affect what a scan finds: each distribution, and the module that it has.
_LIBRARIES = {
    "cftime": "cftime",
    "chardet": "chardet",
    "netCDF4": "netCDF4",
    "numpy": "numpy",
    "pandas": "pandas",
    "polars": "polars",
    "pyarrow": "pyarrow",
    "python-calamine": "python_calamine",
    "scipy": "scipy",
    "xarray": "xarray",
    "zarr": "zarr",
}


def code_version() -> str:
    """Return a hash of bulkfit's source and of the versions of Python and the parsing libraries.

    Modules load on first use. So if any of their files has changed since this process imported
    bulkfit, as in an upgrade under a running worker, nobody knows which code it runs. The result is
    then random, and the process shares no scan with any other.
    """
    try:
        version = _hash_installation()
        if all(path.stat().st_ctime <= import_time.IMPORTED_AT for path in _watched_files()):
            return version
    except OSError:  # a file has gone
        pass
    return secrets.token_hex()


@cache
def _source_files() -> list[Path]:
    """List all of bulkfit's modules. Hashing all of them means that no move can leave one out."""
    return sorted(Path(import_time.__file__).parent.rglob("*.py"))


@cache
def _watched_files() -> list[Path]:
    """List bulkfit's modules, and the top module of each library that is installed."""
    specs = (util.find_spec(module) for module in _LIBRARIES.values())
    return _source_files() + [Path(spec.origin) for spec in specs if spec and spec.origin]


@cache
def _hash_installation() -> str:
    """Hash what is installed on disk."""
    digest = hashlib.sha256(repr(sys.version_info[:2]).encode())
    for path in _source_files():
        digest.update(path.read_bytes())
    for name in _LIBRARIES:
        try:
            digest.update(f"{name}=={metadata.version(name)}".encode())
        except metadata.PackageNotFoundError:
            continue
    return digest.hexdigest()
