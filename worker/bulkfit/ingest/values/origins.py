"""Between dates and x, for series that each count time from their own origin."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import Instants
from bulkfit.solvers.preparation import Ranges, ranges_of
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_options import SECONDS_IN

_YEARS_0_TO_9999 = -62_167_219_200, 253_402_300_799  # in seconds


def of(series: pl.DataFrame) -> Instants:
    """The time that is x = 0, from the column `time_origin`."""
    texts = series["time_origin"].unique(maintain_order=True)
    found = dates.DateReader(ReadOptions(), None).parse(texts)
    assert isinstance(found, Instants)
    places = series["time_origin"].replace_strict(
        texts, np.arange(len(texts)), return_dtype=pl.Int64
    )
    return take(found, places.to_numpy())


def take(times: Instants, rows: np.ndarray) -> Instants:
    return Instants(times.seconds[rows], times.nanos[rows])


def after(origins: Instants, x: np.ndarray, unit: str) -> Instants:
    """To the microsecond, which is all that x holds. NaN beyond the years of four digits."""
    with np.errstate(all="ignore"):
        seconds, nanos = np.divmod(np.rint(x * SECONDS_IN[unit] * 1e6), 1e6)
        carry, nanos = np.divmod(origins.nanos + nanos * 1000, 1e9)
    seconds += origins.seconds + carry
    is_date = (_YEARS_0_TO_9999[0] <= seconds) & (seconds <= _YEARS_0_TO_9999[1])
    return Instants(np.where(is_date, seconds, np.nan), np.where(is_date, nanos, np.nan))


def ranges(
    option: str, spans: Sequence[str], series: pl.DataFrame, read_options: ReadOptions
) -> Ranges:
    """Spans as x of each of the `series`, which have the columns `time_unit` and `time_origin`."""
    if not spans or not series["time_unit"].count():
        return ranges_of(option, spans)
    origins, unit = of(series), series["time_unit"].drop_nulls()[0]
    return ranges_of(
        option, spans, lambda end: dates.instant(end, read_options, option).since(origins, unit)
    )
