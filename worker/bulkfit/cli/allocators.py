"""Make the memory allocators reuse freed memory.

By default, glibc's and polars' allocators take fresh pages for each block of a file and return
them at once. The page faults then take a quarter of a fit's time. Only the command line changes
this: a program that imports bulkfit keeps its own settings.
"""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from typing import NamedTuple


class _MallocSetting(NamedTuple):
    """One setting of glibc's malloc."""

    variable: str  # sets it in a process that starts later
    parameter: int  # sets it in this process, through mallopt
    value: int


_GLIBC_SETTINGS = (
    _MallocSetting("MALLOC_TRIM_THRESHOLD_", -1, 128 << 20),
    _MallocSetting("MALLOC_MMAP_THRESHOLD_", -3, 32 << 20),
    _MallocSetting("MALLOC_ARENA_MAX", -8, 1),
)
_JEMALLOC_SETTINGS = "dirty_decay_ms:3000,narenas:1,oversize_threshold:0"  # for polars


def tune_allocators() -> None:
    """Tune the allocators of this process and its children, on Linux.

    Call this before polars is imported. Settings that the user has made are kept.
    """
    if sys.platform != "linux":
        return
    import ctypes

    os.environ.setdefault("_RJEM_MALLOC_CONF", _JEMALLOC_SETTINGS)
    for setting in _GLIBC_SETTINGS:
        if setting.variable not in os.environ:
            os.environ[setting.variable] = str(setting.value)
            with suppress(AttributeError):  # a C library without mallopt
                ctypes.CDLL(None).mallopt(setting.parameter, setting.value)
