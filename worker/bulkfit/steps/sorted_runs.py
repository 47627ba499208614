"""Write and read the points in artifacts.

A point is a row of little-endian doubles, laid out as `ingest.point_rows` describes.

A scan's artifact holds runs. A run is points, series after series in the order in which they first
appeared. Its table of entries follows, in Arrow IPC, with one row for each series: `file` (its
position in the scan), `series`, `keys` and `length`.

A plan's artifact holds a pair of int64 for each entry of each run: the number of its series, and
its length. A `RunSlice` names the points of some neighbouring entries, and their pairs.

A merge's artifact holds points sorted by series, each with the number of its series as one more
double. Then comes an int64 for each edge between chunks: how many points lie before it. A
`MergedSlice` names two of those edges.

Stored jobs outlive releases, so a change to any of this needs a new reader beside the old one.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from bulkfit.ingest import grouping
from bulkfit.ingest.series import SeriesGroup
from bulkfit.steps.artifacts import ArtifactReader, ArtifactWriter, read_integers
from bulkfit.steps.params import ByteRange, MergedSlice, RunSlice, Slice
from bulkfit.steps.step import Run

NUMBER_BYTES = 8  # the size of a double or an int64
PAIR_BYTES = 2 * NUMBER_BYTES

_MAX_ENTRIES = 200_000  # a run ends once it has more entries, so that its table stays small
_ENTRY_COLUMNS = ("file", "series", "keys", "length")

# The number of each point's series, and the points.
NumberedPoints = tuple[np.ndarray, np.ndarray]


class RunWriter:
    """Writes groups of series into a scan's artifact, as one run or several."""

    def __init__(self, writer: ArtifactWriter, key: str) -> None:
        self._writer, self._key = writer, key
        self._runs: list[Run] = []
        # The run that is being written:
        self._entries: list[pl.DataFrame] = []
        self._entry_count = self._start = self._width = 0
        self._time_unit: str | None = None

    def add(self, group: SeriesGroup) -> None:
        """Append the points of some series. They start a new run if their kind of x differs."""
        if group.time_unit != self._time_unit or self._entry_count > _MAX_ENTRIES:
            self._end_run()
        self._time_unit = group.time_unit
        for points in group.pieces:
            self._width = points.shape[1]
            self._writer.add_array(points)
        self._entries.append(pl.DataFrame([group.series[name] for name in _ENTRY_COLUMNS]))
        self._entry_count += len(group.series)

    def finish(self) -> tuple[Run, ...]:
        """End the last run, and return the locations of all runs."""
        self._end_run()
        return tuple(self._runs)

    def _end_run(self) -> None:
        """Write the table of the current run, if it has any entries."""
        if self._entries:
            entries = self._writer.add_table(pl.concat(self._entries))
            self._runs.append(Run(self._key, self._start, self._width, self._time_unit, entries))
            self._entries, self._entry_count, self._start = [], 0, self._writer.size


def read_slice(
    artifacts: ArtifactReader, plan_key: str, points_slice: Slice, width: int
) -> Iterator[NumberedPoints]:
    """Yield the points of a slice with their series' numbers, a bounded number at a time."""
    if isinstance(points_slice, MergedSlice):
        return _read_merged_slice(artifacts, points_slice, width)
    return _read_run_slice(artifacts, plan_key, points_slice, width)


def _read_run_slice(
    artifacts: ArtifactReader, plan_key: str, points_slice: RunSlice, width: int
) -> Iterator[NumberedPoints]:
    """Yield points from a scan's artifact, and take their series from the plan's pairs."""
    pairs = read_integers(artifacts, plan_key, points_slice.pairs).reshape(-1, 2)
    series, ends = pairs[:, 0].astype(np.int32), pairs[:, 1].cumsum()
    for rows in _divide_rows(0, int(ends[-1])):
        lengths = np.diff(ends.clip(rows.start, rows.stop), prepend=rows.start)
        yield (
            series.repeat(lengths),
            _read_rows(artifacts, points_slice.key, points_slice.start, rows, width),
        )


def _read_merged_slice(
    artifacts: ArtifactReader, points_slice: MergedSlice, width: int
) -> Iterator[NumberedPoints]:
    """Yield points from a merge's artifact, in which each ends with its series."""
    first, last = points_slice.edges
    where = ByteRange(NUMBER_BYTES * first, NUMBER_BYTES * (last - first + 1))
    offsets = read_integers(artifacts, points_slice.key, where)
    for rows in _divide_rows(int(offsets[0]), int(offsets[-1])):
        numbered = _read_rows(artifacts, points_slice.key, 0, rows, width + 1)
        yield numbered[:, -1].astype(np.int32), numbered[:, :-1]


def _divide_rows(start: int, stop: int) -> Iterator[range]:
    """Divide a range of rows into ranges that are small enough to hold in memory."""
    size = grouping.GROUP_POINTS
    return (range(first, min(first + size, stop)) for first in range(start, stop, size))


def _read_rows(
    artifacts: ArtifactReader, key: str, start: int, rows: range, width: int
) -> np.ndarray:
    """Read some rows of an array of doubles that begins at byte `start` of an artifact."""
    row_bytes = NUMBER_BYTES * width
    content = artifacts.read(key, start + row_bytes * rows.start, row_bytes * len(rows))
    return np.frombuffer(content, "<f8").reshape(-1, width)
