"""Read CSV and other delimited text as a table.

The file is read in blocks of lines. polars parses a block in which every line is a plain row of
data, and any other block is parsed row by row in Python. Each block is checked on its own, so an
irregular row slows only its block.

The *head* is the first lines of the file, from which its structure is inferred. The *top* is the
part of the head above the data: titles, comments, the header and units.
"""

from __future__ import annotations

import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import polars as pl

from bulkfit.ingest.structure import delimiters, row_by_row, sections, split_points
from bulkfit.ingest.structure.body import AnotherTable, BodyFilter
from bulkfit.ingest.structure.polars_parser import ParsedBlock, PolarsParser
from bulkfit.ingest.structure.row_cells import SPACE
from bulkfit.ingest.structure.sections import Section
from bulkfit.ingest.structure.table_structure import TableStructure
from bulkfit.ingest.structure.text_blocks import read_byte_range, read_text_blocks, slice_lines
from bulkfit.ingest.structure.text_footer import trim_blocks
from bulkfit.ingest.structure.tokenizer import find_row_start, parse_rows, rejoin_words
from bulkfit.ingest.structure.top import HEAD_ROWS, LONG_HEAD_ROWS, TopAnalyzer
from bulkfit.ingest.table import PLACE, File, Guesses, Row, Split, Table, Unsplittable
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_options import DELIMITERS

# These limits shorten the head of a file with very long lines. Reading stops once both READ limits
# are passed. The text that was read is then cut at the first line that passes both KEPT limits.
_HEAD_READ_BYTES, _HEAD_READ_LINES = 4 << 20, 3
_HEAD_KEPT_BYTES, _HEAD_KEPT_LINES = 1 << 20, 10
# How much text is parsed row by row at a time. As Python objects, rows take 30 times as much.
_ROW_BY_ROW_BYTES = 1 << 20


def open_table(file: File, options: ReadOptions, section: Section | None = None) -> Table:
    """Infer the structure of a text file, and return its table. The data is read on demand.

    `section` gives the lines of the table. Without it, the options choose the table. Only a table
    that takes up its whole file can be read in splits.
    """
    reader = TextRowReader(file, options)
    if section is None:
        section = sections.select_section(reader, options)
    analyzer = TopAnalyzer(
        section.restrict_options(options), reader.delimiter, reader.place, reader.guesses
    )
    structure = sections.infer_section_structure(reader, section, analyzer)
    data = _TextData(reader, section, structure, analyzer.notes)
    table = Table(
        structure.columns,
        data.read_blocks,
        reader.place,
        reader.guesses,
        suggests_decimal_comma=reader.delimiter == ";",
        notes=analyzer.notes,
    )
    if not section.is_whole_file:
        return table
    data_line = structure.first_row.line
    return replace(
        table,
        plan_splits=lambda size: split_points.plan_byte_ranges(
            file, size, data_line, reader.encoding
        ),
        split_blocks=lambda split: replace(data, split=split).read_blocks,
    )


class TextRowReader:
    """The `RowReader` of a text file. Its constructor reads the head and guesses the delimiter."""

    place = "line"

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.options = file, options
        self.guesses: Guesses = {"input-format": "text"}
        self._file_head = self._read_head_text(Section(), options)
        if options.delimiter:
            self.delimiter = options.delimiter
        else:
            self.delimiter = delimiters.guess_delimiter(self._file_head, options)
            names_by_delimiter = {delimiter: name for name, delimiter in DELIMITERS.items()}
            self.guesses["delimiter"] = names_by_delimiter.get(self.delimiter, self.delimiter)

    @property
    def encoding(self) -> str:
        """The encoding that the options name, or else the one guessed so far."""
        return self.options.encoding or self.guesses["encoding"]

    def read_line_blocks(self, section: Section, padded_lines: int) -> Iterator[bytes]:
        """Yield a section in blocks of lines.

        Loggers pad their titles with NUL bytes, so NULs are dropped from the file's first
        `padded_lines` lines. A NUL further down refuses the file.
        """
        whole_file = read_text_blocks(self.file, self.options, self.guesses, padded_lines)
        return slice_lines(whole_file, section.first, section.last)

    def read_head(self, section: Section, options: ReadOptions) -> list[Row]:
        """Return enough of a section's first rows to infer its structure."""
        is_cached = section.is_whole_file and options == self.options
        head = self._file_head if is_cached else self._read_head_text(section, options)
        rows = list(parse_rows(head, self.delimiter, section.first))
        if self.delimiter == SPACE and head.strip():
            return rejoin_words(rows, head, options)
        return rows

    def read_rows(self, section: Section) -> Iterator[Row]:
        """Yield all the rows of a section."""
        line, buffer = section.first, b""
        for block in self.read_line_blocks(section, padded_lines=LONG_HEAD_ROWS):
            buffer += block
            end = find_row_start(buffer, len(buffer))
            yield from parse_rows(buffer[:end].decode(), self.delimiter, line)
            line, buffer = line + buffer.count(b"\n", 0, end), buffer[end:]
        yield from parse_rows(buffer.decode(), self.delimiter, line)

    def _read_head_text(self, section: Section, options: ReadOptions) -> str:
        """Return a section's first lines, and read further if they are all preamble."""
        skipped = max(0, (options.data_line or options.header_line or 0) - section.first)
        for count in (HEAD_ROWS + skipped, LONG_HEAD_ROWS + skipped):
            blocks = self.read_line_blocks(section, padded_lines=section.first + count)
            head = _take_first_lines(blocks, count)
            if head.count("\n") < count or delimiters.reaches_table(head, options):
                break
        return head


def _take_first_lines(text_blocks: Iterator[bytes], count: int) -> str:
    """Return the first `count` lines, or fewer if they are very long."""
    head = b""
    for block in text_blocks:
        head += block
        line_count = head.count(b"\n")
        is_large = len(head) >= _HEAD_READ_BYTES and line_count > _HEAD_READ_LINES
        if line_count >= count or is_large:
            break
    size = 0
    for line_count in range(1, count + 1):
        line_end = head.find(b"\n", size)
        if line_end < 0:
            break
        size = line_end + 1
        if size > _HEAD_KEPT_BYTES and line_count > _HEAD_KEPT_LINES:
            break
    return head[:size].decode()


@dataclass(frozen=True)
class _TextData:
    """The rows of data in a section of a text file, or in one split of the file."""

    reader: TextRowReader
    section: Section
    structure: TableStructure
    notes: list[str]  # the table's notes, to which reading adds
    split: Split | None = None

    def read_blocks(
        self, used_columns: Sequence[int], float_columns: Collection[int], decimal_mark: str
    ) -> Iterator[pl.DataFrame]:
        """Yield the rows of data in blocks, as `ReadBlocks` describes.

        A split raises `Unsplittable` at any row that is not plainly data, since the meaning of
        such a row depends on the rows above it.
        """
        reader, structure = self.reader, self.structure
        row_filter = BodyFilter(structure, reader.place, self.notes)
        parser = PolarsParser(
            row_filter, reader.delimiter, decimal_mark, float_columns, structure.missing_marker
        )
        try:
            for frame in self._parse_blocks(row_filter, parser, used_columns):
                if self.split and not row_filter.is_plain:
                    raise Unsplittable
                yield frame
        except AnotherTable as next_table:
            if self.split:
                raise Unsplittable from None
            error = sections.make_several_tables_error(reader, reader.options, next_table.line)
            raise error from None

    def _parse_blocks(
        self, row_filter: BodyFilter, parser: PolarsParser, used_columns: Sequence[int]
    ) -> Iterator[pl.DataFrame]:
        """Parse each block with polars if it can be, and otherwise row by row."""
        line = self.structure.first_row.line
        for block in self._read_data_lines():
            parsed = None if row_filter.pending else parser.parse(block)
            if self.split and b'"' in block:
                # If polars found a row for each line, only the last can have left a quote open.
                unchecked = block if parsed is None else _take_last_line(block)
                split_points.check_quotes_closed(unchecked, self.reader.delimiter)
            if parsed is None:
                line_count = block.count(b"\n")
                rows = row_filter.filter_rows(
                    parse_rows(block.decode(), self.reader.delimiter, line)
                )
                max_rows = max(1, _ROW_BY_ROW_BYTES * line_count // len(block))
                while next_rows := list(islice(rows, max_rows)):
                    yield row_by_row.build_frame(next_rows, row_filter, used_columns)
            else:
                line_count = len(parsed.frame)
                self._update_filter(
                    row_filter, block, parsed.frame, last_line=line + line_count - 1
                )
                yield _select_data(parsed, used_columns, line)
            line += line_count
        if row_filter.pending:
            yield row_by_row.build_frame(row_filter.flush_pending(), row_filter, used_columns)

    def _update_filter(
        self, row_filter: BodyFilter, block: bytes, frame: pl.DataFrame, last_line: int
    ) -> None:
        """Give the filter the notes and the last row of a block that bypassed it through polars."""
        if row_by_row.has_row_labels(self.structure) and frame["0"].dtype == pl.String:
            row_by_row.note_labelled_totals(frame["0"], row_filter)
        if text := _take_last_line(block).strip(b"\n"):
            row_filter.last_row = next(
                parse_rows(text.decode() + "\n", self.reader.delimiter, last_line)
            )
        if row_filter.last_row is None:
            row_filter.last_row = self.structure.first_row

    def _read_data_lines(self) -> Iterator[bytes]:
        """Yield the lines between the top and the footer, in blocks of whole rows."""
        reader, data_line = self.reader, self.structure.first_row.line
        if self.split is None:
            data_section = Section(data_line, self.section.last)
            lines = reader.read_line_blocks(data_section, padded_lines=data_line - 1)
            yield from trim_blocks(lines, self.structure, reader.guesses, has_table_end=True)
            return
        with reader.file.open() as stream:
            size = stream.seek(0, io.SEEK_END)
            # A split is planned without regard to lines, so move each inner bound to a row's start.
            start, end = self.split
            if 0 < start < size:
                start = split_points.find_split_start(stream, start, reader.delimiter)
            if 0 < end < size:
                end = split_points.find_split_start(stream, end, reader.delimiter)
            if start > end:
                raise Unsplittable
            lines = read_byte_range(stream, start, end, reader.encoding)
            if start == 0:
                lines = slice_lines(lines, data_line, None)
            yield from trim_blocks(lines, self.structure, reader.guesses, has_table_end=end == size)


def _select_data(parsed: ParsedBlock, used_columns: Sequence[int], first_line: int) -> pl.DataFrame:
    """Return the used columns of the rows that are not empty, with each row's line number."""
    line_numbers = pl.Series(PLACE, np.arange(first_line, first_line + len(parsed.frame)))
    frame = parsed.frame[list(map(str, used_columns))].hstack([line_numbers], in_place=True)
    return frame if parsed.is_filled is None else frame.filter(parsed.is_filled)


def _take_last_line(block: bytes) -> bytes:
    """Return the last line of a block, with its line feed."""
    return block[block.rfind(b"\n", 0, -1) + 1 :]
