"""The values that users name in an argument: numbers, or dates of any kind."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.values import dates, durations
from bulkfit.ingest.values.dates import Instants
from bulkfit.solvers import wrappers
from bulkfit.spec import ReadOptions
from bulkfit.spec.checks import number
from bulkfit.spec.read_options import SECONDS_IN


def _items(values: Any) -> Any:
    if (
        isinstance(values, str)
        or not hasattr(values, "__iter__")
        or getattr(values, "ndim", 1) == 0
    ):
        return [values]
    return values if hasattr(values, "__array__") else list(values)


def _has_text(items: Any) -> bool:
    kind = getattr(getattr(items, "dtype", None), "kind", "O")
    return kind in "OUT" and any(isinstance(it, str) for it in np.ravel(np.array(items, object)))


def numbers(option: str, values: Any, role: str, unit: str | None = None) -> np.ndarray:
    """In one row. What is masked or missing is NaN. With a `unit`, they may be durations."""
    items = _items(values)
    if _has_text(items):
        items = [durations.as_number(str(it), unit) for it in items] if unit else items
        wrong = [it for it in items if number(it) is None]
    else:
        found = wrappers.unwrapped(option, items)
        if unit and found.dtype.kind == "m":
            found = found / np.timedelta64(SECONDS_IN[unit], "s")
        wrong = [] if found.dtype.kind == "f" else list(found.ravel())
        items = found
    if wrong:
        raise UsageError(
            f"{option} {str(wrong[0])!r} is not a finite number, as the fitted {role} is"
        )
    return np.array(items, np.float64).ravel()


def has_dates(values: Any) -> bool:
    items = _items(values)
    if _has_text(items):
        return any(isinstance(it, str) and number(it) is None for it in np.ravel(items))
    return wrappers.unwrapped("x", items).dtype.kind == "M"


def to_instants(option: str, values: Any, read_options: ReadOptions) -> Instants:
    """In one row. A time that names no zone is in that of the `reading`."""
    items = _items(values)
    plain, zoned = (
        dates.DateReader(ReadOptions(timezone=read_options.timezone), None),
        _zoned(items),
    )
    if not _has_text(items) and has_dates(items) and len(zoned) == 1:
        times = wrappers.unwrapped(option, items).ravel()
        cells = pl.Series(times if times.dtype == "M8[ns]" else times.astype("M8[us]"))
        found = plain.parse(cells.dt.replace_time_zone("UTC" if True in zoned else None))
        if isinstance(found, Instants):
            return found
        raise UsageError(f"{option} {cells[found.row]} {found.text}")
    texts = list(map(str, np.ravel(items) if np.ndim(items) > 1 else items))
    found = plain.parse(pl.Series(texts, dtype=pl.String))
    if isinstance(found, Instants) and not np.isnan(found.seconds).any():
        return found
    each = [dates.instant(text, read_options, option) for text in texts]
    return Instants(*np.array(each).reshape(-1, 2).T)


def _zoned(items: Any) -> set[bool]:
    """Whether the times name their zone. Those of a list may differ in that."""
    if isinstance(items, list):
        return {getattr(it, "tzinfo", None) is not None for it in items}
    kind = getattr(items, "dtype", None)
    return {bool(getattr(kind, "tz", None) or getattr(kind, "time_zone", None))}
