"""Find the tables of a text file or a sheet that has several, one below the other."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, Protocol

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import limits
from bulkfit.ingest.structure.body import AnotherTable, BodyFilter
from bulkfit.ingest.structure.row_cells import row_text
from bulkfit.ingest.structure.table_structure import TableStructure
from bulkfit.ingest.structure.top import TopAnalyzer
from bulkfit.ingest.table import Row, quote_text
from bulkfit.spec import ReadOptions

_MAX_LISTED = 10  # the most tables that a message lists


class Section(NamedTuple):
    """The lines of one table, with its title and its footer. The default is the whole file."""

    first: int = 1  # its first line, counted from 1
    last: int | None = None  # its last line, or None for the end of the file
    title: str = ""  # the text of its first row, for messages

    @property
    def is_whole_file(self) -> bool:
        """Whether the section runs from the first line to the end."""
        return self.first == 1 and self.last is None

    def restrict_options(self, options: ReadOptions) -> ReadOptions:
        """Return the options without a --header-line or --data-line outside this section."""

        def keep_if_inside(line: int | None) -> int | None:
            return line if not line or self.first <= line <= (self.last or line) else None

        return replace(
            options,
            header_line=keep_if_inside(options.header_line),
            data_line=keep_if_inside(options.data_line),
        )


class RowReader(Protocol):
    """Reads a text file or a sheet as rows of text."""

    place: str  # what a message calls a row: "line" or "row"

    @property
    def delimiter(self) -> str | None:
        """What separates the cells of a text file. A sheet has None."""

    def read_head(self, section: Section, options: ReadOptions) -> list[Row]:
        """Return enough of a section's first rows to infer its structure."""

    def read_rows(self, section: Section) -> Iterator[Row]:
        """Yield all the rows of a section."""


def find_sections(reader: RowReader, options: ReadOptions) -> Iterator[Section]:
    """Yield a section for each table, in order.

    A title or a header among the data starts a table. Only in a file that has no such break does an
    empty line start a table, provided that x restarts below that line.
    """
    options = replace(options, header_line=None, data_line=None)
    for section in _walk_tables(reader, options, ends_at_blank=False):
        if section.is_whole_file:
            yield from _walk_tables(reader, options, ends_at_blank=True)
        else:
            yield section


def select_section(reader: RowReader, options: ReadOptions) -> Section:
    """Return the section that ``--table N`` names, or else the whole file.

    ``--table all`` gives the whole file too. If the file has several tables,
    `detection.list_sources` has already made each of them a source with its own section.
    """
    number = options.table
    if not isinstance(number, int):
        return Section()
    sections = list(islice(find_sections(reader, options), number))
    if len(sections) < number:
        raise UsageError(f"it has no table {number}: {_describe_tables(sections, reader.place)}")
    return sections[-1]


def infer_section_structure(
    reader: RowReader, section: Section, analyzer: TopAnalyzer
) -> TableStructure:
    """Return the structure of the table in a section.

    A later table without a header gets the columns of the first table, if it has as many.
    Instruments write repeated measurements under one header in that way.
    """
    structure = analyzer.infer_structure(reader.read_head(section, analyzer.options))
    if structure.header or section.first == 1 or analyzer.options.header_line == 0:
        return structure
    options = replace(analyzer.options, header_line=None, data_line=None)
    columns = _infer_next_table(reader, 1, options).columns
    if len(columns) == len(structure.columns):
        return replace(structure, columns=columns)
    return structure


def make_several_tables_error(reader: RowReader, options: ReadOptions, line: int) -> InputError:
    """Return the refusal of a file in which another table starts at `line`. It lists the tables."""
    try:
        sections = list(islice(find_sections(reader, options), _MAX_LISTED + 1))
        listing = _describe_tables(sections, reader.place)
    except InputError as error:
        listing = f"but {error}"
    return InputError(
        f"another table starts at {reader.place} {line}: choose one with --table N, or fit each by "
        f"itself with --table all; {listing}"
    )


def _walk_tables(reader: RowReader, options: ReadOptions, ends_at_blank: bool) -> Iterator[Section]:
    """Read each table to its end, and yield its section."""
    first_line = 1
    for _ in range(limits.TABLES):
        structure = _infer_next_table(reader, first_line, options)
        top_rows = [row for _, row in structure.top_rows]
        title = row_text(top_rows[0] if top_rows else structure.first_row)
        body = BodyFilter(structure, reader.place, notes=[], ends_at_blank=ends_at_blank)
        try:
            # Read and discard the rows, to learn where the table ends.
            deque(body.filter_rows(reader.read_rows(Section(structure.first_row.line))), maxlen=0)
        except AnotherTable as next_table:
            yield Section(first_line, next_table.line - 1, title)
            first_line = next_table.line
        else:
            yield Section(first_line, None, title)
            return
    raise InputError(f"it has more than the limit of {limits.TABLES:,} tables: split it")


def _infer_next_table(reader: RowReader, line: int, options: ReadOptions) -> TableStructure:
    """Return the structure of the first table from `line` on, whatever its columns are called."""
    head = reader.read_head(Section(line), options)
    analyzer = TopAnalyzer(options, reader.delimiter, reader.place)
    return analyzer.infer_structure(head, by_names=False)


def _describe_tables(sections: list[Section], place: str) -> str:
    """List the first tables for a message, each with its number, its first line and its title."""
    listing = "; ".join(
        f"{number} from {place} {section.first}, {quote_text(section.title)}"
        for number, section in enumerate(sections[:_MAX_LISTED], start=1)
    )
    more = " and more" if len(sections) > _MAX_LISTED else ""
    return f"its tables are {listing}{more}"
