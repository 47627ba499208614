"""Find the longest value in the dictionary page of a Parquet column chunk of text or bytes.

pyarrow shows a dictionary only after hashing all of it, which can take longer than reading the
column. So the page is read here. It is a PageHeader in Thrift's compact protocol, followed by the
compressed values, each behind its length as four little-endian bytes.

The result only sizes a batch. pyarrow reads the page again, and reports any damage.
"""

from __future__ import annotations

import io
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

_CODECS = ("snappy", "zstd", "gzip", "lz4_raw", "brotli")
_DICTIONARY_PAGE = 2  # a value of Parquet's enum PageType
_MAX_HEADER_BYTES = 64
_PREFIX_BYTES = 4

# Types of a field in Thrift's compact protocol.
_STOP, _TRUE, _FALSE, _INT32, _STRUCT = 0, 1, 2, 5, 12


class _PageHeader(NamedTuple):
    """The first three fields of Parquet's PageHeader."""

    page_type: int
    unpacked_bytes: int
    packed_bytes: int


def find_longest_value(stream: Any, chunk: Any) -> int:
    """Return the length of the longest value in a chunk's dictionary.

    `chunk` is pyarrow's ColumnChunkMetaData. For a rare header or codec, the result is only an
    upper bound.
    """
    # Some writers give no offset for the dictionary, and put it first among the data pages.
    stream.seek(min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset))
    start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    header = _parse_header(start)
    if header is None or header.page_type != _DICTIONARY_PAGE:
        return int(chunk.total_uncompressed_size)

    packed = start.read(header.packed_bytes)
    packed += stream.read(header.packed_bytes - len(packed))
    page = _decompress(packed, header.unpacked_bytes)
    if page is None:
        return header.unpacked_bytes
    if longest := _find_longest_of_short_texts(page):
        return longest
    return _find_longest_one_by_one(page)


def _decompress(packed: bytes, size: int) -> bytes | None:
    """Return a page's `size` bytes, or None if no codec accepts it.

    The codecs are tried in turn, because `ColumnChunkMetaData.compression` aborts the process if
    a damaged footer names a codec that does not exist.
    """
    first_length = int.from_bytes(packed[:_PREFIX_BYTES], "little")
    if len(packed) == size and first_length < size:  # the page is not compressed
        return packed
    for codec in _CODECS:
        with suppress(OSError, ValueError, NotImplementedError):
            page: bytes = pa.decompress(packed, size, codec, asbytes=True)
            return page
    return None


def _parse_header(stream: io.BytesIO) -> _PageHeader | None:
    """Read past a page's header. Return None if it has more than integers, flags and structs."""
    integers: list[int] = []
    depth = 1
    while depth and (tag := stream.read(1)):
        field_type = tag[0] & 0x0F
        if field_type == _STOP:
            depth -= 1
        elif not tag[0] >> 4:  # the field's id follows in the long form
            return None
        elif field_type == _STRUCT:
            depth += 1
        elif field_type == _INT32:
            integers.append(_read_integer(stream))
        elif field_type not in (_TRUE, _FALSE):
            return None
    if depth or len(integers) < 3 or not all(0 <= value < 2**31 for value in integers[:3]):
        return None
    return _PageHeader(*integers[:3])


def _read_integer(stream: io.BytesIO) -> int:
    """Read a zigzag-encoded integer of variable length."""
    value = shift = 0
    while byte := stream.read(1):
        value |= (byte[0] & 0x7F) << shift
        shift += 7
        if byte[0] < 0x80:
            break
    return (value >> 1) ^ -(value & 1)


def _find_longest_of_short_texts(page: bytes) -> int | None:
    """Return the longest length without a loop, or None unless the values are ordinary keys.

    A length from 1 to 255 is one byte followed by three zeros. If such patterns lead from one to
    the next through the whole page, they are exactly its lengths.
    """
    data = np.frombuffer(page, np.uint8)
    is_zero = data == 0
    is_start = is_zero[:-3] < is_zero[1:-2]
    is_start &= is_zero[2:-1]
    is_start &= is_zero[3:]
    starts = np.flatnonzero(is_start)
    if not len(starts) or starts[0] != 0:
        return None
    lengths = data[starts]
    ends = starts + _PREFIX_BYTES + lengths
    is_chain = ends[-1] == len(data) and (ends[:-1] == starts[1:]).all()
    return int(lengths.max()) if is_chain else None


def _find_longest_one_by_one(page: bytes) -> int:
    """Return the longest length by stepping from each value to the next."""
    longest = position = 0
    while position + _PREFIX_BYTES <= len(page):
        length = int.from_bytes(page[position : position + _PREFIX_BYTES], "little")
        longest = max(longest, length)
        position += _PREFIX_BYTES + length
    return min(longest, len(page))
