"""Give each line below the header its role.

Most rows are data by their own look. Words among them wait for the next row of data, which shows
whether they were a comment, the header again, the top of another table, or a flaw in the data.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from bulkfit.ingest.structure.shape import SPACE, Role, Shape, cell, extent, is_hashed, words
from bulkfit.ingest.table import Row, shown
from bulkfit.ingest.values.cells import SUBTOTAL, TOTAL, Kind, folded

_TOTAL = re.compile(rf"{TOTAL}:?", re.IGNORECASE)
_POOLED = "After an empty {} x starts again, and all was fitted as one, which --table all prevents"
_MOST_WAITING = 20_000  # rows


class AnotherTable(Exception):
    def __init__(self, line: int) -> None:
        self.line = line  # where its title or header starts


@dataclass
class Body:
    """Takes the rows of one table in order, and lets its data through."""

    shape: Shape
    place: str
    notes: list[str]
    parts_at_gaps: bool = False  # an empty line after which x starts again ends the table
    last: Row | None = None  # the latest row of data
    waiting: list[tuple[Role, Row]] = field(default_factory=list)
    is_plain: bool = True  # so far no row's role hung on the rows above it
    _after_blank: bool = False
    _noted: set[str] = field(default_factory=set)

    def data(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            role = self.role(row)
            if role is Role.BLANK:
                self._after_blank = True
            elif role is not Role.DATA:
                self.is_plain = False
                self.waiting.append((role, row))
                if len(self.waiting) > _MOST_WAITING:
                    yield from self.rest()
            else:
                if self.waiting:
                    yield from self._settle(row)
                elif self._after_blank and self.starts_again(row):
                    if self.parts_at_gaps:
                        raise AnotherTable(row.line)
                    self.note(_POOLED, row)
                self.last, self._after_blank = row, False
                yield row

    def rest(self) -> Iterator[Row]:
        """At the end, what still waits was no footer: it is data, for its cells to be refused."""
        waiting = self._without_totals()
        header = self.shape.header and words(self.shape.header)
        yield from (
            row for role, row in waiting if role is not Role.COMMENT and words(row) != header
        )

    def role(self, row: Row) -> Role:
        """By its own look."""
        shape, cells = self.shape, row.cells
        if not (count := extent(cells)):
            return Role.BLANK
        if shape.is_comment(cells):
            return Role.COMMENT
        if self.has_numbers_for_names and self._echoes_header(row):
            return Role.HEADER
        if count > 1 and _starts_as_number(cell(cells, shape.lead)) and shape.delimiter != SPACE:
            return Role.DATA
        if self._is_total(cells):
            return Role.FOOTER
        if count == 1:
            return Role.TITLE if self._is_title(cells[0]) else Role.DATA
        if shape.delimiter == SPACE and _is_worded(row, shape):
            return Role.TITLE if any(shape.kind(it).is_value for it in cells) else Role.HEADER
        found = set()
        for index in shape.values:
            if (kind := shape.kind(cell(cells, index))).is_value:
                is_setting = shape.lead == 0 and Kind.TEXT in found and index == shape.values[1]
                return Role.TITLE if is_setting else Role.DATA
            found.add(kind)
        is_repeated = bool(self.waiting) and words(row) in self._known  # such as a rule of dashes
        return Role.HEADER if Kind.TEXT in found or is_repeated else Role.DATA

    def _is_total(self, cells: list[str]) -> bool:
        """Has it such a word for its x, or in a key and no x?"""
        shape = self.shape
        if shape.lead not in shape.values or shape.read_options.layout == "rows":
            return False
        if x := cell(cells, shape.lead):
            return bool(_TOTAL.fullmatch(x))
        return any(re.search(SUBTOTAL, cell(cells, index)) for index in shape.keys)

    def _is_title(self, text: str) -> bool:
        """Of a lone cell. It may be a year or a date, where the first table has such a title."""
        shape, kind = self.shape, self.shape.kind(text)
        if not kind.is_value:
            return kind is Kind.TEXT
        titles = (row.cells[0] for _, row in shape.top if extent(row.cells) == 1)
        is_apart = self._after_blank or kind is not shape.columns[0].kind
        return is_apart and kind in map(shape.kind, titles)

    @cached_property
    def has_numbers_for_names(self) -> bool:
        """As in the rows layout. Such a header looks like data when it comes again."""
        names = (self.shape.columns[index].own or "" for index in self.shape.values[:50])
        return any(self.shape.kind(name).is_value for name in names)

    def _echoes_header(self, row: Row) -> bool:
        assert self.shape.header
        corner = cell(self.shape.header.cells, 0)
        if cell(row.cells, 0) != corner:
            return False
        if not corner and cell(self.shape.first.cells, 0) and (self._after_blank or self.waiting):
            return True
        return self.shape.kind(corner) is Kind.TEXT or words(row) == words(self.shape.header)

    def _without_totals(self) -> list[tuple[Role, Row]]:
        """Take the rows that wait."""
        waiting, self.waiting = self.waiting, []
        for role, row in waiting:
            if role is Role.FOOTER:
                self.note("Totals among the data were passed over", row)
        return [it for it in waiting if it[0] is not Role.FOOTER]

    def _settle(self, following: Row) -> Iterator[Row]:
        waiting = self._without_totals()
        header = self.shape.header and words(self.shape.header)
        new = [(role, row) for role, row in waiting if words(row) not in self._known]
        repeat = next((row for _, row in waiting if words(row) == header), None)
        if repeat and not new:
            self.note("The header comes again, and the rows below it continue the table", repeat)
            return
        if self.last and (repeat or self._is_another_table(new, following)):
            raise AnotherTable(waiting[0][1].line)
        for role, row in waiting:
            if role is not Role.COMMENT:
                yield row
            elif self.shape.read_options.comment is None:
                self.note("Comments among the data were passed over", row)

    @cached_property
    def _known(self) -> set[str]:
        return {words(row) for _, row in self.shape.top} | {"#"}

    def _is_another_table(self, new: list[tuple[Role, Row]], following: Row) -> bool:
        if not new:
            return False
        shape, last = self.shape, self.last or self.shape.first
        names = {folded(column.name) for column in shape.columns}
        for role, row in new:
            is_apart = self._after_blank or row is not new[0][1]
            if role is Role.HEADER and (is_apart or names & set(map(folded, row.cells))):
                return True
            if role is Role.COMMENT and self._is_like_header(row):
                return True
        is_same_width = len(following.cells) in (shape.width, len(last.cells), len(shape.columns))
        if not is_same_width and any(role is not Role.COMMENT for role, _ in new):
            return True
        stems = {_stem(row) for _, row in shape.top}
        is_like_title = any(_stem(row) in stems for _, row in new)
        has_title = 0 in shape.values and any(role is Role.TITLE for role, _ in new)
        if has_title and (is_like_title or self._after_blank):
            return True
        return self.starts_again(following) or (is_like_title and self._turns_back(following))

    def _is_like_header(self, comment: Row) -> bool:
        """Of a header that is a comment too, with as many words, half of them the same."""
        header = self.shape.header
        if header is None or not is_hashed(header.cells, self.shape.read_options):
            return False
        ours, theirs = (words(row).lstrip("# ").split() for row in (comment, header))
        is_alike = len(ours) == len(theirs) <= 2 * len(set(ours) & set(theirs))
        return is_alike and ours != theirs

    def starts_again(self, row: Row) -> bool:
        """Does it repeat the first row's key and x, which the row above it did not?"""
        shape, last = self.shape, self.last or self.shape.first
        places = shape.keys if shape.read_options.layout == "rows" else [*shape.keys, shape.lead]
        ours, first, above = (
            [cell(it.cells, i) for i in places] for it in (row, shape.first, last)
        )
        return ours == first != above

    def _turns_back(self, row: Row) -> bool:
        shape, last = self.shape, self.last or self.shape.first
        if any(cell(row.cells, index) != cell(last.cells, index) for index in shape.keys):
            return False
        texts = [cell(it.cells, shape.lead).replace(",", ".") for it in (shape.first, last, row)]
        try:
            first, latest, following = map(float, texts)
        except ValueError:
            return texts[0] <= texts[2] < texts[1]
        return (latest - first) * (following - latest) < 0

    def note(self, what: str, row: Row) -> None:
        """Once for each kind of event, with its first line."""
        self.is_plain = False
        if what not in self._noted:
            self._noted.add(what)
            where = f"first at {self.place} {row.line}: {shown(words(row))}"
            sentence = f"{what.format(self.place)}; {where}."
            self.notes.extend([sentence] * (sentence not in self.notes))


def _starts_as_number(text: str) -> bool:
    return text.lstrip("+-.")[:1].isdigit()


def _is_worded(row: Row, shape: Shape) -> bool:
    """Cut at its spaces, a title such as ``Scan 2`` has a word where the first number belongs."""
    if not shape.values or _starts_as_number(row.cells[0]):
        return False
    return len(row.cells) < shape.least or shape.kind(cell(row.cells, shape.values[0])) is Kind.TEXT


def _stem(row: Row) -> str:
    """What the titles of several scans share: their first word."""
    return next(iter(re.findall(r"[^\W0-9_]+", words(row))), "").casefold()
