"""Import the optional libraries for cubes, and handle the calendars of climate models.

A cube is an array with named dimensions, as xarray, NetCDF and Zarr have them. In a calendar such
as noleap or 360_day, xarray holds times as cftime objects, since numpy has no type for them.
"""

from __future__ import annotations

import re
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from bulkfit.errors import MissingExtraError, UsageError
from bulkfit.ingest.faults import raise_if_memory_is_short

# The origin is the same for every file and slice, so that a series may continue across them.
_DEFAULT_ORIGIN = "1970-01-01"
_DATE = re.compile(
    r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)"
    r"(?:[T ](?P<hour>\d\d):(?P<minute>\d\d)(?::(?P<second>\d\d))?)?Z?"
)


def import_extra(module: str = "xarray") -> Any:
    """Import and return a module of the `xarray` extra, or raise MissingExtraError."""
    try:
        return import_module(module)
    except ImportError as error:
        raise_if_memory_is_short(error)  # a shared library that does not fit fails to import
        raise MissingExtraError(
            f"cubes, NetCDF and Zarr need {module}: pip install 'bulkfit[xarray]'"
        ) from None


def find_calendar(variable: Any) -> str | None:
    """Return the calendar of an xarray variable of cftime objects, and None for any other."""
    if variable.dtype != object or not variable.size:
        return None
    return getattr(variable[(0,) * variable.ndim].values.item(), "calendar", None)


def measure_since_origin(times: np.ndarray, origin: Any) -> tuple[np.ndarray, str]:
    """Convert cftime objects to durations since `origin`, a date in their own calendar.

    Return the durations in microseconds, and the origin in ISO 8601. The default is 1970-01-01.
    """
    start = _parse_origin(str(_DEFAULT_ORIGIN if origin is None else origin), times.flat[0])
    return (times - start).astype("timedelta64[us]"), start.isoformat()


def _parse_origin(text: str, example: Any) -> Any:
    """Parse ``--time-origin`` as a time in the calendar of the cftime object `example`."""
    if date := _DATE.fullmatch(text):
        fields = {name: int(digits) for name, digits in date.groupdict("0").items()}
        with suppress(ValueError):  # the calendar has no such day
            return example.replace(**fields, microsecond=0)
    raise UsageError(
        f"--time-origin {text!r} is no date in the {example.calendar} calendar: "
        "write it as 2000-01-30"
    )
