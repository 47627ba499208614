"""xarray, which is an extra, and the calendars of climate models that come with it."""

from __future__ import annotations

import re
from importlib import import_module
from typing import Any

import numpy as np

from bulkfit.errors import MissingExtraError, UsageError
from bulkfit.ingest.faults import raise_if_memory_is_short

# The same for every file and every slice, so that a series may continue across them.
_EPOCH = "1970-01-01"
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d))?)?Z?")


def extra(module: str = "xarray") -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise_if_memory_is_short(error)  # a shared library that does not fit fails to import
        raise MissingExtraError(
            f"cubes, NetCDF and Zarr need {module}: pip install 'bulkfit[xarray]'"
        ) from None


def calendar_of(variable: Any) -> str | None:
    """The calendar, such as noleap or 360_day, of times that numpy cannot hold."""
    if variable.dtype != object or not variable.size:
        return None
    return getattr(variable[(0,) * variable.ndim].values.item(), "calendar", None)


def elapsed(times: np.ndarray, origin: Any) -> tuple[np.ndarray, str]:
    """Such times as durations since an origin in their own calendar, and that origin."""
    first, text = times.flat[0], str(_EPOCH if origin is None else origin)
    try:
        if not (found := _DATE.fullmatch(text)):
            raise ValueError
        names = ("year", "month", "day", "hour", "minute", "second")
        parts = dict(zip(names, map(int, found.groups("0")), strict=True))
        start = first.replace(**parts, microsecond=0)
    except ValueError:
        raise UsageError(
            f"--time-origin {text!r} is no date in the {first.calendar} calendar: "
            "write it as 2000-01-30"
        ) from None
    return (times - start).astype("timedelta64[us]"), start.isoformat()
