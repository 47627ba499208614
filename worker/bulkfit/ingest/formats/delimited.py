"""CSV and its relatives.

polars reads a block of lines where it is regular: one row of data a line, with no extra field. Any
other block is split line by line. The choice is made for each block, so that nothing learnt from
the top of a file is trusted further down, and a flaw slows only the block that holds it.
"""

from __future__ import annotations

import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

import numpy as np
import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.structure import cuts, dialect, footer, rows, sections, text, top
from bulkfit.ingest.structure.body import AnotherTable, Body
from bulkfit.ingest.structure.regular import Regular
from bulkfit.ingest.structure.sections import Section
from bulkfit.ingest.structure.shape import SPACE, Shape, extent
from bulkfit.ingest.table import PLACE, File, Guesses, Row, Split, Table, Unsplittable
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_options import DELIMITERS

_HEAD_BYTES = 4 << 20
_FOOTER_BYTES = 64 << 10
_QUOTED_LINES = 1000  # how far back a cut looks for the start of a quoted cell
_CAREFUL_BYTES = 1 << 20  # rows in Python take thirty times the room of their text


def open_table(file: File, read_options: ReadOptions, section: Section | None = None) -> Table:
    grid = TextGrid(file, read_options)
    section = section or sections.chosen(grid, read_options)
    reader = top.Top(section.narrowed(read_options), grid.delimiter, grid.place, grid.guesses)
    shape = sections.shape_of(grid, section, reader)
    data = _Data(grid, section, shape, reader.notes)
    table = Table(
        shape.columns, data.blocks, grid.place, grid.guesses, grid.delimiter == ";", reader.notes
    )
    if (section.first, section.last) != (1, None):
        return table
    return replace(
        table,
        splits=lambda size: cuts.splits(file, size, shape.first.line, grid.encoding),
        stretch=lambda split: replace(data, split=split).blocks,
    )


class TextGrid:
    place = "line"

    def __init__(self, file: File, read_options: ReadOptions) -> None:
        self.file, self.read_options = file, read_options
        self.guesses: Guesses = {"input-format": "text"}
        self._top = self._head_text(Section(), read_options)
        self.delimiter = read_options.delimiter or dialect.guess(self._top, read_options)
        if not read_options.delimiter:
            names = {mark: name for name, mark in DELIMITERS.items()}
            self.guesses["delimiter"] = names.get(self.delimiter, self.delimiter)

    @property
    def encoding(self) -> str:
        return self.read_options.encoding or self.guesses["encoding"]

    def texts(self, section: Section, padded: int) -> Iterator[bytes]:
        """`padded` lines at the file's top may hold NULs."""
        blocks = text.blocks(self.file, self.read_options, self.guesses, padded)
        return text.between(blocks, section.first, section.last)

    def head(self, section: Section, read_options: ReadOptions) -> list[Row]:
        is_whole = (section.first, section.last) == (1, None) and read_options == self.read_options
        head = self._top if is_whole else self._head_text(section, read_options)
        found = list(dialect.split(head, self.delimiter, section.first))
        if self.delimiter == SPACE and head.strip():
            return dialect.respace(found, head, read_options)
        return found

    def rows(self, section: Section) -> Iterator[Row]:
        line, held = section.first, b""
        for block in self.texts(section, top.LONG_HEAD_ROWS):
            held += block
            cut = _outside_quotes(held, len(held)) if b'"' in held else len(held)
            yield from dialect.split(held[:cut].decode(), self.delimiter, line)
            line, held = line + held.count(b"\n", 0, cut), held[cut:]
        yield from dialect.split(held.decode(), self.delimiter, line)

    def _head_text(self, section: Section, read_options: ReadOptions) -> str:
        """The first lines, and more of them where a long preamble may fill those."""
        skipped = max(0, (read_options.data_line or read_options.header_line or 0) - section.first)
        for count in (top.HEAD_ROWS + skipped, top.LONG_HEAD_ROWS + skipped):
            head = _head(self.texts(section, section.first + count), count)
            if head.count("\n") < count or dialect.reaches_table(head, read_options):
                break
        return head


def _head(blocks: Iterator[bytes], rows: int) -> str:
    head = b""
    for block in blocks:
        head += block
        lines = head.count(b"\n")
        if lines >= rows or (len(head) >= _HEAD_BYTES and lines > 3):
            break
    size = 0
    for count in range(1, rows + 1):
        size = head.find(b"\n", size) + 1 or size
        if size == len(head) or (size > _HEAD_BYTES // 4 and count > 10):
            break
    return head[:size].decode()


@dataclass(frozen=True)
class _Data:
    grid: TextGrid
    section: Section
    shape: Shape
    notes: list[str]
    split: Split | None = None

    def blocks(
        self, used: Sequence[int], numbers: Collection[int], mark: str
    ) -> Iterator[pl.DataFrame]:
        body = Body(self.shape, self.grid.place, self.notes)
        try:
            for block in self._blocks(body, used, numbers, mark):
                if self.split and not body.is_plain:
                    raise Unsplittable
                yield block
        except AnotherTable as following:
            if self.split:
                raise Unsplittable from None
            raise sections.refusal(self.grid, self.grid.read_options, following.line) from None

    def _blocks(
        self, body: Body, used: Sequence[int], numbers: Collection[int], mark: str
    ) -> Iterator[pl.DataFrame]:
        delimiter, line = self.grid.delimiter, self.shape.first.line
        regular = Regular(body, delimiter, numbers, mark, self.shape.gap)
        for block in self._texts():
            parsed = None if body.waiting else regular.parse(block)
            if self.split and b'"' in block:
                unproven = 0 if parsed is None else block.rfind(b"\n", 0, -1) + 1
                cuts.check_closed(block[unproven:], delimiter)
            if parsed is None:
                count = block.count(b"\n")
                data = body.data(dialect.split(block.decode(), delimiter, line))
                size = max(1, _CAREFUL_BYTES * count // len(block))
                while some := list(islice(data, size)):
                    yield rows.to_block(some, body, used)
                line += count
                continue
            frame, filled = parsed
            if rows.has_labels(self.shape) and frame["0"].dtype == pl.String:
                rows.note_totals(frame["0"], body)
            places = pl.Series(PLACE, np.arange(line, line + len(frame)))
            line += len(frame)
            if latest := block[block.rfind(b"\n", 0, -1) + 1 :].strip(b"\n"):
                body.last = next(dialect.split(latest.decode() + "\n", delimiter, line - 1))
            body.last = body.last or self.shape.first
            chosen = frame[list(map(str, used))].hstack([places], in_place=True)
            yield chosen if filled is None else chosen.filter(filled)
        if body.waiting:
            yield rows.to_block(body.rest(), body, used)

    def _texts(self) -> Iterator[bytes]:
        """The lines between header and footer, cut where no quoted cell is open."""
        first = self.shape.first.line
        if self.split is None:
            lines = self.section._replace(first=first)
            yield from self._cut(self.grid.texts(lines, first - 1), has_bottom=True)
            return
        with self.grid.file.open() as stream:
            size = stream.seek(0, io.SEEK_END)
            start, end = (
                cuts.line_start(stream, place, self.grid.delimiter) if 0 < place < size else place
                for place in self.split
            )
            if start > end:
                raise Unsplittable
            blocks = text.stretch(stream, start, end, self.grid.encoding)
            yield from self._cut(text.between(blocks, 1 if start else first, None), end == size)

    def _cut(self, blocks: Iterator[bytes], has_bottom: bool) -> Iterator[bytes]:
        held, unended = b"", False
        for block in blocks:
            unended = isinstance(block, text.UnendedBlock)
            # The end of the file is not known until it comes, so its last lines are held back.
            if len(block) < _FOOTER_BYTES:
                held += block
                continue
            cut = _outside_quotes(held, len(held)) if b'"' in held else len(held)
            if cut:
                yield held if cut == len(held) else held[:cut]
            held = held[cut:] + block
        if last := self._without_footer(held, unended) if has_bottom else held:
            yield last

    def _without_footer(self, last: bytes, unended: bool) -> bytes:
        delimiter = self.grid.delimiter

        @cache
        def tail(count: int) -> list[Row]:
            """Their lines count up to -1, which is the last."""
            start = len(last.rstrip(b"\n \t" + delimiter.encode()))
            for _ in range(count):
                start = last.rfind(b"\n", 0, max(start - 1, 0)) + 1
            lines = last[_outside_quotes(last, start) if b'"' in last else start :]
            return list(dialect.split(lines.decode(), delimiter, -lines.count(b"\n")))

        if (line := footer.first_line(tail, self.shape, self.grid.guesses)) is not None:
            end = len(last)
            for _ in range(-line):
                end = last.rfind(b"\n", 0, end - 1) + 1
            return last[:end]
        found = tail(footer.TAIL_ROWS)
        widths = [len(row.cells) for row in found]
        cut_short = unended and len(widths) > 2 and widths[-1] < min(widths[:-1])
        if cut_short and extent(found[-1].cells) and widths[-1] < len(self.shape.columns):
            raise InputError(
                "its last line stops short, as if the file were truncated: fetch it again, or "
                "leave that line out with --footer-lines 1"
            )
        return last


def _outside_quotes(block: bytes, cut: int) -> int:
    """The last line start, up to `cut`, with an even number of quotes before it."""
    quotes, place = text.count_of(memoryview(block)[:cut], b'"'), cut
    for _ in range(_QUOTED_LINES):
        if quotes % 2 == 0:
            return place
        before = block.rfind(b"\n", 0, place - 1) + 1
        quotes, place = quotes - block.count(b'"', before, place), before
    return cut  # a stray quote, such as an inch mark
