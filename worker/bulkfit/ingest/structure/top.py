"""Give each line above a table's data its role, and so find the table's shape.

A row with a number where numbers belong is never taken for decoration below the header: it is
data, and is refused if it cannot be read.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import dropwhile, groupby

from bulkfit.errors import InputError
from bulkfit.ingest.structure import header as headers
from bulkfit.ingest.structure import names
from bulkfit.ingest.structure.sample import Sample, is_remark, value_count
from bulkfit.ingest.structure.shape import (
    SPACE,
    Role,
    Shape,
    cell,
    extent,
    is_hashed,
    kind_in,
    words,
)
from bulkfit.ingest.table import Column, Guesses, Row, check_width, shown
from bulkfit.ingest.values.cells import Kind, is_plain_number
from bulkfit.spec import ReadOptions

HEAD_ROWS = 1000
LONG_HEAD_ROWS = 20_000  # where the first rows show no table

_REMARKS = re.compile(rf"{headers.REMARKS.pattern}|flags?|events?|status", re.I)


@dataclass
class Top:
    """Reads the first rows of a text file or a sheet, and records what it guessed."""

    read_options: ReadOptions
    delimiter: str | None
    place: str  # the word for a line in a message
    guesses: Guesses = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def shape(self, head: Sequence[Row], by_names: bool = True) -> Shape:
        """Of the first table, or `by_names` of the first that has the columns asked for."""
        read_options = self.read_options
        rows = [row for row in head if extent(row.cells) and not _declares_delimiter(row)]
        if not rows:
            raise InputError("it is empty: check that the export finished")
        check_width(max(extent(row.cells) for row in rows))
        header = headers.named(rows, read_options)
        is_settled = read_options.header_line is not None or read_options.data_line is not None
        is_settled |= by_names and header is not None
        if header is None and read_options.header_line != 0:
            below = [row for row in rows if row.line >= (read_options.data_line or 0)]
            header = headers.guess(rows, Sample.of(below, read_options))
            if header and not read_options.data_line:  # which may be a repeat
                header = next(row for row in rows if row.cells == header.cells)
        sample, first = self._data(rows, header)
        above = [row for row in rows if row.line < (header or first).line]
        if not is_settled and (end := _end_of_table(above, read_options)):
            return self.shape([row for row in above if row.line <= end], by_names)

        top = [(self._role(row, header), row) for row in rows if row.line < first.line]
        if header is None:
            count = max(extent(row.cells) for row in sample.rows or rows)
            columns = names.numbered(sample, count)
        else:
            stack = [row for role, row in top if _is_stacked(role, row, header, sample)]
            columns = names.columns(header, stack, sample, self.delimiter, self.notes)
        self._account(top, first)
        width = max(sample.width or len(first.cells), len(columns))
        least = _least(columns, sample.rows, read_options) if self.delimiter == SPACE else 0
        return Shape(columns, top, first, width, least, self.delimiter, read_options, sample.gap())

    def _data(self, rows: Sequence[Row], header: Row | None) -> tuple[Sample, Row]:
        """A sample of the table below the header, and its first row."""
        read_options = self.read_options
        start = read_options.data_line or (header.line + 1 if header else 0)
        below = [row for row in rows if row.line >= start]
        if header is None and not read_options.data_line:
            below = _from_data(below, Sample.of(below, read_options), self.delimiter == SPACE)
        sample = Sample.of(_first_stretch(below, read_options), read_options)
        if header is not None and not read_options.data_line:
            below = [*dropwhile(lambda row: _is_decoration(row, sample), below[:100]), *below[100:]]
            if self.delimiter == SPACE and below and _is_numbered_title(below[0], sample):
                below = below[1:]
        if (
            not below
            and len(rows) > 2
            and self.delimiter
            and all(extent(r.cells) == 1 for r in rows)
        ):
            raise InputError("its lines were not cut into cells: name the mark with --delimiter")
        if not below:
            raise InputError("it has no rows of data: check that the export finished")
        return sample, below[0]

    def _role(self, row: Row, header: Row | None) -> Role:
        if row is header:
            return Role.HEADER
        if is_hashed(row.cells, self.read_options):
            return Role.COMMENT
        return Role.UNITS if header and row.line > header.line else Role.TITLE

    def _account(self, top: Sequence[tuple[Role, Row]], first: Row) -> None:
        """Record the guesses, and point out the lines that were passed over but could be data."""
        read_options = self.read_options
        if read_options.data_line is not None and read_options.header_line is not None:
            return
        if read_options.header_line is None:
            line = next((row.line for role, row in top if role is Role.HEADER), 0)
            self.guesses["header-line"] = str(line)
            titles = [row for role, row in top if role is Role.TITLE]
            numeric = [row for row in titles if _could_be_data(row, first, read_options)]
            if numeric and not read_options.data_line:
                self.notes.append(
                    f"Numbers above the table were passed over, from {self.place} "
                    f"{numeric[0].line}: {shown(words(numeric[0]))}."
                )
        if read_options.data_line is None:
            self.guesses["data-line"] = str(first.line)
            for role, row in top:
                if role is Role.UNITS and extent(row.cells) > 1 and not headers.is_units(row.cells):
                    self.notes.append(
                        f"{self.place.capitalize()} {row.line} was taken for part of the header: "
                        f"{shown(words(row))}. If it is data, give --data-line {row.line}."
                    )


def _declares_delimiter(row: Row) -> bool:
    return row.line == 1 and row.cells[0].lower().startswith("sep=")


def _from_data(rows: Sequence[Row], sample: Sample, aligned: bool) -> list[Row]:
    """With no header. One or two rows with a word for x are flawed data, and more are settings."""
    flawed = 0
    for place, row in enumerate(rows):
        if not _starts_data(row, sample, aligned):
            flawed = 0
        elif 0 in sample.values and sample.found(row)[0] is Kind.TEXT:
            flawed += 1
        else:
            return list(rows[place - flawed * (flawed < 3) :])
    return []


def _starts_data(row: Row, sample: Sample, aligned: bool) -> bool:
    is_comment = is_hashed(row.cells, sample.read_options) and 0 in sample.values
    # Cut at its spaces, a title such as "Scan 1" has a number where one belongs.
    is_title = aligned and sample.found(row)[:1] == [Kind.TEXT] and row.cells[0][:1].isalpha()
    return (
        sample.has_values(row)
        and not (is_comment or is_title)
        and not is_remark(row, sample.read_options)
    )


def _first_stretch(rows: Sequence[Row], read_options: ReadOptions) -> Sequence[Row]:
    """The rows up to where words stand between values, since another table may follow."""
    count = 0
    for place, row in enumerate(rows):
        if _has_value(row, read_options) and not is_remark(row, read_options):
            count += 1
        elif count > 1 and not any(kind_in(it, read_options) is Kind.MISSING for it in row.cells):
            is_remarked = is_remark(row, read_options) and place + 1 < len(rows)
            if not is_remarked or extent(rows[place + 1].cells) != extent(rows[place - 1].cells):
                return rows[:place]
    return rows


def _has_value(row: Row, read_options: ReadOptions) -> bool:
    last = row.cells[-1]  # a glance that serves for most rows
    return bool(is_plain_number(last)) or any(
        kind_in(text, read_options).is_value for text in row.cells
    )


def _is_decoration(row: Row, sample: Sample) -> bool:
    """Below the header: units, a rule, a remark such as ``[Data]``, or the columns' numbers."""
    read_options, filled = sample.read_options, [text.strip() for text in row.cells if text.strip()]
    if is_remark(row, read_options) or not "".join(filled).strip("-=_ "):
        return True
    if len(filled) > 1 and filled == [f"({number + 1})" for number in range(len(filled))]:
        return True
    if extent(row.cells) == 1:
        return kind_in(filled[0], read_options) is Kind.TEXT
    is_series = (
        read_options.layout == "rows" and cell(row.cells, 0) and not headers.is_units(row.cells)
    )
    return sample.is_text(row) and not is_series


def _is_numbered_title(row: Row, sample: Sample) -> bool:
    """Such as ``Scan 1``, which spaces cut into a word and a number."""
    is_worded = 0 in sample.values and kind_in(row.cells[0], sample.read_options) is Kind.TEXT
    return is_worded and bool(re.fullmatch(r"[^\W\d]{3,} #?[0-9]{1,2}:?", words(row)))


def _is_stacked(role: Role, row: Row, header: Row, sample: Sample) -> bool:
    """Does this row help to name the columns?"""
    is_near = role is Role.UNITS or (role is Role.TITLE and row.line >= header.line - 2)
    return row is header or (is_near and sample.is_text(row))


def _could_be_data(row: Row, first: Row, read_options: ReadOptions) -> bool:
    count = value_count(row, read_options)
    return count > 1 and (
        kind_in(row.cells[0], read_options).is_value or _alike(row, first, read_options)
    )


def _alike(row: Row, other: Row, read_options: ReadOptions) -> bool:
    ours, theirs = (
        [kind_in(it, read_options) for it in r.cells[: extent(r.cells)]] for r in (row, other)
    )
    return ours == theirs


def _end_of_table(rows: Sequence[Row], read_options: ReadOptions) -> int | None:
    """The last line of the first table among these: a row of words, then rows of its width.

    Settings such as ``Range,0,10`` start with a word, and take three to make a table.
    """
    header = None
    for is_data, run in groupby(rows, lambda row: _is_row(row, read_options)):
        some = list(run)
        if not is_data:
            header = some[-1] if not value_count(some[-1], read_options) else None
        elif header and len(some) > 2 - kind_in(some[0].cells[0], read_options).is_value:
            width = extent(some[0].cells)
            is_even = all(extent(row.cells) == width for row in some[:3])
            if (
                is_even
                and extent(headers.uncommented(header, Sample(some[:3], read_options))) == width
            ):
                return some[-1].line
    return None


def _is_row(row: Row, read_options: ReadOptions) -> bool:
    return value_count(row, read_options) > 1 and not is_remark(row, read_options)


def _least(columns: Sequence[Column], rows: Sequence[Row], read_options: ReadOptions) -> int:
    """Between spaces only last columns of remarks may be left out, for then no number can slip."""
    count = len(columns)
    while count > 1 and not columns[count - 1].kind.is_value:
        found = {kind_in(cell(row.cells, count - 1), read_options) for row in rows} - {Kind.EMPTY}
        if found != {Kind.TEXT} and (found or not _REMARKS.fullmatch(columns[count - 1].name)):
            break
        count -= 1
    return count
