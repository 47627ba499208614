"""Convert between dates and x for fitted series, each of which has its own time origin.

A series with dates is fitted against the time since its origin, which is the date at which x is 0.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import Instants
from bulkfit.solvers.preparation import Ranges, parse_x_ranges
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_options import SECONDS_PER_UNIT

# The start of the year 0 and the end of the year 9999, in seconds since 1970.
_FIRST_SECOND, _LAST_SECOND = -62_167_219_200, 253_402_300_799


def parse_origins(series: pl.DataFrame) -> Instants:
    """Return the origin of each series, parsed from its column `time_origin`."""
    # Many series tend to share an origin, so each distinct text is parsed once.
    texts = series["time_origin"].unique(maintain_order=True)
    distinct_origins = dates.DateReader(ReadOptions(), None).parse(texts)
    assert isinstance(distinct_origins, Instants)
    rows = series["time_origin"].replace_strict(texts, np.arange(len(texts)), return_dtype=pl.Int64)
    return gather_instants(distinct_origins, rows.to_numpy())


def gather_instants(times: Instants, rows: np.ndarray) -> Instants:
    """Return the instants at these indices."""
    return Instants(times.seconds[rows], times.nanos[rows])


def add_elapsed(origins: Instants, x: np.ndarray, unit: str) -> Instants:
    """Return the instant that is `x`, in `unit`, after each origin.

    x is rounded to the microsecond, since it is no more precise. The result is NaN outside the
    years 0 to 9999.
    """
    with np.errstate(all="ignore"):
        seconds, micros = np.divmod(np.rint(x * SECONDS_PER_UNIT[unit] * 1e6), 1e6)
        carry, nanos = np.divmod(origins.nanos + micros * 1000, 1e9)
    seconds += origins.seconds + carry
    is_date = (seconds >= _FIRST_SECOND) & (seconds <= _LAST_SECOND)
    return Instants(np.where(is_date, seconds, np.nan), np.where(is_date, nanos, np.nan))


def parse_ranges_by_series(
    option: str, texts: Sequence[str], series: pl.DataFrame, options: ReadOptions
) -> Ranges:
    """Parse the ranges that were given to an option, such as --x-range, into values of x.

    `series` has the columns `time_unit` and `time_origin`. If the series have dates, the ends of
    the ranges are dates too, and each becomes a different x for each series.
    """
    if not texts or not series["time_unit"].count():
        return parse_x_ranges(option, texts)
    origins, unit = parse_origins(series), series["time_unit"].drop_nulls()[0]
    return parse_x_ranges(
        option,
        texts,
        lambda end: dates.parse_date_option(end, options, option).measure_from(origins, unit),
    )
