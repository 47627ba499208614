"""Read a text file as blocks of whole lines.

Whatever the file's compression, encoding and line ends, each block is UTF-8 and each of its lines
ends with a line feed.
"""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.structure import encoding_detection, unpacking
from bulkfit.ingest.table import File, Guesses, Unsplittable
from bulkfit.spec import ReadOptions

_MAX_LINES_BY_LOOP = 100  # beyond this many lines, numpy finds the line ends faster than a loop


class UnterminatedBlock(bytes):
    """The last block of a file whose last line had no line end, and so may be truncated.

    Code that changes a block keeps this mark by calling ``type(block)(...)``.
    """


def read_text_blocks(
    file: File, options: ReadOptions, guesses: Guesses, padded_lines: int = 0
) -> Iterator[bytes]:
    """Yield a file's blocks, and record the guess of --encoding in `guesses`.

    Loggers pad their titles with NUL bytes, so NULs are dropped from the first `padded_lines`
    lines. A NUL anywhere else refuses the file. A code page is guessed from the first block that is
    not ASCII, so the recorded guess may change as the blocks are read.
    """

    def find_line(block_index: int, block: bytes, offset: int) -> int:
        """Return a byte's line number. Only a refusal needs it, so the file is read again."""
        earlier = islice(read_text_blocks(file, options, {}, padded_lines), block_index)
        return sum(lines.count(b"\n") for lines in earlier) + block.count(b"\n", 0, offset) + 1

    pieces, encoding = _open_text(file, options, guesses)
    for index, block in enumerate(_strip_padding(_join_lines(pieces), padded_lines)):
        if (offset := block.find(b"\0")) >= 0:
            raise InputError(
                f"line {find_line(index, block, offset)} holds a NUL byte, so the file is damaged "
                "or binary: remove the byte, or save the table again as CSV"
            )
        if not block.isascii():
            if encoding is None:
                encoding = guesses["encoding"] = encoding_detection.guess_encoding(block, options)
            try:
                block = type(block)(block.decode(encoding).encode())
            except UnicodeDecodeError as error:
                raise InputError(
                    f"line {find_line(index, block, error.start)} is not {encoding} text: name "
                    "the file's code page with --encoding, or save it as UTF-8"
                ) from None
        yield block


def read_byte_range(stream: BinaryIO, start: int, end: int, encoding: str) -> Iterator[bytes]:
    """Yield the blocks of a split, given the encoding that the start of the file showed.

    Raise `Unsplittable` at a NUL or an undecodable byte. Only reading the whole file can guess
    another encoding, or name the line in a refusal.
    """
    stream.seek(0)
    if stream.read(len(codecs.BOM_UTF8)) == codecs.BOM_UTF8:
        start, encoding = max(start, len(codecs.BOM_UTF8)), "utf-8"
    stream.seek(start)
    sizes = (min(unpacking.PIECE, end - offset) for offset in range(start, end, unpacking.PIECE))
    for block in _join_lines(map(stream.read, sizes)):
        if b"\0" in block:
            raise Unsplittable
        try:
            yield block if block.isascii() else type(block)(block.decode(encoding).encode())
        except UnicodeDecodeError:
            raise Unsplittable from None


def slice_lines(text_blocks: Iterator[bytes], first: int, last: int | None) -> Iterator[bytes]:
    """Yield the lines from `first` to `last`, counted from 1. A `last` of None is the end."""
    to_skip = first - 1
    to_yield = None if last is None else last - first + 1
    for block in text_blocks:
        if to_skip:
            start, to_skip = _skip_lines(block, to_skip)
            block = type(block)(block[start:])
        if to_yield is not None:
            end, to_yield = _skip_lines(block, to_yield)
            block = block if end == len(block) else block[:end]
        if block:
            yield block
        if to_yield == 0:
            return


def count_byte(block: bytes | memoryview, byte: bytes) -> int:
    """Count how often a single byte occurs. This is several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(byte)))


def _open_text(
    file: File, options: ReadOptions, guesses: Guesses
) -> tuple[Iterator[bytes], str | None]:
    """Return a file's bytes in pieces, and their encoding if it is known from the start.

    UTF-16 and UTF-32 are converted to UTF-8 here, so that a line feed is one byte in every piece.
    A byte-order mark overrides --encoding.
    """
    later_pieces = unpacking.read_pieces(file)
    start, marked_encoding = encoding_detection.strip_byte_order_mark(next(later_pieces, b""))
    encoding = (
        marked_encoding or options.encoding or encoding_detection.detect_unmarked_utf16(start)
    )
    if not options.encoding:
        guesses.setdefault("encoding", encoding or "utf-8")
    pieces = chain([start], later_pieces)
    if encoding and encoding_detection.is_wide_encoding(encoding):
        return _convert_to_utf8(pieces, encoding), "utf-8"
    if encoding_detection.is_binary(start):
        raise InputError(
            "it is binary, and not Parquet, Arrow or a workbook: "
            "save the table as CSV or one of those"
        )
    return pieces, encoding


def _convert_to_utf8(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """Yield the pieces in UTF-8. A character may span two pieces."""
    try:
        yield from (text.encode() for text in codecs.iterdecode(pieces, encoding))
    except UnicodeError:
        raise InputError(
            f"it is truncated, or not {encoding} text: save it again, or name its --encoding"
        ) from None


def _join_lines(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Regroup pieces into blocks of whole lines, and turn CR LF and CR into LF."""
    partial_line, ended_with_return = b"", False
    for piece in pieces:
        if ended_with_return:
            piece = piece.removeprefix(b"\n")
        ended_with_return = piece.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = piece.rfind(b"\n") + 1
        if len(partial_line) + (piece.find(b"\n") if end else len(piece)) > limits.LINE_BYTES:
            raise InputError(
                f"a line is longer than the limit of {limits.LINE_BYTES >> 20} MiB: "
                "check that this is a table, with one row a line"
            )
        if end:
            yield partial_line + memoryview(piece)[:end]
            partial_line = b""
        partial_line += piece[end:]
    if last_line := partial_line.rstrip(b"\x1a"):  # DOS ends a file with Ctrl-Z
        yield UnterminatedBlock(last_line + b"\n")


def _strip_padding(text_blocks: Iterator[bytes], line_count: int) -> Iterator[bytes]:
    """Yield the blocks without the NUL bytes of their first `line_count` lines."""
    for block in text_blocks:
        if line_count > 0:
            if b"\0" in block:
                *lines, rest = block.split(b"\n", line_count)
                stripped = [line.replace(b"\0", b"") for line in lines]
                block = type(block)(b"\n".join([*stripped, rest]))
            line_count -= block.count(b"\n")
        yield block


def _skip_lines(block: bytes, count: int) -> tuple[int, int]:
    """Return the offset after a block's first `count` lines, and how many lines it is short."""
    if count > _MAX_LINES_BY_LOOP:
        line_ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))[:count]
        return int(line_ends.max(initial=-1)) + 1, count - len(line_ends)
    offset = 0
    while count and offset < len(block):
        offset, count = block.index(b"\n", offset) + 1, count - 1
    return offset, count
