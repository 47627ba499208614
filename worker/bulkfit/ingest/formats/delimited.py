"""CSV and its relatives.

polars reads a block of lines where it is regular: one row a line, no comment, no extra field. Any
other block is split line by line. The choice is made for each block, so that nothing learnt from
the top of a file is trusted further down, and a flaw slows only the block that holds it.
"""

from __future__ import annotations

import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.structure import cuts, dialect, footer, shape, text
from bulkfit.ingest.structure.rows import to_block
from bulkfit.ingest.table import PLACE, File, Guesses, Split, Table, Unsplittable
from bulkfit.spec import Reading
from bulkfit.spec.reading import DELIMITERS

_FLOAT, _TEXT = pl.Float64(), pl.String()

_HEAD_BYTES = 4 << 20
_FOOTER_BYTES = 64 << 10
_QUOTED_LINES = 1000  # how far back a cut looks for the start of a quoted cell
_CAREFUL_BYTES = 1 << 20  # rows in Python take thirty times the room of their text


def open_table(file: File, reading: Reading) -> Table:
    guesses: Guesses = {"input-format": "text"}
    rows = shape.HEAD_ROWS + (reading.data_line or reading.header_line or 0)
    head = _head(text.blocks(file, reading, guesses), rows)
    delimiter = reading.delimiter or dialect.guess(head)
    if not reading.delimiter:
        names = {mark: name for name, mark in DELIMITERS.items()}
        guesses["delimiter"] = names.get(delimiter, delimiter)
    top = list(islice(dialect.split(head, delimiter), rows))
    if delimiter == dialect.SPACE and head.strip():
        top = dialect.respace(top, head)
    found = shape.find(top, reading, guesses)
    body = _Body(file, delimiter, found, guesses)
    return Table(
        found.columns,
        body.blocks,
        "line",
        guesses,
        delimiter == ";",
        splits=lambda size: cuts.splits(file, size, found.data_line, body.encoding),
        stretch=lambda split: replace(body, split=split).blocks,
    )


def _head(blocks: Iterator[bytes], rows: int) -> str:
    head = b""
    for block in blocks:
        head += block
        lines = head.count(b"\n")
        if lines >= rows or (len(head) >= _HEAD_BYTES and lines > 3):
            break
    lines_wanted = head.split(b"\n", rows)[:-1]
    size = 0
    for count, line in enumerate(lines_wanted, start=1):
        size += len(line) + 1
        if size > _HEAD_BYTES // 4 and count > 10:
            break
    return head[:size].decode()


@dataclass(frozen=True)
class _Body:
    file: File
    delimiter: str
    shape: shape.Shape
    guesses: Guesses
    split: Split | None = None

    @property
    def encoding(self) -> str:
        return self.shape.reading.encoding or self.guesses["encoding"]

    def blocks(
        self, used: Sequence[int], numbers: Collection[int], point: bool
    ) -> Iterator[pl.DataFrame]:
        line = self.shape.data_line
        for block in self._texts():
            frame = self._regular(block, numbers if point else ())
            if self.split and b'"' in block:
                unproven = 0 if frame is None else block.rfind(b"\n", 0, -1) + 1
                cuts.check_closed(block[unproven:], self.delimiter)
            if frame is not None:
                places = pl.Series(PLACE, np.arange(line, line + len(frame)))
                line += len(frame)
                chosen = frame[list(map(str, used))].hstack([places], in_place=True)
                yield chosen if (filled := _filled_rows(frame)) is None else chosen.filter(filled)
                continue
            rows = dialect.split(block.decode(), self.delimiter, line)
            size = max(1, _CAREFUL_BYTES * block.count(b"\n") // len(block))
            while some := list(islice(rows, size)):
                yield to_block(some, self.shape, used, "line", self.delimiter == dialect.SPACE)
            line += block.count(b"\n")

    def _texts(self) -> Iterator[bytes]:
        """The lines between header and footer, cut where no quoted cell is open."""
        if self.split is None:
            yield from self._between(text.blocks(self.file, self.shape.reading, self.guesses))
            return
        with self.file.open() as stream:
            size = stream.seek(0, io.SEEK_END)
            start, end = (
                cuts.line_start(stream, place, self.delimiter) if 0 < place < size else place
                for place in self.split
            )
            if start > end:
                raise Unsplittable
            blocks = text.stretch(stream, start, end, self.encoding)
            yield from self._between(blocks, has_top=not start, has_bottom=end == size)

    def _between(
        self, blocks: Iterator[bytes], has_top: bool = True, has_bottom: bool = True
    ) -> Iterator[bytes]:
        skip, held, unended = self.shape.data_line - 1 if has_top else 0, b"", False
        for block in blocks:
            unended = isinstance(block, text.UnendedBlock)
            if skip:
                *skipped, block = block.split(b"\n", skip)
                skip -= len(skipped)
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
        start = len(last.rstrip(b"\n \t" + self.delimiter.encode()))
        for _ in range(footer.TAIL_ROWS):
            start = last.rfind(b"\n", 0, max(start - 1, 0)) + 1
        start = _outside_quotes(last, start) if b'"' in last else start
        tail = list(dialect.split(last[start:].decode(), self.delimiter, 0))
        if (line := footer.first_line(tail, self.shape, self.guesses)) is not None:
            return last[: len(last) - len(last[start:].split(b"\n", line)[-1])]
        widths = [len(row.cells) for row in tail]
        cut_short = unended and len(widths) > 2 and widths[-1] < min(widths[:-1])
        if cut_short and shape.extent(tail[-1].cells) and widths[-1] < len(self.shape.columns):
            raise InputError(
                "its last line stops short, as if the file were truncated: fetch it again, or "
                "leave that line out with --footer-lines 1"
            )
        return last

    def _regular(self, block: bytes, plain: Collection[int]) -> pl.DataFrame | None:
        """Every column of a regular block, or None."""
        mark = (self.shape.reading.comment or "#").encode()
        if mark in block and (
            b"\n" + mark in block or b" " + mark in block or block.startswith(mark)
        ):
            return None
        quoted = b'"' in block
        aligned = self.delimiter == dialect.SPACE
        if quoted and (aligned or b' "' in block):
            return None
        if aligned:
            block = _single_spaced(block)

        names = list(map(str, range(self.shape.width + aligned)))
        # With a header of ours, polars neither takes its width from a short first row, nor
        # mistakes a first key such as x^2 for compressed data.
        source = self.delimiter.join(names).encode() + b"\n" + block
        for floats in (plain, ()) if plain else ((),):
            schema = {name: _FLOAT if int(name) in floats else _TEXT for name in names}
            try:
                frame = pl.read_csv(source, separator=self.delimiter, schema=schema)
                break
            except pl.exceptions.PolarsError:
                continue
        else:
            return None
        named = len(self.shape.columns)
        if (
            (quoted and len(frame) != block.count(b"\n"))
            or any(frame[name].null_count() < len(frame) for name in names[named:])
            or (aligned and frame[names[named - 1]].null_count() > frame["0"].null_count())
        ):
            return None
        return frame


def _outside_quotes(block: bytes, cut: int) -> int:
    """The last line start, up to `cut`, with an even number of quotes before it."""
    quotes, place = block.count(b'"', 0, cut), cut
    for _ in range(_QUOTED_LINES):
        if quotes % 2 == 0:
            return place
        before = block.rfind(b"\n", 0, place - 1) + 1
        quotes, place = quotes - block.count(b'"', before, place), before
    return cut  # a stray quote, such as an inch mark


def _single_spaced(block: bytes) -> bytes:
    codes = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    blank = codes == ord(" ")
    blank[1:] &= blank[:-1] | (codes[:-1] == ord("\n"))
    return bytes(codes[~blank].data)


def _filled_rows(cells: pl.DataFrame) -> pl.Series | None:
    """Which rows hold anything. None if all do, which the last column, of numbers, mostly shows."""
    empty = pl.Series([True])
    for column in map(cells.to_series, reversed(range(cells.width))):
        is_text = column.dtype == pl.String
        if not is_text and not column.has_nulls():
            return None
        empty &= (column.str.strip_chars() == "").fill_null(True) if is_text else column.is_null()
        if not empty.any():
            return None
    return ~empty
