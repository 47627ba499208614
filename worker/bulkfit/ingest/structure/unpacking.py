"""The bytes of a file, decompressed if they need it."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from importlib import import_module
from typing import IO, BinaryIO

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.table import File

FIRST_PIECE = 128 << 10
PIECE = 8 << 20

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_MODULES = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": _ZSTD, b"\xfd7zXZ\0": "lzma"}


def is_packed(stream: IO[bytes]) -> bool:
    return _unpacker(stream) is not None


def _unpacker(stream: IO[bytes]) -> str | None:
    magic = stream.read(6)
    stream.seek(0)
    return next((name for mark, name in _MODULES.items() if magic.startswith(mark)), None)


def pieces(file: File) -> Iterator[bytes]:
    """A short piece, which is enough to judge the file by, then long ones."""
    with file.open() as packed:
        if (module := _unpacker(packed)) is None:
            yield from _read(packed)
            return
        unpacked = 0
        try:
            for piece in _read(import_module(module).open(packed)):
                unpacked += len(piece)
                check_size(unpacked, packed.tell())
                yield piece
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each decompressor has its own
            raise InputError(
                f"the compressed data is truncated or damaged ({error}): fetch or pack it again"
            ) from None


def check_size(unpacked: int, packed: int) -> None:
    if unpacked > max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * packed):
        raise InputError(
            f"it unpacks to more than the limit of {limits.UNPACKED_RATIO} times its size: "
            "if that is right, unpack it and submit the result"
        )


def _read(stream: BinaryIO) -> Iterator[bytes]:
    size = FIRST_PIECE
    while piece := stream.read(size):
        yield piece
        size = PIECE
