"""Read a file's bytes into plain lists."""

import math

import numpy as np

from bulkfit.ingest import series, time_origins
from bulkfit.ingest.point_rows import PointColumns
from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions


def read(content, guesses=None, notes=None, **options):
    """Map each series' label to its (x, y) points, with None for a missing cell."""
    file = File("table", content.encode() if isinstance(content, str) else content)
    guesses = {} if guesses is None else guesses
    found = {}
    read_options, findings = (
        ReadOptions(**options),
        series.ScanReport(guesses, [] if notes is None else notes),
    )
    for part in series.read(file, read_options, None, findings):
        records, lengths = np.concatenate(list(part.pieces)), part.series["length"].to_numpy()
        columns = PointColumns.from_rows(records, x_is_date=bool(part.time_unit))
        x, y = columns.x, columns.y.tolist()
        if part.time_unit:
            origins = time_origins.find_origins([columns], lengths, read_options)
            x = time_origins.time_since_origins(x, lengths, origins, part.time_unit)
        x = x.tolist()
        points = [tuple(v if math.isfinite(v) else None for v in p) for p in zip(x, y, strict=True)]
        start = 0
        for label, length in part.series.select("series", "length").iter_rows():
            assert label not in found
            found[label], start = points[start : start + length], start + length
    return found


def check(content, options, want, *words):
    """These points, and a note with each of the words."""
    notes = []
    found = read(content, None, notes, **options)
    assert found == want, (found, notes)
    assert all(any(word in note for note in notes) for word in words), notes
