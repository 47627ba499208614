"""Find the totals, results and notes below a table.

The search goes up from the end of the table, to the last row that looks like data. The footer
starts at the first row below it that is plainly not data. Any row between those two rows stays
data, and is refused later if it cannot be read.

A *value* is a number, a date or a duration, and a *value column* is a column of values.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bulkfit.ingest.structure.row_cells import SPACE, cell_at, estimate_number, filled_width
from bulkfit.ingest.structure.table_structure import TableStructure
from bulkfit.ingest.table import Guesses, Row
from bulkfit.ingest.values.cells import TOTAL, CellKind

TAIL_ROWS = 120  # how many of the last rows are searched
LONG_TAIL_ROWS = 1000  # how many are searched if none of the TAIL_ROWS looks like data

_TOTAL = re.compile(rf"(?:{TOTAL}|min|max|count|std ?dev)(?::|(?P<more>[ :(].*))?", re.IGNORECASE)
# A name and then a colon or an equals sign, but not the colon of a time of day.
_RESULT = re.compile(r"[^\W\d][^:=]*(?:: ?|=)(?![0-9]{2}\b:)")
_LABEL_COLUMNS = 50  # the first columns, in which a row's label is looked for
_TOTAL_COLUMNS = 5  # the first columns, in which a word such as "Total" is looked for
_RESULT_CELLS = 6  # how many cells the name of a result may have been cut into
_SUMMED_COLUMNS = 20
_SUM_TOLERANCE = 0.01  # relative, since a total may be rounded


class _RowLabel(NamedTuple):
    """The first cell of a row that is neither empty nor a dash."""

    column: int
    text: str


def find_footer_line(
    read_tail: Callable[[int], Sequence[Row]], structure: TableStructure, guesses: Guesses
) -> int | None:
    """Return the line at which the footer starts, or None if there is no footer.

    `read_tail(n)` returns the table's last n rows. The guess of --footer-lines is recorded in
    `guesses`, unless the footer is only comments.
    """
    rows, data_end = _find_data_end(read_tail, structure)
    if structure.options.footer_lines is not None:
        count = min(structure.options.footer_lines, len(rows))
        return rows[-count].line if count else None
    doubtful = [i for i in range(data_end, len(rows)) if not structure.is_comment(rows[i].cells)]
    if not doubtful:
        return rows[data_end].line if data_end < len(rows) else None
    start = _find_footer_start(rows, doubtful, structure)
    if start is None:
        return None
    guesses["footer-lines"] = str(len(rows) - start)
    return rows[start].line


def could_be_total(line: str) -> bool:
    """Tell whether a line has a cell such as "Total", whatever its delimiter is."""
    return any(_TOTAL.fullmatch(text.strip(' "\r\n')) for text in re.split("[,;\t|]", line))


def _find_data_end(
    read_tail: Callable[[int], Sequence[Row]], structure: TableStructure
) -> tuple[list[Row], int]:
    """Return the last rows that are not empty, and the index after the last that is like data."""
    for count in (TAIL_ROWS, LONG_TAIL_ROWS):
        rows = [row for row in read_tail(count) if filled_width(row.cells)]
        end = len(rows)
        while end > 1 and not _is_like_data(rows[end - 1], rows[: end - 1], structure):
            end -= 1
        if end > 1:
            break
    return rows, end


def _find_footer_start(
    rows: Sequence[Row], doubtful: Sequence[int], structure: TableStructure
) -> int | None:
    """Return the first of the `doubtful` indices into `rows` at which a footer starts.

    One row with a word in a value column may be a typing error, but two are results::

        t,v
        1,2.5
        2,4
        3,7
        slope,2.25     <- the footer starts
        intercept,0
    """
    if len(doubtful) > 1 and all(_has_word_for_value(rows[i], structure) for i in doubtful[:2]):
        return doubtful[0]
    return next((i for i in doubtful if _is_plainly_footer(rows[i], rows[:i], structure)), None)


def _is_like_data(row: Row, above: Sequence[Row], structure: TableStructure) -> bool:
    """Tell whether a row looks like data, so that no footer can start above it."""
    if structure.is_comment(row.cells):
        return False
    return _fits_columns(row, above, structure) and not _is_total(row, above, structure)


def _fits_columns(row: Row, above: Sequence[Row], structure: TableStructure) -> bool:
    """Tell whether a row has a key that is known already, or no word in any value column.

    A new key must come with some value, and must not end in a colon unless the first key does::

        k,v
        a,2.5
        b,4         <- fits
        Slope:,2    <- does not fit
    """
    label, kinds = _find_label(row), _classify_row(row, structure)
    is_complete = (
        len(row.cells) > max(structure.value_columns, default=0) and CellKind.TEXT not in kinds
    )
    if structure.classify(label.text) is not CellKind.TEXT:
        return is_complete and filled_width(row.cells) > 1
    if _is_known_key(label.text, label.column, above, structure):
        return True
    is_result = label.text.endswith(":") and not _find_label(above[0]).text.endswith(":")
    return is_complete and not is_result and any(kind is not CellKind.EMPTY for kind in kinds)


def _is_plainly_footer(row: Row, above: Sequence[Row], structure: TableStructure) -> bool:
    """Tell whether a row that is unlike data is surely not a flawed row of data either.

    That holds for a total, a lone word such as ``END``, a result such as ``Slope: 1.5``, and prose
    that does not fit the columns::

        t,v
        1,2.5
        2,4
        Approved by,J. Doe    <- the footer starts

    It also holds for a row that is set apart, if it starts with a word or has a single cell.
    """
    if _is_total(row, above, structure):
        return True
    label, width = _find_label(row), filled_width(row.cells)
    is_set_apart = _is_set_apart(row, above, structure)
    if structure.classify(label.text) is not CellKind.TEXT:
        return is_set_apart and width == 1
    if width == 1 or is_set_apart or _is_result(row, label, structure):
        return True
    is_prose = not any(structure.classify(text).is_value for text in row.cells)
    return is_prose and (width != len(structure.columns) or _has_word_for_value(row, structure))


def _is_set_apart(row: Row, above: Sequence[Row], structure: TableStructure) -> bool:
    """Tell whether a row follows a comment, or more empty lines than the row above it does."""
    usual = _count_blank_lines(above[-2], above[-1]) if len(above) > 1 else 0
    return _count_blank_lines(above[-1], row) > usual or structure.is_comment(above[-1].cells)


def _is_result(row: Row, label: _RowLabel, structure: TableStructure) -> bool:
    """Tell whether a row starts like ``Slope: 1.5`` or ``chi2 = 0.5``."""
    text = label.text
    if structure.delimiter == SPACE or filled_width(row.cells) != len(structure.columns):
        # The delimiter may have cut a line of text into cells.
        text = " ".join(row.cells[label.column : label.column + _RESULT_CELLS]).strip()
    return bool(_RESULT.match(text))


def _has_word_for_value(row: Row, structure: TableStructure) -> bool:
    """Tell whether a row starts with a word, and that word is in a value column."""
    label = _find_label(row)
    return (
        label.column in structure.value_columns
        and structure.classify(label.text) is CellKind.TEXT
        and label.text[0].isalpha()
    )


def _is_total(row: Row, above: Sequence[Row], structure: TableStructure) -> bool:
    """Tell whether a row is a total, a mean or the like.

    It needs such a word in one of its first cells, and the word must not be a key of the rows
    above. If the row lacks a value, the word must come first, or x must be what it lacks::

        k,t,v
        a,1,2
        a,2,3
        Total,,5    <- a total
    """
    cells = [text.strip() for text in row.cells[: min(len(structure.columns), _TOTAL_COLUMNS)]]
    for column, text in enumerate(cells):
        if not (match := _TOTAL.fullmatch(text)):
            continue
        if _is_known_key(text, column, above, structure):
            return False
        is_label = column == _find_label(row).column
        kinds = _classify_row(row, structure)
        if CellKind.EMPTY in kinds or CellKind.TEXT in kinds or "-" in row.cells:
            x_kind = structure.classify(cell_at(row.cells, structure.x_column))
            return is_label or x_kind in (CellKind.EMPTY, CellKind.TEXT)
        return is_label and _is_full_row_total(row, column, bool(match["more"]), above, structure)
    return False


def _is_full_row_total(
    row: Row, column: int, has_more_words: bool, above: Sequence[Row], structure: TableStructure
) -> bool:
    """Tell whether a row that has every value, and starts with a word such as "Max", is a total.

    In the rows layout it always is. Otherwise the word must be alone in its `column`. If that
    column is a key, the row may be a series, so its numbers must be sums or means::

        name,x,y
        a,1,2
        Max Planck,3,5    <- data
        Max,3,5           <- a total
    """
    if structure.options.layout == "rows":
        return True
    if has_more_words:
        return False
    return column not in structure.key_columns or _has_sum(row, above, structure)


def _has_sum(row: Row, above: Sequence[Row], structure: TableStructure) -> bool:
    """Tell whether one of a row's numbers is the sum or the mean of the column above it.

    With ``--by k``::

        k,t,v
        a,1,2
        a,2,3
        Total,3,5    <- has the sums
    """
    if len(above) >= TAIL_ROWS // 2 and above[0].cells != structure.first_row.cells:
        # Only the last rows were read, so no sum can be checked. But in so long a table, a series
        # would have more than a single row.
        return True
    data = [
        other
        for other in above
        if not any(_TOTAL.fullmatch(cell_at(other.cells, i)) for i in structure.key_columns)
    ]
    return any(
        _is_sum_of_column(row, data, column, is_x=column == structure.x_column)
        for column in structure.value_columns[:_SUMMED_COLUMNS]
    )


def _is_sum_of_column(row: Row, data: Sequence[Row], column: int, is_x: bool) -> bool:
    """Tell whether a row's number in a column is about the sum or the mean of the data's."""
    claimed = estimate_number(cell_at(row.cells, column))
    estimates = (estimate_number(cell_at(other.cells, column)) for other in data)
    numbers = [number for number in estimates if number is not None]
    if claimed is None or len(numbers) < 2:
        return False
    if is_x and claimed in numbers:
        return False  # another series may well share an x with the others
    total, tolerance = sum(numbers), _SUM_TOLERANCE * abs(claimed)
    return any(abs(claimed - summary) <= tolerance for summary in (total, total / len(numbers)))


def _is_known_key(text: str, column: int, above: Sequence[Row], structure: TableStructure) -> bool:
    """Tell whether a row above has the same text in this column, which holds no values."""
    return column not in structure.value_columns and any(
        cell_at(other.cells, column) == text for other in above
    )


def _find_label(row: Row) -> _RowLabel:
    """Return a row's first cell that is neither empty nor a dash, or else its first dash."""
    dash = None
    for column, cell in enumerate(row.cells[:_LABEL_COLUMNS]):
        text = cell.strip()
        if text == "-":
            dash = dash or _RowLabel(column, text)
        elif text:
            return _RowLabel(column, text)
    return dash or _RowLabel(0, "")


def _classify_row(row: Row, structure: TableStructure) -> list[CellKind]:
    """Return what a row holds in each of the value columns."""
    return [structure.classify(cell_at(row.cells, index)) for index in structure.value_columns]


def _count_blank_lines(upper: Row, lower: Row) -> int:
    """Count the empty lines between two rows. Quoted cells may make the upper one span lines."""
    return lower.line - upper.line - 1 - sum(text.count("\n") for text in upper.cells)
