"""Open a NetCDF file or a zipped Zarr store as a lazy xarray Dataset, decoded by CF conventions."""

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
from typing import Any, NamedTuple

from bulkfit import system
from bulkfit.errors import InputError
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.formats import xarray_support, zarr_stores
from bulkfit.ingest.table import File

_FORMAT_TITLES = {"netcdf": "NetCDF", "zarr": "Zarr"}
_COPY_BUFFER_BYTES = 8 << 20
_library_lock = threading.RLock()  # the C libraries of NetCDF and HDF5 are not thread-safe


class _RawDataset(NamedTuple):
    """A dataset as it is stored, before the CF conventions are applied."""

    dataset: Any
    handle: Any  # what must be closed afterwards


@contextmanager
def guard_library(format_name: str, working_bytes: int | None = None) -> Iterator[None]:
    """Take the libraries' lock, and refuse the file for their errors if it is at fault.

    Put this around every use of an open dataset. `working_bytes` is the most memory that the use
    should take, if that is known.
    """
    try:
        with _library_lock:
            yield
    except Exception as error:  # codecs raise errors of all types
        raise_unless_fault_of_file(error, working_bytes=working_bytes)
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(
            f"it is truncated, damaged or not {_FORMAT_TITLES[format_name]} ({cause}): "
            "write or fetch it again"
        ) from None


@contextmanager
def open_dataset(file: File, format_name: str) -> Iterator[Any]:
    """Open a file as an xarray Dataset. `format_name` is "netcdf" or "zarr"."""
    xarray = xarray_support.import_extra()
    with _provide_path(file) as path:
        with guard_library(format_name), warnings.catch_warnings(action="ignore"):
            raw, handle = _open_zarr(path) if format_name == "zarr" else _open_netcdf(path)
        try:
            with guard_library(format_name), warnings.catch_warnings(action="ignore"):
                decode_times = {name: _can_decode_times(raw, name) for name in raw.variables}
                dataset = xarray.decode_cf(raw, decode_times=decode_times, decode_coords="all")
            yield dataset
        finally:
            with _library_lock:
                handle.close()


@contextmanager
def _provide_path(file: File) -> Iterator[Path]:
    """Provide the file's path, or that of a temporary copy. The libraries open only paths."""
    if isinstance(file.content, Path):
        yield file.content
        return
    with TemporaryDirectory(prefix="bulkfit-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "copy")
        try:
            with file.open() as stream, path.open("wb") as copy:
                shutil.copyfileobj(stream, copy, _COPY_BUFFER_BYTES)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise OSError(
                error.errno,
                f"the temporary folder {Path(folder).parent} has no room for a copy of "
                f"{file.name}: free some space there, or set TMPDIR",
            ) from None
        yield path


def _open_zarr(path: Path) -> _RawDataset:
    """Open a zipped Zarr store without decoding it."""
    root = zarr_stores.check_and_find_root(path)
    store = xarray_support.import_extra("zarr.storage").ZipStore(path, mode="r")
    dataset = xarray_support.import_extra().open_dataset(
        store, engine="zarr", group=root or None, decode_cf=False, consolidated=False, cache=False
    )
    return _RawDataset(dataset, handle=store)


def _open_netcdf(path: Path) -> _RawDataset:
    """Open a NetCDF file without decoding it."""
    netcdf = xarray_support.import_extra("netCDF4")
    xarray = xarray_support.import_extra()
    if system.netcdf_can_open(path):
        dataset = xarray.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    else:
        dataset = xarray.open_dataset(_open_mapped_store(path), decode_cf=False, cache=False)
    if _is_truncated(path, dataset.nbytes):
        raise OSError("its end is missing")
    # A cell that was never written holds the library's default fill value, which xarray would
    # take for data.
    for variable in dataset.data_vars.values():
        if variable.dtype.kind in "fi" and variable.dtype.itemsize > 1:
            default = netcdf.default_fillvals[variable.dtype.str[1:]]
            variable.attrs.setdefault("_FillValue", variable.dtype.type(default))
    return _RawDataset(dataset, handle=dataset)


def _open_mapped_store(path: Path) -> Any:
    """Open a NetCDF file through a memory map, which lasts until the store is closed."""
    with path.open("rb") as stream:
        content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    dataset = xarray_support.import_extra("netCDF4").Dataset("mapped.nc", memory=content)
    return xarray_support.import_extra().backends.NetCDF4DataStore(dataset)


def _is_truncated(path: Path, data_bytes: int) -> bool:
    """Return whether a classic NetCDF file is cut short. netCDF4 reads zeros past its end."""
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\x05":  # scipy cannot open this version, so the check is rougher
        return path.stat().st_size < data_bytes
    if magic in (b"CDF\x01", b"CDF\x02"):
        netcdf_file = xarray_support.import_extra("scipy.io").netcdf_file
        try:
            netcdf_file(path, mmap=True).close()
        except ValueError as error:
            raise_unless_fault_of_file(error)
            return True
    return False


def _can_decode_times(raw: Any, name: str) -> bool:
    """Return False for a variable whose times have no dates, such as "months since 2000".

    Such a variable stays a number.
    """
    xarray, variable = xarray_support.import_extra(), raw.variables[name]
    if "since" not in str(variable.attrs.get("units")):
        return True
    try:
        xarray.decode_cf(xarray.Dataset({name: variable}))
    except (ValueError, OverflowError) as error:
        raise_unless_fault_of_file(error)
        return False
    return True
