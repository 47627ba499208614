"""Turn dates into x: find each series' origin, and measure the time since it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bulkfit.ingest.point_rows import PointColumns
from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import Instants
from bulkfit.spec import ReadOptions


def find_origins(
    pieces: Iterable[PointColumns], lengths: np.ndarray, options: ReadOptions
) -> Instants:
    """Return the time that is x = 0 for each series: --time-origin, or its earliest usable time.

    The points come series after series, with these `lengths`. Only a single series may come in
    several pieces.
    """
    if options.time_origin:
        origin = dates.parse_date_option(options.time_origin, options, "--time-origin")
        return Instants(*np.repeat(origin, len(lengths), 1))
    # numpy orders complex numbers by real part, then imaginary: here seconds, then nanoseconds.
    earliest = np.full(len(lengths), complex(np.inf, 0))
    starts = lengths.cumsum() - lengths
    for points in pieces:
        seconds, nanos = points.x
        usable = np.isfinite(points.y)
        if points.weight is not None:
            usable &= np.isfinite(points.weight) & (points.weight != 0)
        seconds = seconds if usable.all() else np.where(usable, seconds, np.nan)
        first = np.fmin.reduceat(seconds, starts)
        rows = np.flatnonzero(seconds == (first if len(first) == 1 else first.repeat(lengths)))
        series = starts.searchsorted(rows, "right") - 1
        np.minimum.at(earliest, series, seconds[rows] + 1j * nanos[rows])
    return Instants(np.where(np.isinf(earliest), np.nan, earliest.real), earliest.imag)


def time_since_origins(
    times: Instants, lengths: np.ndarray, origins: Instants, unit: str
) -> np.ndarray:
    """Return how long after its series' origin each time is, in a unit such as "d"."""
    origin_of_row = origins if len(lengths) == 1 else Instants(*np.repeat(origins, lengths, 1))
    return times.measure_from(origin_of_row, unit)
