"""The dataset store: the files that `store.objects` names, in a directory or behind an fsspec URL.

A file is written once, under a name that is never used again. Its bytes are followed by a checksum
of each page, so that any stretch can be read and checked alone. All lie below a folder named after
the database, so that two databases can share a store.
"""

from __future__ import annotations

import secrets
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache

import sqlalchemy as sa
import xxhash

from bulkfit.errors import BulkfitError, StoreError
from bulkfit.settings import Settings
from bulkfit.store.blobs.volumes import Volume, Write
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import installation

MARKER = "bulkfit-store"

_PAGE = 32 << 10
_SUM = struct.Struct("<Q")
_SUMS_A_READ = 4096


class DamagedError(StoreError):
    """A stored file is missing, or is not what was written."""

    key: str | None = None  # of the object that was asked for


class OutageError(StoreError):
    """The store does not answer, for now."""


def new_name() -> str:
    token = secrets.token_hex(16)
    return f"objects/{token[:2]}/{token[2:]}"


class Writer:
    def __init__(self, name: str, write: Write) -> None:
        self.size = 0
        self._write, self._seed = write, _seed(name)
        self._sums, self._page = bytearray(), bytearray()

    def write(self, piece: bytes | memoryview) -> None:
        self._write(piece)
        self.size += len(piece)
        rest = memoryview(piece)
        while len(self._page) + len(rest) >= _PAGE:
            page, rest = rest[: _PAGE - len(self._page)], rest[_PAGE - len(self._page) :]
            self._add_sum(self._page + page if self._page else page)
            self._page.clear()
        self._page += rest

    def _add_sum(self, page: bytearray | memoryview) -> None:
        number = len(self._sums) // _SUM.size
        self._sums += _SUM.pack(xxhash.xxh3_64_intdigest(page, self._seed + number))

    def end(self) -> None:
        if self._page:
            self._add_sum(self._page)
        self._write(bytes(self._sums))


def _seed(name: str) -> int:
    """With its page's number, so that a page in the wrong file or place is found out too."""
    return xxhash.xxh32_intdigest(name.encode()) << 31


class DatasetStore:
    def __init__(self, settings: Settings, location: str, volume: Volume) -> None:
        self._settings, self.volume = settings, volume
        self.location = settings.redact(location)
        self._sums = lru_cache(64)(self._read_sums)

    @contextmanager
    def create(self, name: str, size: int = 0) -> Iterator[Writer]:
        """The file is durable once the block ends. The block's own errors pass as they are."""

        def translated(piece: bytes | memoryview) -> None:
            with self.translating("write to"):
                write(piece)

        creating = self.volume.create(name, size)
        with self.translating("write to"):
            write = creating.__enter__()
        try:
            yield (writer := Writer(name, translated))
            writer.end()
        except BaseException as error:
            with suppress(OSError):
                creating.__exit__(type(error), error, error.__traceback__)
            raise
        with self.translating("write to"):
            creating.__exit__(None, None, None)

    def read(self, name: str, file_size: int, start: int, size: int) -> memoryview:
        """A stretch of a file that holds `file_size` bytes before its checksums."""
        first = start // _PAGE
        end = min(file_size, -(-(start + size) // _PAGE) * _PAGE)
        content, seed = memoryview(self._raw(name, first * _PAGE, end - first * _PAGE)), _seed(name)
        for number, at in enumerate(range(0, len(content), _PAGE), start=first):
            group, place = divmod(number, _SUMS_A_READ)
            (expected,) = _SUM.unpack_from(self._sums(name, file_size, group), place * _SUM.size)
            if xxhash.xxh3_64_intdigest(content[at : at + _PAGE], seed + number) != expected:
                self._sums.cache_clear()
                raise self.damaged(name)
        return content[start - first * _PAGE :][:size]

    def _read_sums(self, name: str, file_size: int, group: int) -> bytes:
        first, count = group * _SUMS_A_READ, -(-file_size // _PAGE)
        size = _SUM.size * min(_SUMS_A_READ, count - first)
        return self._raw(name, file_size + _SUM.size * first, size)

    def _raw(self, name: str, start: int, size: int) -> bytes:
        with self.translating("read from"), suppress(FileNotFoundError):
            if len(content := self.volume.read(name, start, size)) == size:
                return content
        raise self.damaged(name)

    def damaged(self, name: str) -> DamagedError:
        return DamagedError(f"{self.location}/{name} is missing or damaged")

    def holds(self, name: str, file_size: int) -> bool:
        with self.translating("read from"), suppress(FileNotFoundError):
            return self.volume.size(name) == file_size + _SUM.size * -(-file_size // _PAGE)
        return False

    def remove(self, name: str, is_folder: bool = False) -> None:
        with self.translating("delete from"), suppress(FileNotFoundError):
            (self.volume.remove_folder if is_folder else self.volume.remove)(name)

    def note(self, name: str) -> str | None:
        """A short text that lies beside the files."""
        with self.translating("read from"), suppress(FileNotFoundError):
            return self.volume.read(name, 0, 4096).decode(errors="replace")
        return None

    def leave_note(self, name: str, text: str) -> None:
        with self.translating("write to"), self.volume.create(name, 0) as write:
            write(text.encode())

    @contextmanager
    def translating(self, action: str) -> Iterator[None]:
        try:
            yield
        except (BulkfitError, MemoryError):
            raise
        except Exception as error:  # fsspec passes on whatever its back ends raise
            is_outage = self.volume.may_pass(error)
            advice = "that it is up" if is_outage else "its free space, its permissions"
            raise (OutageError if is_outage else StoreError)(
                f"cannot {action} the dataset store {self.location} "
                f"({self._settings.redact(error)}): check {advice} and BULKFIT_DATA_URL"
            ) from None


def installation_id(database: Database) -> str:
    with database.read() as connection:
        return str(connection.scalar(sa.select(installation.c.id)))
