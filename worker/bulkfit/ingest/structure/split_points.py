"""Divide a text file into splits without reading all of it.

A split must start where a row does. Only the whole file can prove that a line does not start inside
a quoted cell, so `find_split_start` guesses from the bytes that follow. Each split then checks that
it ends with no quoted cell open. The first split starts at a row, so by induction every split does.
"""

from __future__ import annotations

import io
import re
from itertools import pairwise
from typing import BinaryIO

from bulkfit.ingest import limits
from bulkfit.ingest.structure import footer, unpacking
from bulkfit.ingest.structure.encoding_detection import is_wide_encoding
from bulkfit.ingest.table import File, Split, Unsplittable

_WINDOW_BYTES = 64 << 10  # how much is read to find the start of a row
_TRIED_LINES = 100  # how far the start of a split may move to get out of a quoted cell
# The last split must keep the lines in which a footer is looked for, even after its start moves.
_LAST_SPLIT_LINES = footer.TAIL_ROWS + 2 * _TRIED_LINES
_QUOTED_CELL = rb' *"(?:[^"]++|"")*+" *'


def plan_byte_ranges(file: File, size: int, data_line: int, encoding: str) -> list[Split]:
    """Divide a file into even ranges of about `size` bytes, without regard to line ends.

    The first range holds every line up to `data_line`, and the last holds any footer. There are no
    ranges if the file is compressed, is UTF-16 or UTF-32, or has too few line feeds.
    """
    if is_wide_encoding(encoding):
        return []
    with file.open() as stream:
        if unpacking.is_packed(stream):
            return []
        for _ in range(data_line):
            if not stream.readline(limits.LINE_BYTES).endswith(b"\n"):
                return []
        top_end, file_size = stream.tell(), stream.seek(0, io.SEEK_END)
        tail_start = _find_tail_start(stream, file_size)
    count = -(-file_size // size)  # the quotient, rounded up
    offsets = (file_size * index // count for index in range(1, count))
    bounds = [0, *(offset for offset in offsets if top_end <= offset < tail_start), file_size]
    return [Split(start, end) for start, end in pairwise(bounds)]


def find_split_start(stream: BinaryIO, offset: int, delimiter: str) -> int:
    """Return the first start of a line after `offset` from which the next quote opens a cell.

    If no line nearby qualifies, return the start of the first line after `offset`.
    """
    stream.seek(offset)
    if not stream.readline(limits.LINE_BYTES).endswith(b"\n"):
        raise Unsplittable
    window_start, window = stream.tell(), stream.read(_WINDOW_BYTES)
    if b'"' not in window:
        return window_start
    escaped = re.escape(delimiter.encode())
    whole_cells = re.compile(
        rb'(?:(?:%b|[^"%b\r\n]*+)(?:%b|\r?\n))*+' % (_QUOTED_CELL, escaped, escaped)
    )
    line_start = 0
    for _ in range(_TRIED_LINES):
        match = whole_cells.match(window, line_start)
        if match and match.end() > window.find(b'"', line_start):
            return window_start + line_start
        line_start = window.find(b"\n", line_start) + 1
        if not line_start:
            break
    return window_start


def check_quotes_closed(lines: bytes, delimiter: str) -> None:
    """Raise `Unsplittable` unless each cell that starts with a quote also ends in these lines."""
    escaped = re.escape(delimiter.encode()) + (rb"\t" if delimiter == " " else b"")
    whole_cells = rb'(?:(?:%b[%b\n]|(?! *")[^%b\n]*+[%b\n]))*+' % (_QUOTED_CELL, *[escaped] * 3)
    if not re.fullmatch(whole_cells, lines):
        raise Unsplittable


def _find_tail_start(stream: BinaryIO, file_size: int) -> int:
    """Return the offset before which the last split must start, or 0 if none is found."""
    size = _WINDOW_BYTES
    while True:
        start = stream.seek(max(0, file_size - size))
        tail = stream.read(size).rstrip(b"\r\n \t,;|")
        before, *lines = tail.rsplit(b"\n", _LAST_SPLIT_LINES)
        if len(lines) == _LAST_SPLIT_LINES:
            return start + len(before)
        if not start or size > 4 * limits.LINE_BYTES:
            return 0
        size *= 4
