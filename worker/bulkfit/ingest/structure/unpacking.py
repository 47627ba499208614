"""Read a file's bytes in pieces, and decompress them if it is packed with gzip, zstd or xz."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from importlib import import_module
from typing import IO, BinaryIO

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.table import File

FIRST_PIECE = 128 << 10  # bytes; usually enough to infer the file's format and structure
PIECE = 8 << 20  # bytes in each later piece

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
# The module that decompresses a file, by the file's first bytes.
_DECOMPRESSORS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": _ZSTD, b"\xfd7zXZ\0": "lzma"}


def is_packed(stream: IO[bytes]) -> bool:
    """Tell whether a stream is compressed. The stream must be at its start, and is left there."""
    return _find_decompressor(stream) is not None


def read_pieces(file: File) -> Iterator[bytes]:
    """Yield a file's decompressed bytes: a short piece first, and then long pieces."""
    with file.open() as stream:
        module_name = _find_decompressor(stream)
        if module_name is None:
            yield from _read_stream(stream)
            return
        unpacked_size = 0
        try:
            for piece in _read_stream(import_module(module_name).open(stream)):
                unpacked_size += len(piece)
                check_unpacked_size(unpacked_size, stream.tell())
                yield piece
        except Exception as error:  # each decompressor raises its own types
            raise_unless_fault_of_file(error)
            raise InputError(
                f"the compressed data is truncated or damaged ({error}): fetch or pack it again"
            ) from None


def check_unpacked_size(unpacked_size: int, packed_size: int) -> None:
    """Refuse a file that grows so much when unpacked that it could exhaust a worker."""
    if unpacked_size > max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * packed_size):
        raise InputError(
            f"it unpacks to more than the limit of {limits.UNPACKED_RATIO} times its size: "
            "if that is right, unpack it and submit the result"
        )


def _find_decompressor(stream: IO[bytes]) -> str | None:
    """Return the name of the module that decompresses a stream, if it needs one, and rewind it."""
    start = stream.read(6)
    stream.seek(0)
    return next((name for magic, name in _DECOMPRESSORS.items() if start.startswith(magic)), None)


def _read_stream(stream: BinaryIO) -> Iterator[bytes]:
    """Yield a short piece of a stream, and then long pieces."""
    size = FIRST_PIECE
    while piece := stream.read(size):
        yield piece
        size = PIECE
