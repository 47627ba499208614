"""Remove the footer from the blocks of a text file, and refuse a file that looks truncated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

from bulkfit.errors import InputError
from bulkfit.ingest.structure import footer
from bulkfit.ingest.structure.row_cells import filled_width
from bulkfit.ingest.structure.table_structure import TableStructure
from bulkfit.ingest.structure.text_blocks import UnterminatedBlock
from bulkfit.ingest.structure.tokenizer import find_row_start, parse_rows
from bulkfit.ingest.table import Guesses, Row

_FOOTER_BYTES = 64 << 10  # at least this much of the end is held back, to look for a footer


def trim_blocks(
    text_blocks: Iterator[bytes], structure: TableStructure, guesses: Guesses, has_table_end: bool
) -> Iterator[bytes]:
    """Yield the lines in blocks that end outside any quoted cell, and leave out the footer.

    A footer is looked for only if `has_table_end`, which is false for every split but the last.
    """
    buffer, is_unterminated = b"", False
    for block in text_blocks:
        is_unterminated = isinstance(block, UnterminatedBlock)
        # Any block may be the last, so lines are held back until a long block follows them.
        if len(block) < _FOOTER_BYTES:
            buffer += block
            continue
        end = find_row_start(buffer, len(buffer))
        if end:
            yield buffer if end == len(buffer) else buffer[:end]
        buffer = buffer[end:] + block
    if has_table_end:
        buffer = _strip_footer(buffer, structure, guesses, is_unterminated=is_unterminated)
    if buffer:
        yield buffer


def _strip_footer(
    block: bytes, structure: TableStructure, guesses: Guesses, is_unterminated: bool
) -> bytes:
    """Return a table's last block without the footer. With no footer, check for truncation."""
    delimiter = structure.delimiter
    assert delimiter is not None

    @cache
    def read_tail(count: int) -> list[Row]:
        """Parse the last `count` lines, and any empty ones below. The very last is line -1."""
        start = len(block.rstrip(b"\n \t" + delimiter.encode()))
        for _ in range(count):
            start = block.rfind(b"\n", 0, max(start - 1, 0)) + 1
        lines = block[find_row_start(block, start) :]
        return list(parse_rows(lines.decode(), delimiter, -lines.count(b"\n")))

    footer_line = footer.find_footer_line(read_tail, structure, guesses)
    if footer_line is not None:
        end = len(block)
        for _ in range(-footer_line):
            end = block.rfind(b"\n", 0, end - 1) + 1
        return block[:end]
    if is_unterminated and _ends_in_short_row(read_tail(footer.TAIL_ROWS), structure):
        raise InputError(
            "its last line stops short, as if the file were truncated: fetch it again, or "
            "leave that line out with --footer-lines 1"
        )
    return block


def _ends_in_short_row(rows: Sequence[Row], structure: TableStructure) -> bool:
    """Tell whether the last row has fewer cells than the header and than every other row."""
    if len(rows) < 3 or not filled_width(rows[-1].cells):
        return False
    return len(rows[-1].cells) < min(len(structure.columns), *(len(row.cells) for row in rows[:-1]))
