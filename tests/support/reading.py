"""Read a file's bytes into plain lists of points, for tests to compare."""

import math

import numpy as np

from bulkfit.ingest import series, time_origins
from bulkfit.ingest.point_rows import PointColumns
from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions


def read(content, guesses=None, notes=None, **options):
    """Return a dict from each series' label to its (x, y) points, with None for a missing cell.

    `content` is a file's text or bytes. A dict passed as `guesses`, and a list passed as `notes`,
    are filled with those of the file.
    """
    file = File("table", content.encode() if isinstance(content, str) else content)
    read_options = ReadOptions(**options)
    report = series.ScanReport({} if guesses is None else guesses, [] if notes is None else notes)
    points_by_label = {}
    for group in series.read_series(file, read_options, None, report):
        points = _list_points(group, read_options)
        start = 0
        for label, length in group.series.select("series", "length").iter_rows():
            assert label not in points_by_label
            points_by_label[label] = points[start : start + length]
            start += length
    return points_by_label


def _list_points(group, read_options):
    """Return the (x, y) points of a group of series, with times as numbers."""
    rows = np.concatenate(list(group.pieces))
    columns = PointColumns.from_rows(rows, x_is_date=bool(group.time_unit))
    x, y = columns.x, columns.y
    if group.time_unit:
        lengths = group.series["length"].to_numpy()
        origins = time_origins.find_origins([columns], lengths, read_options)
        x = time_origins.time_since_origins(x, lengths, origins, group.time_unit)
    return [
        tuple(value if math.isfinite(value) else None for value in point)
        for point in zip(x.tolist(), y.tolist(), strict=True)
    ]


def check(content, options, expected, *words):
    """Assert that a file reads as the expected points, and that each word is in some note."""
    notes = []
    actual = read(content, None, notes, **options)
    assert actual == expected, (actual, notes)
    assert all(any(word in note for note in notes) for word in words), notes
