"""Tell a fault of the machine from a fault of the file.

Parsing libraries raise errors of all kinds, which the readers turn into a refusal of the file.
A refusal is final, so it must never be the answer to a shortage that may pass.

An error's text is a poor guide. Without memory, pyarrow may report "Corrupt brotli compressed
data" and netCDF4 "Unknown file format", and any message may quote a cell that says "out of
memory". So this module asks the operating system whether memory is short.
"""

from __future__ import annotations

import errno
import math
import mmap
import re
import sys

from bulkfit.errors import BulkfitError, MissingExtraError

# No content of a file causes these errors. EINVAL is absent, since a wrong offset does cause it.
_ERRNOS_OF_MACHINE = {
    *(errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.EAGAIN),
    *(errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EACCES),
}

# Each pattern must match from the start of a message, which never holds a user's text.
_NO_RESOURCES = re.compile(
    r"can't start new thread"  # Python
    r"|(Unknown error: )?Failed to launch worker thread"  # pyarrow
    r"|(could not|failed to|OS can't) spawn (worker )?thread"  # polars
    r"|memory allocation (of \d+ bytes )?failed"  # Rust
    r"|(out of memory|std::bad_alloc)$"
)
_NO_CODEC = re.compile(
    r"Compression requires the \(missing\) \w+ module"  # zipfile
    r"|Support for codec '\w+' not built"  # pyarrow
    r"|NetCDF: Filter error: undefined filter encountered"
    r"|(codec not available|Unknown codec): '+[\w.-]{1,60}'+"  # numcodecs and zarr
)
_ARROW_REQUEST = re.compile(r"(?:malloc|realloc) of size (\d+) failed")

# With less memory than this to spare, any error of a library may be a failed allocation.
_HEADROOM_BYTES = 64 << 20

# A single request for memory is believed up to the lower bound, and never beyond the upper one.
# In between, it is believed if zstd at its very best could unpack the file to that size.
_ALWAYS_PLAUSIBLE_BYTES = 1 << 30
_NEVER_PLAUSIBLE_BYTES = 1 << 40
_BEST_COMPRESSION_RATIO = 1 << 15


class MissingLibraryError(MissingExtraError, ImportError):
    """A file needs a module or a codec that this installation lacks."""


def raise_unless_fault_of_file(
    error: BaseException, *, file_bytes: int | None = None, working_bytes: int | None = None
) -> None:
    """Raise if a library's error is the machine's fault, and return if it may be the file's.

    Call this first in any handler that goes on to refuse a file. bulkfit's own errors are raised
    again unchanged, and so is an OSError such as a full disk. A lack of memory or threads is
    raised as MemoryError, and a missing library as MissingLibraryError.

    A failed request for more memory than a sound file could need is the file's fault. Two
    optional sizes make that test stricter: `file_bytes` is the size of the file, and
    `working_bytes` is the most memory that the failed call takes when the file is sound.
    """
    if isinstance(error, BulkfitError | KeyboardInterrupt | SystemExit | GeneratorExit):
        raise error
    plausible_bytes = _largest_plausible_request(file_bytes)
    if working_bytes is not None and working_bytes > plausible_bytes:
        return

    for cause in _list_causes(error):
        if isinstance(cause, MemoryError):
            if _is_false_claim(cause, plausible_bytes, working_bytes):
                return
            raise cause
        if isinstance(cause, OSError) and cause.errno in _ERRNOS_OF_MACHINE:
            raise cause
        if _NO_RESOURCES.match(str(cause)):
            raise MemoryError(str(cause)) from error

    raise_if_memory_is_short(error, working_bytes or 0)

    for cause in _list_causes(error):
        missing_codec = _NO_CODEC.match(getattr(cause, "strerror", None) or str(cause))
        if missing_codec or isinstance(cause, ImportError):
            detail = missing_codec[0] if missing_codec else cause
            raise MissingLibraryError(
                f"reading it needs a library that is not installed ({detail}): install that, "
                "or write the file in another way"
            ) from None


def raise_if_memory_is_short(error: BaseException, working_bytes: int = 0) -> None:
    """Raise MemoryError from `error` if this process has little more than `working_bytes` left."""
    if not _can_allocate(_HEADROOM_BYTES + working_bytes):
        raise MemoryError("too little memory is left to read the file") from error


def _list_causes(error: BaseException) -> list[BaseException]:
    """Return an error, followed by the errors that led to it.

    zipfile, for one, turns a read that failed into "File is not a zip file".
    """
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    return causes


def _largest_plausible_request(file_bytes: int | None) -> int:
    """Return the most memory that reading a sound file of this size could ask for at once."""
    if file_bytes is None:
        return _NEVER_PLAUSIBLE_BYTES
    unpacked_bytes = file_bytes * _BEST_COMPRESSION_RATIO
    return min(max(unpacked_bytes, _ALWAYS_PLAUSIBLE_BYTES), _NEVER_PLAUSIBLE_BYTES)


def _is_false_claim(error: MemoryError, plausible_bytes: int, working_bytes: int | None) -> bool:
    """Return whether an allocation failed because the file states a size that it cannot have."""
    if arrow_request := _ARROW_REQUEST.match(str(error)):
        return int(arrow_request[1]) > plausible_bytes
    if hasattr(error, "shape") and hasattr(error, "dtype"):  # numpy's MemoryError
        return bool(math.prod(error.shape) * error.dtype.itemsize > plausible_bytes)
    # The requested size is unknown. It was false if far more is free than a sound file needs.
    return working_bytes is not None and _can_allocate(working_bytes + _ALWAYS_PLAUSIBLE_BYTES)


def _can_allocate(size: int) -> bool:
    """Return whether the system grants this many bytes now. The pages are never touched."""
    try:
        if sys.platform == "win32":
            mmap.mmap(-1, size).close()
        else:  # only a private mapping counts towards RLIMIT_DATA
            mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE).close()
    except (OSError, MemoryError):
        return False
    return True
