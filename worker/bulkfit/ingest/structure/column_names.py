"""Name a table's columns, by matching the cells of its header to the cells of its data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from bulkfit.ingest.structure.header import strip_comment_mark
from bulkfit.ingest.structure.row_cells import (
    SPACE,
    cell_at,
    classify_with_options,
    estimate_number,
    filled_width,
)
from bulkfit.ingest.structure.sample import DataSample
from bulkfit.ingest.table import Column, Row
from bulkfit.ingest.values.cells import CellKind

# Names that suit a column which counts 1, 2, 3.
_COUNTER_NAME = re.compile(
    r"^(?:[tni]|no|nr|id)\b|index|row|step|sample|time|day|week|month", re.IGNORECASE
)
_MAX_ROW_NUMBER_DIGITS = 9


def number_columns(sample: DataSample, count: int) -> list[Column]:
    """Return `count` columns named "column 1" and so on, for a table without a header."""
    kinds = _list_kinds(sample, count)
    return [Column(f"column {index + 1}", kind, header_cell="") for index, kind in enumerate(kinds)]


def name_columns(
    header: Row,
    name_rows: Sequence[Row],
    sample: DataSample,
    delimiter: str | None,
    notes: list[str],
) -> list[Column]:
    """Return the columns that a header names, and append any doubts to `notes`.

    `name_rows` are the header itself, the rows above it that name groups of columns, and the rows
    of units below it.
    """
    names = strip_comment_mark(header, sample)
    if len(names) < len(header.cells) and _could_mark_be_name(sample, delimiter):
        notes.append(
            f"The # that starts line {header.line} was taken for a comment mark: if it names the "
            "first column, rename it."
        )
    levels = [
        Row(row.line, names if row is header else [text.strip() for text in row.cells])
        for row in name_rows
    ]
    if _has_unnamed_row_names(names, sample, delimiter):
        notes.append("The header has no name for the first column, taken for the rows' names.")
        names = ["", *names]
        levels = [Row(level.line, ["", *level.cells]) for level in levels]

    count = max(filled_width(level.cells) for level in levels if level.line >= header.line)
    if count < sample.filled_width and count < len(names) and delimiter != SPACE:
        # Most rows fill further columns, for which the header has empty cells.
        count = min(len(names), len(sample.kinds))
    return _build_columns(header, _pad(names, count), levels, sample)


def _build_columns(
    header: Row, names: list[str], levels: Sequence[Row], sample: DataSample
) -> list[Column]:
    """Return a column for each of the header's names, with aliases from the header's other levels.

    A name that is empty or repeats is replaced by all its levels together. These columns are
    "a nm", "a Abs", "b nm" and "b Abs"::

        a,,b,
        nm,Abs,nm,Abs
        1,2,4,5
        2,3,6,9
    """
    count = len(names)
    padded_levels = []
    for level in levels:
        cells = _pad(level.cells, count)
        if level.line < header.line:  # a group's name is written over its first column only
            for index in range(1, count):
                cells[index] = cells[index] or cells[index - 1]
        padded_levels.append(cells)

    name_counts = Counter(names)
    columns = []
    for index, (name, kind) in enumerate(zip(names, _list_kinds(sample, count), strict=True)):
        level_names = list(dict.fromkeys(cells[index] for cells in padded_levels if cells[index]))
        joined = " ".join(level_names)
        aliases = [joined, *level_names, *map(" ".join, pairwise(level_names))]
        if index == 0 and name:
            aliases.append(header.cells[0])  # as written, with any comment mark
        is_name_enough = name and (name_counts[name] == 1 or sample.options.layout == "rows")
        if is_name_enough:
            full_name = name
        elif joined:
            full_name = joined
        else:
            full_name = f"column {index + 1}"
        columns.append(Column(full_name, kind, aliases=tuple(aliases), header_cell=name))
    return columns


def _pad(cells: Sequence[str], count: int) -> list[str]:
    """Return exactly `count` cells, by adding empty cells or dropping the last cells."""
    return [*cells, *[""] * count][:count]


def _list_kinds(sample: DataSample, count: int) -> list[CellKind]:
    """Return what each of the first `count` columns holds."""
    return [*sample.kinds, *[CellKind.EMPTY] * count][:count]


def _could_mark_be_name(sample: DataSample, delimiter: str | None) -> bool:
    """Tell whether a ``#`` that was dropped from the header might have named the first column.

    Programs often follow a comment mark with a space or a tab, but seldom with a comma. Between
    tabs, the ``#`` may be a name only if the first column numbers the rows.
    """
    if delimiter == "\t":
        return _has_row_numbers(sample)
    return delimiter != SPACE


def _has_row_numbers(sample: DataSample) -> bool:
    """Tell whether the first column counts up by one, and is no higher than the line number."""
    cells = [cell_at(row.cells, 0) for row in sample.rows]
    if len(cells) < 2 or not all(
        text.isascii() and text.isdigit() and len(text) <= _MAX_ROW_NUMBER_DIGITS for text in cells
    ):
        return False
    return int(cells[0]) <= sample.rows[0].line and all(
        int(after) == int(before) + 1 for before, after in pairwise(cells)
    )


def _has_unnamed_row_names(names: Sequence[str], sample: DataSample, delimiter: str | None) -> bool:
    """Tell whether each row starts with a name of its own, for which the header has no cell.

    R writes tables so::

        "t" "v"
        "1" 1 2.5
        "2" 2 4

    The one cell too many could also be a last remark, or half of a number with a decimal comma.
    So the first column must look like row names, and the last like one that the header names.
    """
    rows = sample.rows
    if delimiter is None or len(rows) < 2 or not names or not all(names):
        return False
    if any(len(row.cells) != len(names) + 1 for row in rows):
        return False
    if len({cell_at(row.cells, 0) for row in rows}) < len(rows):
        return False
    return _is_last_column_named(names, sample) and _is_first_column_row_names(
        names, sample, delimiter
    )


def _is_last_column_named(names: Sequence[str], sample: DataSample) -> bool:
    """Tell whether the last cell of rows that have one too many is more than a remark.

    A value always is. Text is more than a remark if the rows start with quoted row numbers, or if
    the requested x and y fall on values only once the names are moved to the right.
    With ``--x t --y v``::

        t,v,state
        first,1,2.5,open
        second,2,4,shut
    """
    kinds = _list_kinds(sample, len(names) + 1)
    if kinds[-1].is_value:
        return True
    requested = {name.casefold() for name in (sample.options.x, *sample.options.y) if name}
    indices = [index for index, name in enumerate(names) if name.casefold() in requested]
    fits_in_place = all(kinds[index].is_value for index in indices)
    if not fits_in_place and all(kinds[index + 1].is_value for index in indices):
        return True
    is_quoted = all(row.is_quoted for row in sample.rows)
    return is_quoted and _has_row_numbers(sample) and kinds[-1] is CellKind.TEXT


def _is_first_column_row_names(names: Sequence[str], sample: DataSample, delimiter: str) -> bool:
    """Tell whether the first column looks like row names: words, quoted numbers or row numbers.

    pandas prints row numbers so::

           t    v
        0  1  2.5
        1  2  4.0
        2  3  7.0
    """
    rows, kinds = sample.rows, _list_kinds(sample, len(names) + 1)
    is_quoted = all(row.is_quoted for row in rows)
    if classify_with_options(rows[0].cells[0], sample.options) is CellKind.TEXT:
        # Between spaces, two words in a row may be one key.
        return is_quoted or delimiter != SPACE or kinds[1].is_value
    if is_quoted:
        return kinds[0] is CellKind.NUMBER
    if _COUNTER_NAME.search(names[0]) and not _is_like_x(sample, 1):
        return False  # the first name suits the first column better than the second
    # Between commas, only a decimal point rules out that the extra cell comes of a decimal comma.
    has_points = any("." in text for row in rows for text in row.cells)
    return (delimiter != "," or has_points) and _has_row_numbers(sample)


def _is_like_x(sample: DataSample, index: int) -> bool:
    """Tell whether a column holds times, or numbers that mostly advance by the same amount."""
    if sample.kinds[index] is not CellKind.NUMBER:
        return sample.kinds[index].is_value
    numbers = [estimate_number(cell_at(row.cells, index)) or 0 for row in sample.rows]
    differences = Counter(f"{after - before:.6g}" for before, after in pairwise(numbers))
    return len(numbers) > 2 and 2 * differences.most_common(1)[0][1] > len(numbers) - 1
