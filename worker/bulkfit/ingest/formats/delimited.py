"""Read CSV and other delimited text as a table.

The file is read in blocks of lines. polars parses a block in which every line is a plain row of
data, and any other block is parsed row by row in Python. The choice is made anew for each block.
Nothing learnt from the top of a file is thus trusted further down, and a flaw slows only the block
that holds it.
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

# The head of a file with very long lines is limited by size, once it has a few lines.
_HEAD_READ_BYTES, _HEAD_READ_LINES = 4 << 20, 3
_HEAD_KEPT_BYTES, _HEAD_KEPT_LINES = 1 << 20, 10
# How much text is parsed row by row at a time. Rows in Python take thirty times its memory.
_ROW_BY_ROW_BYTES = 1 << 20


def open_table(file: File, options: ReadOptions, section: Section | None = None) -> Table:
    """Infer the structure of a text file, and return its table. The data is read on demand.

    The table is the one in `section`, or else the one that the options choose. Only a table that
    takes up its whole file can be read in splits.
    """
    reader = TextRowReader(file, options)
    section = section or sections.select_section(reader, options)
    analyzer = TopAnalyzer(
        section.restrict_options(options), reader.delimiter, reader.place, reader.guesses
    )
    structure = sections.infer_section_structure(reader, section, analyzer)
    data = _TextData(reader, section, structure, analyzer.notes)
    table = Table(
        structure.columns,
        data.read_frames,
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
        split_blocks=lambda split: replace(data, split=split).read_frames,
    )


class TextRowReader:
    """The `RowReader` of a text file. Creating one reads the head and guesses the delimiter."""

    place = "line"

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.options = file, options
        self.guesses: Guesses = {"input-format": "text"}
        self._file_head = self._read_head_text(Section(), options)
        self.delimiter = options.delimiter or delimiters.guess_delimiter(self._file_head, options)
        if not options.delimiter:
            names = {delimiter: name for name, delimiter in DELIMITERS.items()}
            self.guesses["delimiter"] = names.get(self.delimiter, self.delimiter)

    @property
    def encoding(self) -> str:
        """The encoding that the options name, or else the one guessed so far."""
        return self.options.encoding or self.guesses["encoding"]

    def read_lines(self, section: Section, padded_lines: int) -> Iterator[bytes]:
        """Yield a section in blocks of lines. The file's first `padded_lines` may hold NULs."""
        whole_file = read_text_blocks(self.file, self.options, self.guesses, padded_lines)
        return slice_lines(whole_file, section.first, section.last)

    def read_head(self, section: Section, options: ReadOptions) -> list[Row]:
        """Return enough of a section's first rows to infer its structure."""
        is_at_hand = section.is_whole_file and options == self.options
        head = self._file_head if is_at_hand else self._read_head_text(section, options)
        rows = list(parse_rows(head, self.delimiter, section.first))
        if self.delimiter == SPACE and head.strip():
            return rejoin_words(rows, head, options)
        return rows

    def read_rows(self, section: Section) -> Iterator[Row]:
        """Yield all the rows of a section."""
        line, buffer = section.first, b""
        for block in self.read_lines(section, LONG_HEAD_ROWS):
            buffer += block
            end = find_row_start(buffer, len(buffer))
            yield from parse_rows(buffer[:end].decode(), self.delimiter, line)
            line, buffer = line + buffer.count(b"\n", 0, end), buffer[end:]
        yield from parse_rows(buffer.decode(), self.delimiter, line)

    def _read_head_text(self, section: Section, options: ReadOptions) -> str:
        """Return a section's first lines, and more of them if a long preamble fills those."""
        skipped = max(0, (options.data_line or options.header_line or 0) - section.first)
        for count in (HEAD_ROWS + skipped, LONG_HEAD_ROWS + skipped):
            head = _take_first_lines(self.read_lines(section, section.first + count), count)
            if head.count("\n") < count or delimiters.reaches_table(head, options):
                break
        return head


def _take_first_lines(text_blocks: Iterator[bytes], count: int) -> str:
    """Return the first `count` lines, or fewer if they are very long."""
    head = b""
    for block in text_blocks:
        head += block
        lines = head.count(b"\n")
        if lines >= count or (len(head) >= _HEAD_READ_BYTES and lines > _HEAD_READ_LINES):
            break
    size = 0
    for lines in range(1, count + 1):
        size = head.find(b"\n", size) + 1 or size
        if size == len(head) or (size > _HEAD_KEPT_BYTES and lines > _HEAD_KEPT_LINES):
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

    def read_frames(
        self, used: Sequence[int], float_columns: Collection[int], decimal_mark: str
    ) -> Iterator[pl.DataFrame]:
        """Yield the data as data frames, as `Table` describes.

        A split raises `Unsplittable` at any row that is not plainly data, since the meaning of
        such a row depends on the rows above it.
        """
        reader, structure = self.reader, self.structure
        body = BodyFilter(structure, reader.place, self.notes)
        parser = PolarsParser(
            body, reader.delimiter, decimal_mark, float_columns, structure.missing_marker
        )
        try:
            for frame in self._parse_blocks(body, parser, used):
                if self.split and not body.is_plain:
                    raise Unsplittable
                yield frame
        except AnotherTable as next_table:
            if self.split:
                raise Unsplittable from None
            error = sections.make_several_tables_error(reader, reader.options, next_table.line)
            raise error from None

    def _parse_blocks(
        self, body: BodyFilter, parser: PolarsParser, used: Sequence[int]
    ) -> Iterator[pl.DataFrame]:
        """Parse each block with polars if it can be, and otherwise row by row."""
        line = self.structure.first_row.line
        for block in self._read_data_lines():
            parsed = None if body.pending else parser.parse(block)
            if self.split and b'"' in block:
                # If polars found a row for each line, only the last can have left a quote open.
                unchecked = block if parsed is None else _take_last_line(block)
                split_points.check_quotes_closed(unchecked, self.reader.delimiter)
            if parsed is None:
                line_count = block.count(b"\n")
                rows = body.filter_rows(parse_rows(block.decode(), self.reader.delimiter, line))
                batch_size = max(1, _ROW_BY_ROW_BYTES * line_count // len(block))
                while batch := list(islice(rows, batch_size)):
                    yield row_by_row.build_frame(batch, body, used)
            else:
                line_count = len(parsed.frame)
                self._update_body(body, block, parsed.frame, last_line=line + line_count - 1)
                yield _select_data(parsed, used, line)
            line += line_count
        if body.pending:
            yield row_by_row.build_frame(body.flush_pending(), body, used)

    def _update_body(
        self, body: BodyFilter, block: bytes, frame: pl.DataFrame, last_line: int
    ) -> None:
        """Give `body` the notes and the last row of a block that polars parsed in its stead."""
        if row_by_row.has_row_labels(self.structure) and frame["0"].dtype == pl.String:
            row_by_row.note_labelled_totals(frame["0"], body)
        if text := _take_last_line(block).strip(b"\n"):
            body.last_row = next(parse_rows(text.decode() + "\n", self.reader.delimiter, last_line))
        body.last_row = body.last_row or self.structure.first_row

    def _read_data_lines(self) -> Iterator[bytes]:
        """Yield the lines between the top and the footer, in blocks of whole rows."""
        reader, data_line = self.reader, self.structure.first_row.line
        if self.split is None:
            lines = reader.read_lines(Section(data_line, self.section.last), data_line - 1)
            yield from trim_blocks(lines, self.structure, reader.guesses, has_table_end=True)
            return
        with reader.file.open() as stream:
            size = stream.seek(0, io.SEEK_END)
            start, end = (
                split_points.find_split_start(stream, offset, reader.delimiter)
                if 0 < offset < size
                else offset
                for offset in self.split
            )
            if start > end:
                raise Unsplittable
            lines = read_byte_range(stream, start, end, reader.encoding)
            if start == 0:
                lines = slice_lines(lines, data_line, None)
            yield from trim_blocks(lines, self.structure, reader.guesses, has_table_end=end == size)


def _select_data(parsed: ParsedBlock, used: Sequence[int], first_line: int) -> pl.DataFrame:
    """Return the `used` columns of the rows that are not empty, with each row's line number."""
    lines = pl.Series(PLACE, np.arange(first_line, first_line + len(parsed.frame)))
    frame = parsed.frame[list(map(str, used))].hstack([lines], in_place=True)
    return frame if parsed.is_filled is None else frame.filter(parsed.is_filled)


def _take_last_line(block: bytes) -> bytes:
    """Return the last line of a block, with its line feed."""
    return block[block.rfind(b"\n", 0, -1) + 1 :]
