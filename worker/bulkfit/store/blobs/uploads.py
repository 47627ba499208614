"""Copy input files into the dataset store, each once, keyed by the SHA-256 of its content."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from bulkfit.store.blobs.dataset_store import DatasetStore, new_file_name
from bulkfit.store.db import objects
from bulkfit.store.db.database import Database
from bulkfit.store.db.objects import FileWriterId, StoredObject

# Smaller inputs share one file of the store, since each file costs a sync or a request.
SMALL_BYTES = 256 << 10
_SHARED_FILE_BYTES = 16 << 20


class Upload(NamedTuple):
    """A file to be stored."""

    expected_size: int
    read_pieces: Callable[[], Iterable[bytes]]  # may be called twice


class StoredContent(NamedTuple):
    """Where the content of a file is now."""

    key: str
    size: int


@dataclass(frozen=True)
class Uploader:
    """Stores files on behalf of one submit, or of one attempt at a task."""

    database: Database
    store: DatasetStore
    writer_id: FileWriterId
    # Begins a transaction during which that writer is known to be alive, or raises.
    begin: Callable[[], AbstractContextManager[sa.Connection]]

    def upload(self, files: Iterable[Upload]) -> Iterator[StoredContent]:
        """Store the files that the store lacks, and yield the key of each file, in order."""
        small: list[bytes] = []
        small_bytes = 0
        for file in files:
            is_small = file.expected_size < SMALL_BYTES
            if small and (not is_small or small_bytes > _SHARED_FILE_BYTES):
                yield from self._upload_small(small)
                small, small_bytes = [], 0
            if is_small:
                small.append(b"".join(file.read_pieces()))
                small_bytes += file.expected_size
            else:
                yield self._upload_large(file)
        if small:
            yield from self._upload_small(small)

    def announce_file(self) -> tuple[str, int]:
        """Return the name of a new file, and the id that `objects.register` needs for it."""
        name = new_file_name()
        with self.begin() as connection:
            return name, objects.announce_file(connection, name, self.writer_id)

    def _upload_small(self, contents: Sequence[bytes]) -> Iterator[StoredContent]:
        """Store several small files end to end, in one file of the store."""
        keys = [hashlib.sha256(content).hexdigest() for content in contents]
        sound, damaged = self._pin(keys)
        new = {
            key: content for key, content in zip(keys, contents, strict=True) if key not in sound
        }
        if new:
            name, announcement = self.announce_file()
            with self.store.create(name) as writer:
                writer.write(b"".join(new.values()))
            rows, start = [], 0
            for key, content in new.items():
                rows.append(self._describe(key, name, writer.size, start, len(content)))
                start += len(content)
            with self.begin() as connection:
                objects.register(connection, rows, announcement, damaged)
        return map(StoredContent, keys, map(len, contents))

    def _upload_large(self, file: Upload) -> StoredContent:
        """Store one large file, hashing it on the way."""
        # Hashing it first costs a second read, which pays only if it may be there already.
        if objects.has_any_of_size(self.database, file.expected_size):
            key = _hash_and_write(file.read_pieces(), lambda _: None)
            sound, _ = self._pin([key])
            if key in sound:
                return StoredContent(key, sound[key].size)
        name, announcement = self.announce_file()
        with self.store.create(name, file.expected_size) as writer:
            key = _hash_and_write(file.read_pieces(), writer.write)
        _, damaged = self._pin([key])
        with self.begin() as connection:
            row = self._describe(key, name, writer.size, 0, writer.size)
            objects.register(connection, [row], announcement, damaged)
        return StoredContent(key, writer.size)

    def _describe(self, key: str, file: str, file_size: int, start: int, size: int) -> StoredObject:
        """Build the row of a new object."""
        return StoredObject(key, file, file_size, start, size, None, self.writer_id.job_id)

    def _pin(self, keys: Sequence[str]) -> tuple[dict[str, StoredObject], dict[str, StoredObject]]:
        """Pin keys for the job. Return the objects that are sound, and those that are damaged."""
        with self.begin() as connection:
            known = objects.pin(connection, self.writer_id.job_id, keys)
        files = {(stored.file, stored.file_size) for stored in known.values()}
        present = {name for name, size in files if name and self.store.has_file(name, size)}
        sound, damaged = {}, {}
        for key, stored in known.items():
            if stored.file in present and not stored.damaged:
                sound[key] = stored
            else:
                damaged[key] = stored
        return sound, damaged


def _hash_and_write(pieces: Iterable[bytes], write: Callable[[bytes], None]) -> str:
    """Write pieces and return their SHA-256. Another thread hashes while this one writes."""
    digest = hashlib.sha256()
    with ThreadPoolExecutor(1, "hash") as thread:
        hashing = None
        for piece in pieces:
            if hashing:
                hashing.result()
            hashing = thread.submit(digest.update, piece)
            write(piece)
    return digest.hexdigest()
