"""Where a text file can be cut into splits without reading all of it.

A cut falls at the start of a line, but whether that lies inside a quoted cell only the whole file
can tell. So the cut is a guess from the bytes that follow it, and the split before it checks that
it ends with no cell open. The first split starts right, and by induction they all do.
"""

from __future__ import annotations

import io
import re
from itertools import pairwise
from typing import BinaryIO

from bulkfit.ingest import limits
from bulkfit.ingest.structure import footer, unpacking
from bulkfit.ingest.table import File, Split, Unsplittable

_WINDOW = 64 << 10
_TRIED = 100  # line starts
_QUOTED = rb' *"(?:[^"]++|"")*+" *'


def splits(file: File, size: int, data_line: int, encoding: str) -> list[Split]:
    """Even stretches of bytes. The header lies in the first, and any footer in the last."""
    if encoding.startswith(("utf-16", "utf-32")):
        return []
    with file.open() as stream:
        if unpacking.is_packed(stream):
            return []
        for _ in range(data_line):
            if not stream.readline(limits.LINE_BYTES).endswith(b"\n"):
                return []
        first, end = stream.tell(), stream.seek(0, io.SEEK_END)
        last = _before_tail(stream, end)
    count = -(-end // size)
    cuts = (end * index // count for index in range(1, count))
    return [Split(*pair) for pair in pairwise([0, *(c for c in cuts if first <= c < last), end])]


def _before_tail(stream: BinaryIO, end: int) -> int:
    """A place that leaves the last split all the lines in which a footer is looked for."""
    size = _WINDOW
    while True:
        start = stream.seek(max(0, end - size))
        tail = stream.read(size).rstrip(b"\r\n \t,;|")
        rest = tail.rsplit(b"\n", footer.TAIL_ROWS + 2 * _TRIED)
        if len(rest) > footer.TAIL_ROWS + 2 * _TRIED:
            return start + len(rest[0])
        if not start or size > 4 * limits.LINE_BYTES:
            return 0
        size *= 4


def line_start(stream: BinaryIO, place: int, delimiter: str) -> int:
    """The first line start after `place` from which the quotes make sense, or else the first."""
    stream.seek(place)
    if not stream.readline(limits.LINE_BYTES).endswith(b"\n"):
        raise Unsplittable
    first, window = stream.tell(), stream.read(_WINDOW)
    if b'"' in window:
        mark = re.escape(delimiter.encode())
        rows = re.compile(rb'(?:(?:%b|[^"%b\r\n]*+)(?:%b|\r?\n))*+' % (_QUOTED, mark, mark))
        start = 0
        for _ in range(_TRIED):
            sound = rows.match(window, start)
            if sound and sound.end() > window.find(b'"', start):
                return first + start
            if not (start := window.find(b"\n", start) + 1):
                break
    return first


def check_closed(lines: bytes, delimiter: str) -> None:
    """Every cell that starts with a quote must end with one, within these lines."""
    mark = re.escape(delimiter.encode()) + (rb"\t" if delimiter == " " else b"")
    cells = rb'(?:(?:%b[%b\n]|(?! *")[^%b\n]*+[%b\n]))*+' % (_QUOTED, mark, mark, mark)
    if not re.fullmatch(cells, lines):
        raise Unsplittable
