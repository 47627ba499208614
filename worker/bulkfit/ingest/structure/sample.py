"""Choose a few rows that are surely data, to compare the other rows of a file with.

The sample shows which columns hold values and how wide a row is. A header is then a row of that
width with words in those columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import filterfalse, takewhile, zip_longest

from bulkfit.ingest.structure.row_cells import (
    cell_at,
    classify_column,
    classify_with_options,
    count_values,
    filled_width,
    has_comment_mark,
    is_certain_comment,
    most_common,
)
from bulkfit.ingest.table import Row
from bulkfit.ingest.values.cells import CellKind, classify_cell, is_plain_number
from bulkfit.spec import ReadOptions

_SAMPLE_ROWS = 40
_SEARCHED_ROWS = 4 * _SAMPLE_ROWS
_SEARCHED_COLUMNS = 50  # this many value columns are searched for a marker such as NA


@dataclass(frozen=True)
class DataSample:
    """Some consecutive rows of data, and what they show about the table's columns."""

    rows: Sequence[Row]
    options: ReadOptions

    @cached_property
    def kinds(self) -> list[CellKind]:
        """What each column holds, up to the last column that any row fills."""
        trimmed = (row.cells[: filled_width(row.cells)] for row in self.rows)
        return [
            classify_column(cells, self.options) for cells in zip_longest(*trimmed, fillvalue="")
        ]

    @cached_property
    def value_columns(self) -> list[int]:
        """The indices of the columns of values, other than keys that --by gives by position."""
        return [
            index
            for index, kind in enumerate(self.kinds)
            if kind.is_value and str(index + 1) not in self.options.by
        ]

    @cached_property
    def filled_width(self) -> int:
        """The number of cells in a typical row, without the empty ones at its end."""
        return most_common(filled_width(row.cells) for row in self.rows) if self.rows else 0

    @cached_property
    def width(self) -> int:
        """The number of cells in a typical row, with the empty ones at its end."""
        return most_common(len(row.cells) for row in self.rows) if self.rows else 0

    def classify_row(self, row: Row) -> list[CellKind]:
        """Return what a row holds in each of the value columns."""
        return [
            classify_with_options(cell_at(row.cells, index), self.options)
            for index in self.value_columns
        ]

    def has_values(self, row: Row) -> bool:
        """Tell whether a row has a value in any of the value columns."""
        return any(kind.is_value for kind in self.classify_row(row))

    def is_text(self, row: Row) -> bool:
        """Tell whether a row has words and no values in the value columns, as a header does."""
        return CellKind.TEXT in self.classify_row(row) and not self.has_values(row)

    def is_full(self, row: Row) -> bool:
        """Tell whether a row fills most of the value columns, and none of them with a word.

        If the sample has over two rows, the row must also leave empty the columns on the left
        that the sample leaves empty.
        """
        margin = takewhile(
            lambda pair: pair[0] is CellKind.EMPTY, zip(self.kinds, row.cells, strict=False)
        )
        if len(self.rows) > 2 and any(text.strip() for _, text in margin):
            return False
        kinds = self.classify_row(row)
        return CellKind.TEXT not in kinds and 2 * kinds.count(CellKind.EMPTY) < len(kinds)

    def find_missing_marker(self) -> str | None:
        """Return the first text, such as ``NA``, that stands for a missing number."""
        columns = self.value_columns[:_SEARCHED_COLUMNS]
        cells = (cell_at(row.cells, index) for row in self.rows for index in columns)
        for text in filterfalse(is_plain_number, cells):
            if classify_with_options(text, self.options) is CellKind.MISSING:
                return text
        return None


@dataclass
class _ValueRows:
    """Consecutive rows that all hold values: a table's data, or else settings or results."""

    row_above: Row | None
    rows: list[Row] = field(default_factory=list)
    score: int = 0  # the sum of each row's squared count of values, which favours wide rows


def choose_sample(rows: Sequence[Row], options: ReadOptions) -> DataSample:
    """Return a sample from the consecutive rows that look most like a table.

    Only the last of `rows` are searched, since the first may be a long preamble.
    """
    best = max(_group_value_rows(rows, options), key=_rank, default=None)
    data = best.rows if best else []
    while len(data) > 1 and _is_result(data[-1], data[0]):
        data.pop()
    return DataSample(data[-_SAMPLE_ROWS:], options)


def _drop_comments(rows: Sequence[Row], options: ReadOptions) -> list[Row]:
    """Return the rows that may be data. Rows that start with ``#`` count as a last resort."""
    unmarked = [row for row in rows if not has_comment_mark(row.cells, options)]
    if any(count_values(row, options) for row in unmarked[-3:]):
        return unmarked
    return [row for row in rows if not is_certain_comment(row, options)] or list(rows)


def _group_value_rows(rows: Sequence[Row], options: ReadOptions) -> list[_ValueRows]:
    """Group the last rows that hold values. A comment or a row without values ends a group."""
    candidates = _drop_comments(rows, options)
    if not candidates:
        return []
    candidate_lines = {row.line for row in candidates}
    searched = [row for row in rows if row.line <= candidates[-1].line][-_SEARCHED_ROWS:]
    groups = [_ValueRows(row_above=None)]
    for row in searched:
        if row.line in candidate_lines and (count := count_values(row, options)):
            groups[-1].rows.append(row)
            groups[-1].score += count**2
        else:
            groups.append(_ValueRows(row_above=row))
    return [group for group in groups if group.rows]


def _rank(group: _ValueRows) -> tuple[bool, int]:
    """Return a sort key that prefers a table to settings or a lone row, and then more values."""
    return len(group.rows) > 1 and not _is_settings(group), group.score


def _is_settings(group: _ValueRows) -> bool:
    """Tell whether rows are an instrument's settings, which may outnumber the rows of its table.

    Either every label ends in a colon, or there is no header and each row starts with a different
    word::

        Gain,2     <- settings
        Rate,100
        Range,10
        t,v
        1,2.5
        2,4
    """
    labels = {row.cells[0] for row in group.rows}
    if all(label.endswith(":") for label in labels):
        return True
    above = group.row_above
    if above and 1 < filled_width(above.cells) <= len(group.rows[0].cells):
        return False  # that row may be their header
    return len(labels) == len(group.rows) and all(
        classify_cell(label) is CellKind.TEXT for label in labels
    )


def _is_result(row: Row, first_row: Row) -> bool:
    """Tell whether a row is a result right below the data. Such rows may outnumber the data.

    A result starts with a word. It has a colon or an equals sign, or is shorter than the data::

        t,v
        1,2.5
        2,4
        Slope:,1.5    <- a result
    """
    starts_with_word = classify_cell(row.cells[0].strip()) is CellKind.TEXT
    if not starts_with_word or first_row.cells[0].strip().endswith(":"):
        return False
    if any(text.strip().endswith((":", "=")) for text in row.cells[:4]):
        return True
    is_shorter = filled_width(row.cells) < filled_width(first_row.cells)
    return is_shorter and classify_cell(first_row.cells[0]).is_value
