"""The careful way from rows of text to a block, one row at a time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.structure.shape import Shape, extent
from bulkfit.ingest.table import PLACE, Row


def to_block(
    rows: Iterable[Row], shape: Shape, used: Sequence[int], place: str, aligned: bool = False
) -> pl.DataFrame:
    """Skip comments and empty rows, and refuse a row that does not fit the header.

    A short row lacks its last cells, unless cells are `aligned` with spaces: then any may be gone.
    """
    named = len(shape.columns)
    lines, kept = [], []
    for line, cells in rows:
        count = extent(cells)
        if not count or shape.is_comment(cells):
            continue
        if count > named:
            raise InputError(
                f"{place} {line} has {count} fields, but the header has {named} names: quote a "
                "cell that holds the delimiter, or correct --delimiter or --header-line"
            )
        if len(cells) < named:
            if aligned:
                raise InputError(
                    f"{place} {line} has {count} fields, but the header has {named} names, and "
                    "spaces do not show which is missing: write NA there, or correct --header-line"
                )
            cells = cells + [""] * (named - len(cells))
        lines.append(line)
        kept.append(cells)
    columns = [pl.Series(str(i), [cells[i] for cells in kept], pl.String) for i in used]
    return pl.DataFrame([*columns, pl.Series(PLACE, lines, pl.Int64)])
