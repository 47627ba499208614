"""Any text file as blocks of whole lines: UTF-8, each line ended by a line feed."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.structure import unpacking
from bulkfit.ingest.table import File, Guesses, Unsplittable
from bulkfit.spec import ReadOptions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "euc_jis_2004", "gb18030", "cp950", "cp949"),
]
# A unit's sign, or a Western letter or two within an ASCII word.
_WESTERN = re.compile(
    r"(?<![^\0-\x7f])(?:[°µ²±€–—‘’“”·\xa0]|(?<=[A-Za-z])[à-ïñ-öø-üß]{1,2}|[À-ÖØ-Üà-ü](?=[a-z]{2}))"
    r"(?![^\0-\x7f])"
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


class UnendedBlock(bytes):
    """The last block of a file whose last line had no end of its own."""


def blocks(
    file: File, read_options: ReadOptions, guesses: Guesses, padded: int = 0
) -> Iterator[bytes]:
    """The first `padded` lines may hold NULs, with which loggers fill a title to its length."""
    pieces = unpacking.pieces(file)
    first = next(pieces, b"")
    encoding = read_options.encoding
    for mark, marked in _MARKS.items():
        if first.startswith(mark):
            first, encoding = first[len(mark) :], marked
            break
    encoding = encoding or _unmarked_utf16(first[:4096])
    if not read_options.encoding:
        guesses.setdefault("encoding", encoding or "utf-8")

    stream: Iterator[bytes] = chain([first], pieces)
    if encoding and encoding.startswith(("utf-16", "utf-32")):
        stream, encoding = _transcode(stream, encoding), "utf-8"
    elif (
        len(_CONTROL.findall(re.sub(rb"\0{2,}|\0(?=[\r\n])", b"", first[:4096])))
        > len(first[:4096]) // 50
    ):
        raise InputError(
            "it is binary, and not Parquet, Arrow or a workbook: "
            "save the table as CSV or one of those"
        )

    def line_at(index: int, block: bytes, place: int) -> int:
        """Lines are counted only for a refusal, by reading the blocks before this one again."""
        before = islice(blocks(file, read_options, {}, padded), index)
        return sum(earlier.count(b"\n") for earlier in before) + block.count(b"\n", 0, place) + 1

    unseen = padded
    for index, block in enumerate(_whole_lines(stream)):
        if unseen > 0:
            if b"\0" in block:
                *lines, rest = block.split(b"\n", unseen)
                block = type(block)(b"\n".join([*(it.replace(b"\0", b"") for it in lines), rest]))
            unseen -= block.count(b"\n")
        if (place := block.find(b"\0")) >= 0:
            raise InputError(
                f"line {line_at(index, block, place)} holds a NUL byte, so the file is damaged or "
                "binary: remove the byte, or save the table again as CSV"
            )
        if not block.isascii():
            if encoding is None:
                encoding = guesses["encoding"] = _guess_encoding(block, read_options)
            try:
                block = type(block)(block.decode(encoding).encode())
            except UnicodeDecodeError as error:
                line = line_at(index, block, error.start)
                raise InputError(
                    f"line {line} is not {encoding} text: name the file's code page with "
                    "--encoding, or save it as UTF-8"
                ) from None
        yield block


def between(blocks: Iterator[bytes], first: int, last: int | None) -> Iterator[bytes]:
    """The lines from `first` to `last`, or to the end."""
    skip, left = first - 1, None if last is None else last - first + 1
    for block in blocks:
        if skip:
            start, skip = _after_lines(block, skip)
            block = type(block)(block[start:])
        if left is not None:
            end, left = _after_lines(block, left)
            block = block if end == len(block) else block[:end]
        if block:
            yield block
        if left == 0:
            return


def count_of(block: bytes | memoryview, mark: bytes) -> int:
    """Of one byte. Several times as fast as bytes.count."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(mark)))


def _after_lines(block: bytes, count: int) -> tuple[int, int]:
    """Where so many lines end, and how many of them lie beyond this block."""
    if count > 100:
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))[:count]
        return int(ends.max(initial=-1)) + 1, count - len(ends)
    place = 0
    while count and place < len(block):
        place, count = block.index(b"\n", place) + 1, count - 1
    return place, count


def stretch(stream: BinaryIO, start: int, end: int, encoding: str) -> Iterator[bytes]:
    """The blocks of a split, in the encoding that the top of its file showed."""
    stream.seek(0)
    if stream.read(3) == codecs.BOM_UTF8:
        start, encoding = max(start, 3), "utf-8"
    stream.seek(start)
    sizes = (min(unpacking.PIECE, end - at) for at in range(start, end, unpacking.PIECE))
    for block in _whole_lines(map(stream.read, sizes)):
        if b"\0" in block:
            raise Unsplittable
        try:
            yield block if block.isascii() else type(block)(block.decode(encoding).encode())
        except UnicodeDecodeError:
            raise Unsplittable from None


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and delimiters leave every other byte of UTF-16 zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _transcode(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    try:
        yield from (text.encode() for text in codecs.iterdecode(pieces, encoding))
    except UnicodeError:
        raise InputError(
            f"it is truncated, or not {encoding} text: save it again, or name its --encoding"
        ) from None


def _whole_lines(pieces: Iterator[bytes]) -> Iterator[bytes]:
    rest, after_return = b"", False
    for piece in pieces:
        if after_return:
            piece = piece.removeprefix(b"\n")
        after_return = piece.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = piece.rfind(b"\n") + 1
        if len(rest) + (piece.find(b"\n") if end else len(piece)) > limits.LINE_BYTES:
            raise InputError(
                f"a line is longer than the limit of {limits.LINE_BYTES >> 20} MiB: "
                "check that this is a table, with one row a line"
            )
        if end:
            yield rest + memoryview(piece)[:end]
            rest = b""
        rest += piece[end:]
    if rest := rest.rstrip(b"\x1a"):  # DOS ends a file with Ctrl-Z
        yield UnendedBlock(rest + b"\n")


def _guess_encoding(block: bytes, read_options: ReadOptions) -> str:
    lines = [line for line in block.splitlines() if not line.isascii()][:2000]
    sample = b"\n".join(lines)
    valid = [line for line in lines if _decoded(line, "utf-8")]
    # Other code pages seldom look like UTF-8. So the rest is a fault, to report with its line.
    if 2 * len(valid) > len(lines) or (valid[:1] == lines[:1] and b"\xc3" in lines[0]):
        return "utf-8"
    readable = {page: text for page in _CODE_PAGES if (text := _decoded(sample, page))}
    asked = [
        name
        for name in (read_options.x, *read_options.y, *read_options.by)
        if name and not name.isascii()
    ]
    matching = {page: text for page, text in readable.items() if all(n in text for n in asked)}
    readable = matching or readable
    if "cp1252" in readable and _WESTERN.sub("", readable["cp1252"]).isascii():
        return "cp1252"
    if len(readable) < 2:
        return next(iter(readable), "utf-8")

    import chardet

    words = b" ".join(dict.fromkeys(re.findall(rb"[^\s,;\"0-9.]+", sample)))
    found = chardet.detect(
        words, include_encodings=readable, no_match_encoding=next(iter(readable))
    )
    name = codecs.lookup(found["encoding"] or "utf-8").name
    # chardet names a family; the Windows page is its superset.
    name = {"big5": "cp950", "big5hkscs": "cp950"}.get(name, name)
    return name if name in readable else next(iter(readable))


def _decoded(sample: bytes, encoding: str) -> str | None:
    try:
        return sample.decode(encoding)
    except UnicodeDecodeError:
        return None
