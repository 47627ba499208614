"""Write, read and remove the files of the dataset store.

A file is written once, under a name that is never used again, in the format of `checksums`. All lie
below a folder named after the database, so that several databases can share a store.

That folder holds a marker file. Where the marker is missing, the store itself is away, as when a
mount has dropped. Then nothing is written, and no file is taken to be lost.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import TypeVar

from bulkfit.errors import BulkfitError, StoreError
from bulkfit.settings import Settings
from bulkfit.store.blobs import checksums
from bulkfit.store.blobs.checksums import CHECKSUM, PAGE_BYTES, ChecksumWriter
from bulkfit.store.blobs.volumes import Volume

T = TypeVar("T")

MARKER = "bulkfit-store"
# Workers of the first release remove every folder here that is not a job's, unless its name starts
# like the marker's. The second release wrote to `objects`, where its files still lie.
FILES_FOLDER = f"{MARKER}-files"

_CHECKSUMS_PER_READ = 4096
_CHECKSUM_READS_CACHED = 64
_MAX_TEXT_BYTES = 4096


class DamagedError(StoreError):
    """A stored file is missing, or is not what was written."""

    key: str | None = None  # the key of the object that was asked for, if known


class OutageError(StoreError):
    """The store does not answer, or is not mounted, for now."""


def new_file_name() -> str:
    """Return a name that no file has ever had."""
    token = secrets.token_hex(16)
    return f"{FILES_FOLDER}/{token[:2]}/{token[2:]}"


class DatasetStore:
    """One database's folder in the dataset store. Every method may raise StoreError."""

    def __init__(self, settings: Settings, location: str, volume: Volume) -> None:
        self._settings, self.volume = settings, volume
        self.location = settings.redact(location)
        self._cached_checksums = lru_cache(_CHECKSUM_READS_CACHED)(self._read_checksums)

    def initialise(self) -> None:
        """Create the folder and its marker. This is done once for each database."""
        with self._translate_errors("write to"):
            self.volume.create_root()
            with self.volume.create(MARKER, 0) as write:
                write(b"This folder belongs to a bulkfit database.\n")

    def check_present(self) -> None:
        """Raise OutageError unless the marker is there."""
        with self._translate_errors("read from"), suppress(FileNotFoundError):
            self.volume.size(MARKER)
            return
        raise OutageError(
            f"the database keeps its files in another dataset store, or in one that is not "
            f"mounted, for {self.location}/{MARKER} does not exist: mount it, or set "
            "BULKFIT_DATA_URL to the store that every submitter and worker shares (or, if that "
            "store is lost for good, create this file)"
        )

    @contextmanager
    def create(self, name: str, expected_size: int = 0) -> Iterator[ChecksumWriter]:
        """Yield a writer for a new file, which is durable once the block ends.

        An error that the block itself raises passes unchanged, and is not blamed on the store.
        """

        def write(piece: bytes | memoryview) -> None:
            with self._translate_write_errors():
                write_to_volume(piece)

        self.check_present()
        creation = self.volume.create(name, expected_size)
        with self._translate_write_errors():
            write_to_volume = creation.__enter__()
        try:
            writer = ChecksumWriter(name, write)
            yield writer
            writer.finish()
        except BaseException as error:
            with suppress(OSError):
                creation.__exit__(type(error), error, error.__traceback__)
            raise
        with self._translate_write_errors():
            creation.__exit__(None, None, None)

    def read(self, name: str, file_size: int, start: int, size: int) -> memoryview:
        """Return a checked range of a file that holds `file_size` bytes before its checksums."""
        first_page = start // PAGE_BYTES
        offset = first_page * PAGE_BYTES
        end = min(file_size, checksums.count_pages(start + size) * PAGE_BYTES)
        content = memoryview(self._read_exactly(name, offset, end - offset))
        for number, page_start in enumerate(range(0, len(content), PAGE_BYTES), start=first_page):
            block, index = divmod(number, _CHECKSUMS_PER_READ)
            stored = self._cached_checksums(name, file_size, block)
            (expected,) = CHECKSUM.unpack_from(stored, index * CHECKSUM.size)
            if (
                checksums.checksum_page(content[page_start : page_start + PAGE_BYTES], name, number)
                != expected
            ):
                self._cached_checksums.cache_clear()
                raise self.damaged_error(name)
        return content[start - offset :][:size]

    def has_file(self, name: str, file_size: int) -> bool:
        """Tell whether a file exists, and is as long as `file_size` bytes and their checksums."""
        checksums_size = CHECKSUM.size * checksums.count_pages(file_size)
        return self.size_on_volume(name) == file_size + checksums_size

    def size_on_volume(self, name: str) -> int | None:
        """Return the whole size of a file, or None if there is no such file."""
        return self._unless_missing("read from", partial(self.volume.size, name))

    def read_unchecked(self, name: str, start: int, size: int) -> bytes:
        """Return a range of any file's bytes. It is cut short if the file ends or is missing."""
        read = partial(self.volume.read, name, start, size)
        return self._unless_missing("read from", read) or b""

    def folder_size(self, name: str) -> int:
        """Add up the sizes of the files in a folder, which may be missing."""
        return self._unless_missing("list", partial(self.volume.folder_size, name)) or 0

    def remove(self, name: str, is_folder: bool = False) -> None:
        """Remove a file or a folder, if it is there."""
        remove = self.volume.remove_folder if is_folder else self.volume.remove
        self._unless_missing("delete from", partial(remove, name))

    def read_text(self, name: str) -> str:
        """Return the content of a short text file, which is empty if the file is missing."""
        return self.read_unchecked(name, 0, _MAX_TEXT_BYTES).decode(errors="replace")

    def write_text(self, name: str, text: str) -> None:
        """Write a short text file, which has no checksums and may replace another."""
        self.check_present()
        with self._translate_write_errors(), self.volume.create(name, 0) as write:
            write(text.encode())

    def damaged_error(self, name: str) -> DamagedError:
        """Build the error for a file that cannot be used."""
        return DamagedError(f"{self.location}/{name} is missing or damaged")

    def _read_checksums(self, name: str, file_size: int, block: int) -> bytes:
        """Read one block of a file's checksums."""
        first = block * _CHECKSUMS_PER_READ
        count = min(_CHECKSUMS_PER_READ, checksums.count_pages(file_size) - first)
        return self._read_exactly(name, file_size + CHECKSUM.size * first, CHECKSUM.size * count)

    def _read_exactly(self, name: str, start: int, size: int) -> bytes:
        """Read a range of a file, or raise DamagedError if not all of it is there."""
        content = self.read_unchecked(name, start, size)
        if len(content) != size:
            raise self.damaged_error(name)
        return content

    def _unless_missing(self, action: str, operation: Callable[[], T]) -> T | None:
        """Run an operation on a file. Return None if the store is there and the file is not."""
        with self._translate_errors(action), suppress(FileNotFoundError):
            return operation()
        self.check_present()
        # The store may have been away a moment ago, so look once more.
        with self._translate_errors(action), suppress(FileNotFoundError):
            return operation()
        self.check_present()
        return None

    @contextmanager
    def _translate_write_errors(self) -> Iterator[None]:
        """Translate errors as `_translate_errors` does, and notice a store that has gone away."""
        with self._translate_errors("write to"):
            try:
                yield
            except FileNotFoundError:
                self.check_present()
                raise

    @contextmanager
    def _translate_errors(self, action: str) -> Iterator[None]:
        """Turn any error of the volume into a StoreError that says what to do."""
        try:
            yield
        except (BulkfitError, MemoryError):
            raise
        except Exception as error:  # fsspec passes on whatever its back ends raise
            is_outage = self.volume.is_outage(error)
            advice = "that it is up" if is_outage else "its free space, its permissions"
            raise (OutageError if is_outage else StoreError)(
                f"cannot {action} the dataset store {self.location} "
                f"({self._settings.redact(error)}): check {advice} and BULKFIT_DATA_URL"
            ) from None
