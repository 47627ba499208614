"""Have the allocators of this process use freed memory again.

Left alone, glibc's and polars' give each block of a file fresh pages and hand them back at once,
and the page faults take a quarter of a fit's time. A program that imports bulkfit keeps its own.
"""

from __future__ import annotations

import os
import sys
from contextlib import suppress

# The variable by which glibc is told at a process's start, mallopt's number for it, and the value.
_GLIBC = (
    ("MALLOC_TRIM_THRESHOLD_", -1, 128 << 20),
    ("MALLOC_MMAP_THRESHOLD_", -3, 32 << 20),
    ("MALLOC_ARENA_MAX", -8, 1),
)
_JEMALLOC = "dirty_decay_ms:3000,narenas:1,oversize_threshold:0"


def tune() -> None:
    """Before polars is imported. It holds for children too, and the user's own settings stand."""
    if sys.platform != "linux":
        return
    import ctypes

    os.environ.setdefault("_RJEM_MALLOC_CONF", _JEMALLOC)
    for variable, number, value in _GLIBC:
        if variable not in os.environ:
            os.environ[variable] = str(value)
            with suppress(AttributeError):  # another C library
                ctypes.CDLL(None).mallopt(number, value)
