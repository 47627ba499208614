"""Find the first row of data, once the header is known or known to be absent.

Below a header, a row with a value in a value column is never skipped as units or the like. It is
data, and is refused later if it cannot be read.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import dropwhile

from bulkfit.errors import InputError
from bulkfit.ingest.structure.header import is_units
from bulkfit.ingest.structure.row_cells import (
    SPACE,
    cell_at,
    classify_with_options,
    filled_width,
    has_comment_mark,
    is_certain_comment,
    row_text,
)
from bulkfit.ingest.structure.sample import DataSample, choose_sample
from bulkfit.ingest.table import Row
from bulkfit.ingest.values.cells import CellKind, is_plain_number
from bulkfit.spec import ReadOptions

_MAX_SKIPPED_ROWS = 100  # the most rows that may be skipped between the header and the data
_MAX_FLAWED_ROWS = 2  # more rows with a word for x, at the start of a table, are settings
_NUMBERED_TITLE = re.compile(r"[^\W\d]{3,} #?[0-9]{1,2}:?")


def find_data(
    rows: Sequence[Row], header: Row | None, delimiter: str | None, options: ReadOptions
) -> tuple[Row, DataSample]:
    """Return the first row of data and a sample of the data, or refuse a table that has none."""
    if options.data_line:
        data = [row for row in rows if row.line >= options.data_line]
        sample = _sample_first_table(data, options)
    elif header is None:
        data = _skip_preamble(rows, choose_sample(rows, options), delimiter)
        sample = _sample_first_table(data, options)
    else:
        below_header = [row for row in rows if row.line > header.line]
        sample = _sample_first_table(below_header, options)
        data = _skip_subheaders(below_header, sample, delimiter)
    if data:
        return data[0], sample
    if delimiter and len(rows) > 2 and all(filled_width(row.cells) == 1 for row in rows):
        raise InputError("its lines were not cut into cells: name the mark with --delimiter")
    raise InputError("it has no rows of data: check that the export finished")


def _skip_preamble(rows: Sequence[Row], sample: DataSample, delimiter: str | None) -> list[Row]:
    """Return the rows from the first row of data on, in a table without a header.

    One or two rows with a word for x are kept as flawed data, so that they are refused. More such
    rows are settings::

        First,1
        Last,3
        Points,3
        1,2.5       <- the first row of data
        2,4
        3,7
    """
    flawed_count = 0
    for index, row in enumerate(rows):
        if not _could_start_data(row, sample, delimiter):
            flawed_count = 0
        elif 0 in sample.value_columns and sample.classify_row(row)[0] is CellKind.TEXT:
            flawed_count += 1
        else:
            start = index - flawed_count if flawed_count <= _MAX_FLAWED_ROWS else index
            return list(rows[start:])
    return []


def _could_start_data(row: Row, sample: DataSample, delimiter: str | None) -> bool:
    """Tell whether a row has a value in a value column, and is neither a comment nor a title."""
    if not sample.has_values(row) or is_certain_comment(row, sample.options):
        return False
    if has_comment_mark(row.cells, sample.options) and 0 in sample.value_columns:
        return False
    # Cut at its spaces, a title such as "Scan 1" has a number in a value column.
    is_title = (
        delimiter == SPACE
        and sample.classify_row(row)[0] is CellKind.TEXT
        and row.cells[0][:1].isalpha()
    )
    return not is_title


def _sample_first_table(rows: Sequence[Row], options: ReadOptions) -> DataSample:
    """Sample the rows above the first text among the data, since another table may follow it."""
    data_count = 0
    for index, row in enumerate(rows):
        if _has_any_value(row, options) and not is_certain_comment(row, options):
            data_count += 1
        elif data_count > 1 and _could_end_table(rows, index, options):
            return choose_sample(rows[:index], options)
    return choose_sample(rows, options)


def _has_any_value(row: Row, options: ReadOptions) -> bool:
    """Tell whether any cell of a row is a value."""
    if is_plain_number(row.cells[-1]):  # a quick test that settles most rows
        return True
    return any(classify_with_options(text, options).is_value for text in row.cells)


def _could_end_table(rows: Sequence[Row], index: int, options: ReadOptions) -> bool:
    """Tell whether a comment or a row without values may separate two tables.

    A row with a missing number does not, nor does a comment between two rows of one width::

        t,v
        1,2.5
        2,4
        Second trial    <- may end the table
        1,5,0
    """
    row = rows[index]
    if any(classify_with_options(text, options) is CellKind.MISSING for text in row.cells):
        return False
    if is_certain_comment(row, options) and index + 1 < len(rows):
        return filled_width(rows[index + 1].cells) != filled_width(rows[index - 1].cells)
    return True


def _skip_subheaders(rows: Sequence[Row], sample: DataSample, delimiter: str | None) -> list[Row]:
    """Return the rows below the header, from the first row of data on."""
    searched, rest = rows[:_MAX_SKIPPED_ROWS], rows[_MAX_SKIPPED_ROWS:]
    data = [*dropwhile(lambda row: _is_subheader(row, sample), searched), *rest]
    if delimiter == SPACE and data and _is_numbered_title(data[0], sample):
        return data[1:]
    return data


def _is_subheader(row: Row, sample: DataSample) -> bool:
    """Tell whether a row right below the header is something other than data.

    With ``--x t --y v``, this holds for lines 2 to 6::

        t,v
        s,mm
        # calibrated
        -----,-----
        (1),(2)
        [Data]
        1,2.5           <- the first row of data
        2,4
    """
    options = sample.options
    filled = [text.strip() for text in row.cells if text.strip()]
    is_horizontal_line = not "".join(filled).strip("-=_ ")
    if is_horizontal_line or is_certain_comment(row, options) or _is_column_numbers(filled):
        return True
    if filled_width(row.cells) == 1:
        return classify_with_options(filled[0], options) is CellKind.TEXT
    # In the rows layout, a key followed by words is a series whose cells are to be refused.
    is_series = options.layout == "rows" and cell_at(row.cells, 0) and not is_units(row.cells)
    return sample.is_text(row) and not is_series


def _is_column_numbers(cells: list[str]) -> bool:
    """Tell whether cells count the columns, as in ``(1),(2),(3)``, and are no negative numbers."""
    return len(cells) > 1 and cells == [f"({index + 1})" for index in range(len(cells))]


def _is_numbered_title(row: Row, sample: DataSample) -> bool:
    """Tell whether a row is a title that spaces have cut into a word and a number.

    For example::

        t v
        Scan 1    <- a title
        1 2.5
        2 4
    """
    if (
        0 not in sample.value_columns
        or classify_with_options(row.cells[0], sample.options) is not CellKind.TEXT
    ):
        return False
    return bool(_NUMBERED_TITLE.fullmatch(row_text(row)))
