"""Open NetCDF or Zarr as a lazy xarray Dataset, decoded by the CF conventions."""

from __future__ import annotations

import errno
import mmap
import shutil
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bulkfit import system
from bulkfit.errors import InputError
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.formats import labelled, zarr_stores
from bulkfit.ingest.table import File

_NAMES = {"netcdf": "NetCDF", "zarr": "Zarr"}
_library = threading.RLock()  # the C libraries of NetCDF and HDF5 are not safe for threads


@contextmanager
def library_errors(kind: str, working_bytes: int | None = None) -> Iterator[None]:
    """Around every use of an open dataset. Its codecs raise errors of all kinds."""
    try:
        with _library:
            yield
    except Exception as error:
        raise_unless_fault_of_file(error, working_bytes=working_bytes)
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(
            f"it is truncated, damaged or not {_NAMES[kind]} ({cause}): write or fetch it again"
        ) from None


@contextmanager
def opened(file: File, kind: str) -> Iterator[Any]:
    xarray = labelled.extra()
    with _path(file) as path:
        with library_errors(kind), warnings.catch_warnings(action="ignore"):
            raw, handle = _zarr(path) if kind == "zarr" else _netcdf(path)
        try:
            with library_errors(kind), warnings.catch_warnings(action="ignore"):
                dataset = xarray.decode_cf(
                    raw,
                    decode_times={name: _is_decodable(raw, name) for name in raw.variables},
                    decode_coords="all",
                )
            yield dataset
        finally:
            with _library:
                handle.close()


@contextmanager
def _path(file: File) -> Iterator[Path]:
    """These libraries open paths only."""
    if isinstance(file.content, Path):
        yield file.content
        return
    with TemporaryDirectory(prefix="bulkfit-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "copy")
        try:
            with file.open() as stream, path.open("wb") as copy:
                shutil.copyfileobj(stream, copy, 8 << 20)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise OSError(
                error.errno,
                f"the temporary folder {Path(folder).parent} has no room for a copy of "
                f"{file.name}: free some space there, or set TMPDIR",
            ) from None
        yield path


def _zarr(path: Path) -> tuple[Any, Any]:
    root = zarr_stores.checked_root(path)
    store = labelled.extra("zarr.storage").ZipStore(path, mode="r")
    raw = labelled.extra().open_dataset(
        store, engine="zarr", group=root or None, decode_cf=False, consolidated=False, cache=False
    )
    return raw, store


def _netcdf(path: Path) -> tuple[Any, Any]:
    netcdf = labelled.extra("netCDF4")
    if system.netcdf_can_open(path):
        raw = labelled.extra().open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    else:
        raw = labelled.extra().open_dataset(_mapped_store(path), decode_cf=False, cache=False)
    _check_length(path, raw.nbytes)
    # Cells that were never written hold the library's own fill value, which xarray would keep.
    for variable in raw.data_vars.values():
        if variable.dtype.kind in "fi" and variable.dtype.itemsize > 1:
            default = netcdf.default_fillvals[variable.dtype.str[1:]]
            variable.attrs.setdefault("_FillValue", variable.dtype.type(default))
    return raw, raw


def _mapped_store(path: Path) -> Any:
    """Open a NetCDF file through a memory map, which lasts until the store is closed."""
    with path.open("rb") as stream:
        content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    dataset = labelled.extra("netCDF4").Dataset("mapped.nc", memory=content)
    return labelled.extra().backends.NetCDF4DataStore(dataset)


def _check_length(path: Path, least: int) -> None:
    """The library reads zeros past the end of a classic file that was cut short."""
    with path.open("rb") as stream:
        magic = stream.read(4)
    is_whole = magic != b"CDF\x05" or path.stat().st_size >= least
    if magic in (b"CDF\x01", b"CDF\x02"):
        netcdf_file = labelled.extra("scipy.io").netcdf_file
        try:
            netcdf_file(path, mmap=True).close()
        except ValueError as error:
            raise_unless_fault_of_file(error)
            is_whole = False
    if not is_whole:
        raise OSError("its end is missing")


def _is_decodable(raw: Any, name: str) -> bool:
    """Times in "months since", say, have no dates, and stay numbers."""
    xarray, variable = labelled.extra(), raw.variables[name]
    if "since" not in str(variable.attrs.get("units")):
        return True
    try:
        xarray.decode_cf(xarray.Dataset({name: variable}))
    except (ValueError, OverflowError) as error:
        raise_unless_fault_of_file(error)
        return False
    return True
