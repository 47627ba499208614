"""The columns of a table: which cell of the header names which cell of the rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from bulkfit.ingest.structure.header import uncommented
from bulkfit.ingest.structure.sample import Sample
from bulkfit.ingest.structure.shape import SPACE, cell, extent, kind_in, number
from bulkfit.ingest.table import Column, Row
from bulkfit.ingest.values.cells import Kind

_RUNNING = re.compile(r"^(?:[tni]|no|nr|id)\b|index|row|step|sample|time|day|week|month", re.I)


def numbered(sample: Sample, count: int) -> list[Column]:
    return [Column(f"column {i + 1}", kind, own="") for i, kind in enumerate(_kinds(sample, count))]


def columns(
    header: Row, stack: Sequence[Row], sample: Sample, delimiter: str | None, notes: list[str]
) -> list[Column]:
    """`stack` is the header with the rows of groups above it and of units below it."""
    own = uncommented(header, sample)
    is_odd_mark = delimiter not in (SPACE, "\t") or (delimiter != SPACE and _counts_rows(sample))
    if len(own) < len(header.cells) and is_odd_mark:
        notes.append(
            f"The # that starts line {header.line} was taken for a comment mark: if it names the "
            "first column, rename it."
        )
    levels = [(row, own if row is header else [it.strip() for it in row.cells]) for row in stack]
    if _lacks_row_names(own, sample, delimiter):
        notes.append("The header has no name for the first column, taken for the rows' names.")
        own = ["", *own]
        levels = [(row, ["", *cells]) for row, cells in levels]
    count = max(extent(cells) for row, cells in levels if row.line >= header.line)
    if _has_unnamed(count, len(own), sample, delimiter):
        count = min(len(own), len(sample.kinds))

    padded = []
    for row, cells in levels:
        padded.append([*cells, *[""] * count][:count])
        if row.line < header.line:  # a group's name stands over its first column alone
            for index in range(1, count):
                padded[-1][index] = padded[-1][index] or padded[-1][index - 1]
    names = [*own, *[""] * count][:count]
    repeats = Counter(names)
    found = []
    for index, (name, kind) in enumerate(zip(names, _kinds(sample, count), strict=True)):
        parts = list(dict.fromkeys(level[index] for level in padded if level[index]))
        joined = " ".join(parts)
        aliases = [joined, *parts, *map(" ".join, pairwise(parts))]
        if index == 0 and name:
            aliases.append(header.cells[0])
        is_enough = name and (repeats[name] == 1 or sample.read_options.layout == "rows")
        full = name if is_enough else joined or f"column {index + 1}"
        found.append(Column(full, kind, tuple(aliases), name))
    return found


def _kinds(sample: Sample, count: int) -> list[Kind]:
    return [*sample.kinds, *[Kind.EMPTY] * count][:count]


def _has_unnamed(named: int, cells: int, sample: Sample, delimiter: str | None) -> bool:
    """Do most rows fill a column whose cell of the header is there, but empty?"""
    return named < sample.extent and named < cells and delimiter != SPACE


def _counts_rows(sample: Sample) -> bool:
    firsts = [cell(row.cells, 0) for row in sample.rows]
    if len(firsts) < 2 or not all(it.isascii() and it.isdigit() and len(it) < 10 for it in firsts):
        return False
    return int(firsts[0]) <= sample.rows[0].line and all(
        int(after) == int(before) + 1 for before, after in pairwise(firsts)
    )


def _lacks_row_names(header: Sequence[str], sample: Sample, delimiter: str | None) -> bool:
    """R writes each row's name first, and no name for that column.

    The one cell too many could also be a last column, or half of a number with a decimal comma. So
    the first column must look like names, and the last like one that was meant to be there.
    """
    rows, read_options = sample.rows, sample.read_options
    if delimiter is None or len(rows) < 2 or not header or not all(header):
        return False
    if any(len(row.cells) != len(header) + 1 for row in rows):
        return False
    if len({cell(row.cells, 0) for row in rows}) < len(rows):
        return False
    is_quoted = all(row.is_quoted for row in rows)
    kinds = _kinds(sample, len(header) + 1)
    if not kinds[-1].is_value:  # then it may be a remark, unless the names asked for say no
        asked = {name.casefold() for name in (read_options.x, *read_options.y) if name}
        places = [index for index, name in enumerate(header) if name.casefold() in asked]
        stays, moves = ({kinds[i + shift].is_value for i in places} for shift in (0, 1))
        is_counted = is_quoted and _counts_rows(sample) and kinds[-1] is Kind.TEXT
        if not (False in stays and moves == {True}) and not is_counted:
            return False
    if kind_in(rows[0].cells[0], read_options) is Kind.TEXT:
        return is_quoted or delimiter != SPACE or kinds[1].is_value
    if is_quoted:
        return kinds[0] is Kind.NUMBER
    if _RUNNING.search(header[0]) and not _runs_evenly(sample, 1):
        return False  # such a name could be the first column's own
    has_points = any("." in text for row in rows for text in row.cells)
    return (delimiter != "," or has_points) and _counts_rows(sample)


def _runs_evenly(sample: Sample, index: int) -> bool:
    """Does this column look like an x: times, or numbers that mostly take one step?"""
    if sample.kinds[index] is not Kind.NUMBER:
        return sample.kinds[index].is_value
    numbers = [number(cell(row.cells, index)) or 0 for row in sample.rows]
    steps = Counter(f"{after - before:.6g}" for before, after in pairwise(numbers))
    return len(numbers) > 2 and 2 * steps.most_common(1)[0][1] > len(numbers) - 1
