"""Several tables in one file or sheet, one below the other."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, Protocol

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import limits
from bulkfit.ingest.structure.body import AnotherTable, Body
from bulkfit.ingest.structure.shape import Shape, words
from bulkfit.ingest.structure.top import Top
from bulkfit.ingest.table import Row, shown
from bulkfit.spec import ReadOptions

_LISTED = 10


class Section(NamedTuple):
    """The lines of one table, with its title and its footer."""

    first: int = 1
    last: int | None = None  # None is the end of the file
    title: str = ""

    def narrowed(self, read_options: ReadOptions) -> ReadOptions:
        """Without the options that name lines of another table."""

        def own(line: int | None) -> int | None:
            return line if not line or self.first <= line <= (self.last or line) else None

        return replace(
            read_options,
            header_line=own(read_options.header_line),
            data_line=own(read_options.data_line),
        )


class Grid(Protocol):
    """A text file or a sheet."""

    place: str

    @property
    def delimiter(self) -> str | None: ...

    def head(self, section: Section, read_options: ReadOptions) -> list[Row]:
        """Enough of its first rows to judge it by."""

    def rows(self, section: Section) -> Iterator[Row]: ...


def of(grid: Grid, read_options: ReadOptions) -> Iterator[Section]:
    """Where no title or header parts the rows, empty lines do, if x starts again after them."""
    read_options = replace(read_options, header_line=None, data_line=None)
    for section in _parted(grid, read_options, at_gaps=False):
        is_whole = (section.first, section.last) == (1, None)
        yield from _parted(grid, read_options, at_gaps=True) if is_whole else [section]


def _parted(grid: Grid, read_options: ReadOptions, at_gaps: bool) -> Iterator[Section]:
    first = 1
    for _ in range(limits.TABLES):
        shape = _first_shape(grid, first, read_options)
        try:
            deque(
                Body(shape, grid.place, [], at_gaps).data(grid.rows(Section(shape.first.line))), 0
            )
        except AnotherTable as following:
            yield Section(first, following.line - 1, _title(shape))
            first = following.line
        else:
            yield Section(first, None, _title(shape))
            return
    raise InputError(f"it has more than the limit of {limits.TABLES:,} tables: split it")


def _title(shape: Shape) -> str:
    return words(shape.top[0][1] if shape.top else shape.first)


def chosen(grid: Grid, read_options: ReadOptions) -> Section:
    """The one that --table names. Where that is all, and there are several, each has been named."""
    if not isinstance(read_options.table, int):
        return Section()
    number = read_options.table
    found = list(islice(of(grid, read_options), number))
    if len(found) < number:
        raise UsageError(f"it has no table {number}: {_listing(found, grid.place)}")
    return found[-1]


def shape_of(grid: Grid, section: Section, reader: Top) -> Shape:
    """A later table with no header has the columns of the first, as scans under one header do."""
    own = reader.shape(grid.head(section, reader.read_options))
    if own.header or section.first == 1 or reader.read_options.header_line == 0:
        return own
    first = _first_shape(grid, 1, replace(reader.read_options, header_line=None, data_line=None))
    return replace(own, columns=first.columns) if len(first.columns) == len(own.columns) else own


def _first_shape(grid: Grid, line: int, read_options: ReadOptions) -> Shape:
    head = grid.head(Section(line), read_options)
    return Top(read_options, grid.delimiter, grid.place).shape(head, by_names=False)


def refusal(grid: Grid, read_options: ReadOptions, line: int) -> InputError:
    try:
        listing = _listing(list(islice(of(grid, read_options), _LISTED + 1)), grid.place)
    except InputError as error:
        listing = f"but {error}"
    return InputError(
        f"another table starts at {grid.place} {line}: choose one with --table N, or fit each by "
        f"itself with --table all; {listing}"
    )


def _listing(sections: list[Section], place: str) -> str:
    listed = (
        f"{number} from {place} {section.first}, {shown(section.title)}"
        for number, section in enumerate(sections[:_LISTED], start=1)
    )
    return "its tables are " + "; ".join(listed) + " and more" * (len(sections) > _LISTED)
