"""From records whose x is a time to records whose x is the time elapsed in their series."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import Instants
from bulkfit.spec import ReadOptions


def origins(
    pieces: Iterable[np.ndarray], lengths: np.ndarray, read_options: ReadOptions
) -> Instants:
    """The time that is x = 0 for each series: as given, or that of its earliest usable row.

    Several series must come as one piece.
    """
    if read_options.time_origin:
        given = dates.instant(read_options.time_origin, read_options, "--time-origin")
        return Instants(*np.repeat(given, len(lengths), 1))
    earliest = np.full(len(lengths), complex(np.inf, 0))  # ordered by real part, then imaginary
    starts = lengths.cumsum() - lengths
    for seconds, nanos, y, *w in (piece.T for piece in pieces):
        usable = np.isfinite(y)
        if w:
            usable &= np.isfinite(w[0]) & (w[0] != 0)
        seconds = seconds if usable.all() else np.where(usable, seconds, np.nan)
        first = np.fmin.reduceat(seconds, starts)
        rows = np.flatnonzero(seconds == (first if len(first) == 1 else first.repeat(lengths)))
        series = starts.searchsorted(rows, "right") - 1
        np.minimum.at(earliest, series, seconds[rows] + 1j * nanos[rows])
    return Instants(np.where(np.isinf(earliest), np.nan, earliest.real), earliest.imag)


def elapsed(piece: np.ndarray, lengths: np.ndarray, origin: Instants, unit: str) -> np.ndarray:
    start = origin if len(lengths) == 1 else Instants(*np.repeat(origin, lengths, 1))
    return Instants(piece[:, 0], piece[:, 1]).since(start, unit)
