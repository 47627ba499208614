"""Everything that bulkfit does differently on Linux, macOS and Windows."""

from __future__ import annotations

import ctypes
import mmap
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from bulkfit.errors import UsageError

IS_WINDOWS = sys.platform == "win32"

_LOCK_POLL_SECONDS = 0.002


def check_can_run_workers() -> None:
    """Raise UsageError on Windows, where Celery cannot fork its pool of processes."""
    if IS_WINDOWS:
        raise UsageError(
            "workers and the embedded broker do not run on Windows: use `bulkfit fit`, or run "
            "workers in WSL or Docker and submit to them by setting BULKFIT_BROKER_URL, "
            "BULKFIT_DATABASE_URL and BULKFIT_DATA_URL"
        )


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def user_data_folder() -> Path | None:
    """Return the folder for a user's application data, or None if the user has no home."""
    if named := os.environ.get("XDG_DATA_HOME") or (IS_WINDOWS and os.environ.get("LOCALAPPDATA")):
        return Path(named)
    try:
        return Path.home() / ".local" / "share"
    except RuntimeError:
        return None


def output_encoding() -> str | None:
    """Return the encoding for stdout and stderr, or None to keep the one that Python chose.

    On Windows, Python writes redirected output in a legacy code page that lacks most characters.
    """
    return "utf-8" if IS_WINDOWS and not os.environ.get("PYTHONIOENCODING") else None


def netcdf_can_open(path: Path) -> bool:
    """Return whether the NetCDF library can use a path. On Windows it garbles all but ASCII."""
    return not IS_WINDOWS or str(path.absolute()).isascii()


def with_slashes(path: str) -> str:
    """Return a local path with `/` between its parts, as every system accepts it."""
    return path.replace(os.sep, "/")


def path_of_file_url(url: str) -> str:
    """Return the local path that a `file://` URL names."""
    path = unquote(url.removeprefix("file://"))
    starts_with_drive = IS_WINDOWS and path[:1] == "/" and path[2:3] == ":"
    return path[1:] if starts_with_drive else path


def relative_if_possible(path: Path, start: Path) -> Path:
    """Return a path relative to `start`, or unchanged if the two lie on different drives."""
    try:
        return Path(os.path.relpath(path, start))
    except ValueError:
        return path


def sync_folder(folder: Path) -> None:
    """Make the names of a folder's new files durable.

    Windows cannot open a folder for this. There, syncing a file also commits its name.
    """
    if IS_WINDOWS:
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def start_writeback(descriptor: int, start: int, size: int) -> None:
    """Have Linux start writing a range of a file to disk, so that fsync has little to wait for."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, start, size, os.POSIX_FADV_DONTNEED)


def allocate(descriptor: int, size: int) -> None:
    """Grow a file that is open for appending to `size` bytes that really take up disk space."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, 0, size)
    else:  # random, so that a file system cannot compress them
        os.write(descriptor, os.urandom(max(size - os.fstat(descriptor).st_size, 0)))


@contextmanager
def file_lock(path: str | Path, seconds: float = 0) -> Iterator[bool]:
    """Hold an exclusive lock on a file, which is created if need be.

    Yields whether the lock came within `seconds`. On POSIX systems it is `flock`, which earlier
    releases take on the same files.
    """
    from filelock import lock_descriptor, unlock_descriptor

    # Another user's file can be locked through a read-only descriptor, except on NFS.
    is_read_only = Path(path).exists() and not os.access(path, os.W_OK)
    descriptor = os.open(path, os.O_RDONLY if is_read_only else os.O_RDWR | os.O_CREAT, 0o666)
    deadline, is_locked = time.monotonic() + seconds, False
    try:
        while not (is_locked := lock_descriptor(descriptor, blocking=False)):
            if time.monotonic() >= deadline:
                break
            time.sleep(_LOCK_POLL_SECONDS)
        yield is_locked
    finally:
        if is_locked:  # closing would not unlock it if a forked process shares the descriptor
            unlock_descriptor(descriptor)
        os.close(descriptor)


def release_pages(mapping: mmap.mmap) -> None:
    """Drop the pages of a read-only file mapping from memory. Windows does that by itself."""
    if not IS_WINDOWS:
        mapping.madvise(mmap.MADV_DONTNEED)


def madvise_address() -> int | None:
    """Return the address of C's `madvise`, for compiled code. Windows has no such function."""
    return None if IS_WINDOWS else ctypes.cast(ctypes.CDLL(None).madvise, ctypes.c_void_p).value
