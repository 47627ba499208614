"""The careful way from rows of data to a block, one row at a time."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.structure.body import Body
from bulkfit.ingest.structure.shape import SPACE, Shape, cell, extent
from bulkfit.ingest.table import PLACE, Row, shown
from bulkfit.ingest.values.cells import FLAG, TOTAL, Kind


def to_block(rows: Iterable[Row], body: Body, used: Sequence[int]) -> pl.DataFrame:
    """Refuse a row whose cells may have slipped from under their names.

    A short row lacks its last cells, unless cells are aligned with spaces: then any may be gone.
    """
    shape, named = body.shape, len(body.shape.columns)
    lines, kept = [], []
    for row in rows:
        cells = row.cells
        if len(cells) > named and extent(cells) > named:
            cells = _without_remark(row, body)
        if len(cells) < named:
            if shape.delimiter == SPACE and (
                len(cells) < shape.least or _has_slipped(cells, shape)
            ):
                raise InputError(
                    f"{_counted(row, body)}, and spaces do not show which is missing: write NA "
                    "there, or correct --header-line"
                )
            cells = cells + [""] * (named - len(cells))
        lines.append(row.line)
        kept.append(cells)
    columns = [pl.Series(str(i), [cells[i] for cells in kept], pl.String) for i in used]
    if has_labels(shape):
        note_totals(pl.Series([cells[0] for cells in kept], dtype=pl.String), body)
    return pl.DataFrame([*columns, pl.Series(PLACE, lines, pl.Int64)])


def has_labels(shape: Shape) -> bool:
    """Is the first column words that are no key, so that a subtotal would join a series?"""
    return not shape.columns[0].kind.is_value and 0 not in shape.keys


def note_totals(labels: pl.Series, body: Body) -> None:
    if (is_total := labels.str.contains(rf"(?i)^ *{TOTAL}:? *$")).any():
        label = shown(labels.filter(is_total)[0].strip())
        sentence = f"Rows labelled {label} were fitted with the rest: remove any that are totals."
        body.notes.extend([sentence] * (sentence not in body.notes))


def _counted(row: Row, body: Body) -> str:
    count, named = extent(row.cells), len(body.shape.columns)
    whose = f"the header has {named} names" if body.shape.header else f"the first rows have {named}"
    return f"{body.place} {row.line} has {count} fields, but {whose}"


def _has_slipped(cells: Sequence[str], shape: Shape) -> bool:
    """Does a word stand where numbers belong, or a number where words do?"""
    for index, (column, text) in enumerate(zip(shape.columns, cells, strict=False)):
        kind = Kind.EMPTY if index in shape.keys else shape.kind(text)
        if kind is Kind.TEXT if column.kind.is_value else kind is Kind.NUMBER:
            return True
    return False


def _without_remark(row: Row, body: Body) -> list[str]:
    """What lies beyond the header is passed over, if the cells before it are in their places."""
    shape, cells, named = body.shape, row.cells, len(body.shape.columns)
    if shape.delimiter == SPACE:
        bare = [text for text in cells if not re.fullmatch(FLAG, " " + text)]
        if len(bare) == named and not _has_slipped(bare, shape):
            if not shape.read_options.ignore_flags:
                raise InputError(f"{_counted(row, body)}: give --ignore-flags to drop its flags")
            body.note("Flags after numbers were dropped", row)
            return bare
    extra = next(text.strip() for text in cells[named:] if text.strip())
    is_remark = shape.kind(extra) is Kind.TEXT and not _has_slipped(cells, shape)
    has_room = shape.header is not None and len(cells) <= len(shape.header.cells)
    is_fraction = shape.delimiter == "," and (cell(cells, named - 1).lstrip("-") + extra).isdigit()
    is_unnamed = has_room and shape.delimiter != SPACE and not is_fraction
    if not (is_remark or is_unnamed or shape.delimiter is None):
        raise InputError(
            f"{_counted(row, body)}: name each column in the header, quote a cell that holds the "
            "delimiter, or correct --delimiter or --header-line"
        )
    body.note("Cells beyond the header's last name were passed over", row)
    return cells
