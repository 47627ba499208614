"""Read a file's bytes into plain lists."""

import math
import tempfile
from pathlib import Path

import numpy as np

from bulkfit.ingest import series
from bulkfit.ingest.table import File
from bulkfit.spec import Reading


def read(content, guesses=None, **options):
    """Map each series' label to its (x, y) points, with None for a missing cell."""
    file = File("table", content.encode() if isinstance(content, str) else content)
    guesses = {} if guesses is None else guesses
    found = {}
    for part in series.read(file, Reading(**options), Path(tempfile.gettempdir()), guesses):
        x, y = (np.concatenate(list(part.pieces(name))).tolist() for name in "xy")
        points = [tuple(v if math.isfinite(v) else None for v in p) for p in zip(x, y, strict=True)]
        start = 0
        for label, length in part.series.select("series", "length").iter_rows():
            assert label not in found
            found[label], start = points[start : start + length], start + length
    return found
