"""Rows that are surely data, by which the lines around them are judged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse, groupby, pairwise, takewhile, zip_longest

from bulkfit.ingest.structure.shape import cell, column_kind, extent, is_hashed, kind_in, usual
from bulkfit.ingest.table import Row
from bulkfit.ingest.values.cells import Kind, is_plain_number, kind_of
from bulkfit.spec import ReadOptions

_JUDGED_ROWS = 40


@dataclass(frozen=True)
class Sample:
    rows: Sequence[Row]
    read_options: ReadOptions

    @classmethod
    def of(cls, rows: Sequence[Row], read_options: ReadOptions) -> Sample:
        """Some of the unbroken run that holds the most values, among the last of these rows."""
        plain = [row for row in rows if not is_hashed(row.cells, read_options)]
        if not any(value_count(row, read_options) for row in plain[-3:]):
            plain = [row for row in rows if not is_remark(row, read_options)] or list(rows)
        lines = {row.line for row in plain}
        last = [row for row in rows if plain and row.line <= plain[-1].line][-4 * _JUDGED_ROWS :]
        counted = [
            (row, value_count(row, read_options) if row.line in lines else 0) for row in last
        ]
        groups = [list(run) for _, run in groupby(counted, lambda pair: pair[1] > 0)]
        runs = [(above, run) for above, run in pairwise([[], *groups]) if run[0][1]]
        found = [row for row, _ in max(runs, key=_merit, default=([], []))[1]]
        while len(found) > 1 and _is_result(found[-1], found[0]):
            found.pop()
        return cls(found[-_JUDGED_ROWS:], read_options)

    @cached_property
    def kinds(self) -> list[Kind]:
        columns = zip_longest(*(row.cells[: extent(row.cells)] for row in self.rows), fillvalue="")
        return [column_kind(cells, self.read_options) for cells in columns]

    @cached_property
    def values(self) -> list[int]:
        """The columns of numbers and times, other than keys that were given by position."""
        found = (index for index, kind in enumerate(self.kinds) if kind.is_value)
        return [index for index in found if str(index + 1) not in self.read_options.by]

    @cached_property
    def extent(self) -> int:
        return usual(extent(row.cells) for row in self.rows) if self.rows else 0

    @cached_property
    def width(self) -> int:
        return usual(len(row.cells) for row in self.rows) if self.rows else 0

    def found(self, row: Row) -> list[Kind]:
        """What a row has where values belong."""
        return [kind_in(cell(row.cells, index), self.read_options) for index in self.values]

    def has_values(self, row: Row) -> bool:
        return any(kind.is_value for kind in self.found(row))

    def is_text(self, row: Row) -> bool:
        return Kind.TEXT in self.found(row) and not self.has_values(row)

    def is_full(self, row: Row) -> bool:
        found = self.found(row)
        margin = takewhile(
            lambda pair: pair[0] is Kind.EMPTY, zip(self.kinds, row.cells, strict=False)
        )
        if len(self.rows) > 2 and any(text.strip() for _, text in margin):
            return False
        return Kind.TEXT not in found and 2 * found.count(Kind.EMPTY) < len(found)

    def gap(self) -> str | None:
        cells = (cell(row.cells, index) for row in self.rows for index in self.values[:50])
        others = filterfalse(is_plain_number, cells)
        return next(
            (text for text in others if kind_in(text, self.read_options) is Kind.MISSING), None
        )


def _merit(pair: tuple[list[tuple[Row, int]], list[tuple[Row, int]]]) -> tuple[bool, int]:
    """Settings may outnumber the rows of a table, but have no header, and start with a word."""
    above, run = pair
    is_headed = bool(above) and 1 < extent(above[-1][0].cells) <= len(run[0][0].cells)
    is_settings = not is_headed and all(kind_of(row.cells[0]) is Kind.TEXT for row, _ in run)
    labels = {row.cells[0] for row, _ in run}
    is_settings = (is_settings and len(labels) == len(run)) or all(it[-1:] == ":" for it in labels)
    return len(run) > 1 and not is_settings, sum(count**2 for _, count in run)


def _is_result(row: Row, first: Row) -> bool:
    """Such as ``Slope: 1.5`` right below a table, where there may be more of them than of rows."""
    label = row.cells[0].strip()
    if kind_of(label) is not Kind.TEXT or first.cells[0].strip().endswith(":"):
        return False
    return any(text.strip()[-1:] in (":", "=") for text in row.cells[:4]) or (
        kind_of(first.cells[0]).is_value and extent(row.cells) < extent(first.cells)
    )


def value_count(row: Row, read_options: ReadOptions) -> int:
    ends = row.cells if len(row.cells) < 40 else row.cells[:20] + row.cells[-20:]
    others = list(filterfalse(is_plain_number, ends))
    return len(ends) - len(others) + sum(kind_in(text, read_options).is_value for text in others)


def is_remark(row: Row, read_options: ReadOptions) -> bool:
    """A comment for sure, unlike ``#7,1,2``, which may start with a key."""
    if not is_hashed(row.cells, read_options):
        return False
    first = row.cells[0].strip()
    return read_options.comment is not None or len(row.cells) < 2 or first[1:2] in ("", " ")
