"""Convert an argument such as `at` to a flat array of numbers or of times.

The argument may be one value or many: Python, numpy, pandas or polars values, or text.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.values import dates, durations
from bulkfit.ingest.values.dates import Instants
from bulkfit.solvers import array_conversion
from bulkfit.spec import ReadOptions
from bulkfit.spec.checks import parse_finite_float
from bulkfit.spec.read_options import SECONDS_PER_UNIT


def to_numbers(option: str, values: Any, role: str, unit: str | None = None) -> np.ndarray:
    """Convert values to a flat array of floats, with NaN for what is masked or missing.

    With a time `unit`, durations are converted to that unit. An error names the `option`, and the
    `role` of the values: "x" or "y".
    """
    items = _to_sequence(values)
    if _has_text(items):
        if unit:
            items = [durations.rewrite_as_number(str(item), unit) for item in items]
        invalid = [item for item in items if parse_finite_float(item) is None]
    else:
        items = array_conversion.to_array(option, items)
        if unit and items.dtype.kind == "m":
            items = items / np.timedelta64(SECONDS_PER_UNIT[unit], "s")
        invalid = [] if items.dtype.kind == "f" else list(items.ravel())
    if invalid:
        raise UsageError(
            f"{option} {str(invalid[0])!r} is not a finite number, as the fitted {role} is"
        )
    return np.array(items, np.float64).ravel()


def has_dates(values: Any) -> bool:
    """Tell whether the values are meant as dates. Any text but a number counts as a date."""
    items = _to_sequence(values)
    if _has_text(items):
        return any(
            isinstance(item, str) and parse_finite_float(item) is None for item in np.ravel(items)
        )
    return array_conversion.to_array("x", items).dtype.kind == "M"


def to_instants(option: str, values: Any, options: ReadOptions) -> Instants:
    """Convert dates to a flat array of instants. A date without a zone gets the options' zone."""
    items = _to_sequence(values)
    iso_reader = dates.DateReader(ReadOptions(timezone=options.timezone), None)
    awareness = _find_zone_awareness(items)
    if not _has_text(items) and has_dates(items) and len(awareness) == 1:
        times = array_conversion.to_array(option, items).ravel()
        cells = pl.Series(times if times.dtype == "M8[ns]" else times.astype("M8[us]"))
        parsed = iso_reader.parse(cells.dt.replace_time_zone("UTC" if True in awareness else None))
        if isinstance(parsed, Instants):
            return parsed
        raise UsageError(f"{option} {cells[parsed.row]} {parsed.fault}")
    texts = list(map(str, np.ravel(items) if np.ndim(items) > 1 else items))
    parsed = iso_reader.parse(pl.Series(texts, dtype=pl.String))
    if isinstance(parsed, Instants) and not np.isnan(parsed.seconds).any():
        return parsed
    # They could not be read together, so read each one with the job's own date options.
    instants = [dates.parse_date_option(text, options, option) for text in texts]
    return Instants(*np.array(instants).reshape(-1, 2).T)


def _to_sequence(values: Any) -> Any:
    """Return an array as it is, and one value or any other iterable as a list."""
    is_iterable = hasattr(values, "__iter__") and getattr(values, "ndim", 1) != 0
    if isinstance(values, str) or not is_iterable:
        return [values]
    return values if hasattr(values, "__array__") else list(values)


def _has_text(items: Any) -> bool:
    """Tell whether any item is a string. An array of numbers or times is not searched."""
    kind = getattr(getattr(items, "dtype", None), "kind", "O")
    if kind not in "OUT":  # numpy's kinds for objects and strings
        return False
    return any(isinstance(item, str) for item in np.ravel(np.array(items, object)))


def _find_zone_awareness(items: Any) -> set[bool]:
    """Return {True} if the times have a zone, {False} if they have none, and both for a mix."""
    if isinstance(items, list):
        return {getattr(item, "tzinfo", None) is not None for item in items}
    dtype = getattr(items, "dtype", None)
    return {bool(getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None))}
