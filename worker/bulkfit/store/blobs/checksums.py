"""The format of a file in the dataset store: its bytes, and then a checksum for each page.

So any range of a file can be read and checked by itself. A checksum is seeded with the file's name
and the page's number, which also detects a sound page in the wrong file or place.
"""

from __future__ import annotations

import struct

import xxhash

from bulkfit.store.blobs.volumes import Write

PAGE_BYTES = 32 << 10
CHECKSUM = struct.Struct("<Q")


def count_pages(size: int) -> int:
    """Return how many pages it takes to hold this many bytes."""
    return (size + PAGE_BYTES - 1) // PAGE_BYTES


def checksum_page(page: bytes | bytearray | memoryview, name: str, number: int) -> int:
    """Return the checksum of the page with this number, in the file with this name."""
    return xxhash.xxh3_64_intdigest(page, (xxhash.xxh32_intdigest(name.encode()) << 31) + number)


class ChecksumWriter:
    """Passes the bytes of a file on, and appends their checksums at the end."""

    def __init__(self, name: str, write: Write) -> None:
        self.size = 0  # without the checksums
        self._name, self._write = name, write
        self._checksums = bytearray()
        self._partial_page = bytearray()

    def write(self, piece: bytes | memoryview) -> None:
        """Append bytes to the file."""
        self._write(piece)
        self.size += len(piece)
        rest, partial = memoryview(piece), self._partial_page
        while len(rest) >= (missing := PAGE_BYTES - len(partial)):
            self._add_checksum(partial + rest[:missing] if partial else rest[:missing])
            partial.clear()
            rest = rest[missing:]
        partial += rest

    def finish(self) -> None:
        """Append the checksums."""
        if self._partial_page:
            self._add_checksum(self._partial_page)
        self._write(bytes(self._checksums))

    def _add_checksum(self, page: bytearray | memoryview) -> None:
        """Remember the checksum of the next page."""
        number = len(self._checksums) // CHECKSUM.size
        self._checksums += CHECKSUM.pack(checksum_page(page, self._name, number))
