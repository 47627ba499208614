"""Guess which row is the header from the look of the rows alone.

`guess_header` lists the rules in the order in which they are tried. Each rule is a function, and
its docstring shows a file that it decides. A *value* is a number, a date or a duration.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from bulkfit.ingest.structure.header import is_as_wide_as_data, is_units, strip_comment_mark
from bulkfit.ingest.structure.row_cells import (
    cell_at,
    classify_with_options,
    filled_width,
    has_comment_mark,
    is_certain_comment,
)
from bulkfit.ingest.structure.sample import DataSample
from bulkfit.ingest.table import Row
from bulkfit.ingest.values.cells import CellKind

MAX_HEADER_SPREAD = 2  # how many lines apart the rows of one header may be

_SEARCHED_COMMENTS = 3  # this many of the last comments above the data may be the header
_MIN_SETTINGS = 3  # fewer rows with values are not taken for a list of settings


@dataclass(frozen=True)
class _Candidates:
    """The rows that may be the header.

    Apart from `comment`, each has several cells and no comment mark.
    """

    first: Row | None  # the first such row in the file, even if it looks like data
    above_data: list[Row]  # the rows above the first full row of data
    text_rows: list[Row]  # the rows of `above_data` with only words in the value columns
    comment: Row | None  # a comment above the data that has the look of a header


def guess_header(rows: Sequence[Row], sample: DataSample) -> Row | None:
    """Return the row that is most likely the header, or None if the table seems to have none."""
    if not sample.value_columns:
        return _pick_in_table_without_values(rows)
    if all(filled_width(row.cells) == 1 for row in rows):
        return _pick_in_single_column(rows, sample)
    if sample.options.layout == "rows":
        return _pick_in_rows_layout(rows, sample)
    candidates = _collect_candidates(rows, sample)
    return (
        _pick_unrivalled_comment(candidates, sample)
        or _pick_numbers_beside_corner(candidates, sample)
        or _pick_fullest_text_row(candidates)
        or _pick_any_row_above_series(candidates, sample)
        or _pick_row_of_mostly_words(candidates, sample)
        or _pick_comment_as_last_resort(candidates)
    )


def _pick_in_table_without_values(rows: Sequence[Row]) -> Row:
    """Take the first row, as nothing sets a header apart where all cells are words.

    For example::

        site,state    <- the header
        mill,open
    """
    return rows[0]


def _pick_in_single_column(rows: Sequence[Row], sample: DataSample) -> Row | None:
    """Take the last word above the values that is not a unit, or else the first word.

    A file with one column is a list of query points::

        Forecast
        time        <- the header
        [s]
        1
        2
    """
    above_data = takewhile(lambda row: not sample.has_values(row), rows)
    text_rows = [
        row
        for row in above_data
        if sample.is_text(row) and not has_comment_mark(row.cells, sample.options)
    ]
    for row in reversed(text_rows):
        if not is_units(row.cells):
            return row
    return text_rows[0] if text_rows else None


def _pick_in_rows_layout(rows: Sequence[Row], sample: DataSample) -> Row | None:
    """Take the first row that is mostly values, since the header holds x in this layout.

    With ``--layout rows``::

        Sales,in euros
        site,2020,2021,2022    <- the header
        mill,1,2,4
        farm,5,6,9

    If a row with a different word in each value column is just above, that row is the header.
    """
    word_row = None
    for row in rows:
        is_comment = is_certain_comment(row, sample.options) and row.cells[0].strip() != "#"
        if is_comment or filled_width(row.cells) < 2:
            continue
        kinds = sample.classify_row(row)
        if _is_mostly_values(kinds):
            is_near = word_row is not None and row.line - word_row.line <= MAX_HEADER_SPREAD
            return word_row if is_near else row
        if _has_distinct_names(row, sample):
            if word_row is None or not is_units(row.cells):
                word_row = row
        elif not sample.is_text(row):
            word_row = None
    return word_row


def _pick_unrivalled_comment(candidates: _Candidates, sample: DataSample) -> Row | None:
    """Take a comment that looks like a header, unless a row without the mark competes with it.

    Such a row competes if it is below the comment and is not units, or if it is text that
    reaches the last value column. Here none does::

        # time,level    <- the header
        s,mm
        1,2.5
        2,4
    """
    comment = candidates.comment
    if comment is None:
        return None
    for row in candidates.above_data:
        if row.line > comment.line:
            if not is_units(row.cells):
                return None
        elif row in candidates.text_rows and _reaches_last_value(row, sample):
            return None
    return comment


def _pick_numbers_beside_corner(candidates: _Candidates, sample: DataSample) -> Row | None:
    """Take a row of numbers that starts with a word or an empty cell, if no text names the series.

    Series may be named by numbers, such as wavelengths. With ``--layout columns``::

        time,400,500    <- the header
        1,2.5,3
        2,4,5
    """
    if sample.options.layout != "columns" or 0 not in sample.value_columns:
        return None
    if any(_reaches_last_value(row, sample) for row in candidates.text_rows):
        return None
    row = candidates.above_data[-1] if candidates.above_data else candidates.first
    return row if row and not classify_with_options(row.cells[0], sample.options).is_value else None


def _pick_fullest_text_row(candidates: _Candidates) -> Row | None:
    """Take the fullest of the last rows of text that is not units, and the lowest on a tie.

    This rule decides most files::

        ,Reading
        time,level    <- the header
        s,mm
        1,2.5
        2,4

    If that row fills at most half as many cells as the last row of text, the last one is taken.
    """
    if not candidates.text_rows:
        return None
    last = candidates.text_rows[-1]
    nearby = [row for row in candidates.text_rows if last.line - row.line <= MAX_HEADER_SPREAD]
    name_rows = [row for row in nearby if not is_units(row.cells)] or nearby[:1]
    fullest = max(reversed(name_rows), key=_count_filled)
    return fullest if 2 * _count_filled(fullest) > _count_filled(last) else last


def _pick_any_row_above_series(candidates: _Candidates, sample: DataSample) -> Row | None:
    """Take the last row above the data whatever it holds, since each series needs a name.

    With ``--layout columns``::

        0,400,blank    <- the header
        1,2.5,3
        2,4,5
    """
    if sample.options.layout == "columns" and candidates.above_data:
        return candidates.above_data[-1]
    return None


def _pick_row_of_mostly_words(candidates: _Candidates, sample: DataSample) -> Row | None:
    """Take the last row above the data if it is as wide as the data and most of it is words.

    Among words, a name may be a number, such as 2024 or 5%::

        time,level,2024    <- the header
        1,2.5,3
        2,4,5
    """
    if not candidates.above_data or len(sample.rows) < 2:
        return None
    row = candidates.above_data[-1]
    kinds = sample.classify_row(row)
    is_wide_enough = filled_width(row.cells) >= len(sample.kinds)
    return row if is_wide_enough and 2 * kinds.count(CellKind.TEXT) > len(kinds) else None


def _pick_comment_as_last_resort(candidates: _Candidates) -> Row | None:
    """Take a comment that looks like a header after all, since no competing row was chosen.

    Here the competing row is a setting::

        # time,level    <- the header
        Gain,2
        1,2.5
        2,4
    """
    return candidates.comment


def _collect_candidates(rows: Sequence[Row], sample: DataSample) -> _Candidates:
    """Sort the rows above the first full row of data by what kind of header they could be."""
    options = sample.options
    unmarked = [
        row
        for row in rows
        if not has_comment_mark(row.cells, options) and filled_width(row.cells) > 1
    ]
    data_line = options.data_line or next(filter(sample.is_full, unmarked), sample.rows[0]).line
    above_data = [row for row in unmarked if row.line < data_line]
    return _Candidates(
        first=unmarked[0] if unmarked else None,
        above_data=above_data,
        text_rows=[
            row
            for row in above_data
            if sample.is_text(row) and not _is_above_settings(row, above_data, sample)
        ],
        comment=_find_header_like_comment([row for row in rows if row.line < data_line], sample),
    )


def _is_above_settings(row: Row, above_data: Sequence[Row], sample: DataSample) -> bool:
    """Tell whether there are settings between a row of text and data that starts with a value.

    The text then belongs to the settings, and the table has no header::

        Type,infrared    <- not the header
        Gain,2
        Rate,100
        Range,10
        1,2.5
        2,4
        3,7
    """
    if 0 not in sample.value_columns:
        return False
    settings = (other for other in above_data if other.line > row.line and sample.has_values(other))
    return len(list(islice(settings, _MIN_SETTINGS))) == _MIN_SETTINGS


def _find_header_like_comment(above_data: Sequence[Row], sample: DataSample) -> Row | None:
    """Return the lowest comment that has a name for each column, and is not a setting or units.

    This also finds a header whose first name is ``#``::

        # time level    <- looks like a header
        # s mm
        1 2.5
        2 4
    """
    comments = [row for row in above_data if has_comment_mark(row.cells, sample.options)]
    # In the columns layout a name may be a number, so only a full row of values is ruled out.
    is_like_data = sample.is_full if sample.options.layout == "columns" else sample.has_values
    for row in reversed(comments[-_SEARCHED_COMMENTS:]):
        cells = strip_comment_mark(row, sample)
        if not cells or not is_as_wide_as_data(cells, sample) or cells[0].endswith(":"):
            continue
        if not is_like_data(Row(row.line, cells)) and not is_units(cells):
            return row
    return None


def _is_mostly_values(kinds: Sequence[CellKind]) -> bool:
    """Tell whether at least half of these cells are values, and fewer than half are empty."""
    return 2 * sum(kind.is_value for kind in kinds) >= len(kinds) > 2 * kinds.count(CellKind.EMPTY)


def _has_distinct_names(row: Row, sample: DataSample) -> bool:
    """Tell whether a row has no comment mark, and a different text in each value column."""
    names = {cell_at(row.cells, index) for index in sample.value_columns} - {""}
    is_marked = has_comment_mark(row.cells, sample.options)
    return len(names) == len(sample.value_columns) and not is_marked


def _reaches_last_value(row: Row, sample: DataSample) -> bool:
    """Tell whether a row's filled cells extend to the last value column."""
    return filled_width(row.cells) > sample.value_columns[-1]


def _count_filled(row: Row) -> int:
    """Count the cells of a row that are not empty."""
    return sum(bool(text.strip()) for text in row.cells)
