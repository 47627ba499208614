"""Put users' files into the dataset store, each once, by the SHA-256 of its content."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from bulkfit.store.blobs.dataset_store import DatasetStore, new_name
from bulkfit.store.db import objects
from bulkfit.store.db.database import Database
from bulkfit.store.db.objects import StoredObject

# Files smaller than this share one of the store's, since each costs a sync or a request.
SMALL = 256 << 10
_SHARED = 16 << 20

Pieces = Callable[[], Iterable[bytes]]


@dataclass(frozen=True)
class Uploader:
    """`guarded` opens a transaction in which the `writer` is known to be alive, or raises."""

    database: Database
    datasets: DatasetStore
    guarded: Callable[[], AbstractContextManager[sa.Connection]]
    writer: dict[str, Any]  # job_id, and any task_id and attempt

    def keep(self, files: Iterable[tuple[int, Pieces]]) -> Iterator[tuple[str, int]]:
        """Given the likely size of each file and a way to read it, yield its key and size."""
        small: list[bytes] = []
        total = 0
        for size, pieces in files:
            if small and (size >= SMALL or total > _SHARED):
                yield from self._keep_small(small)
                small, total = [], 0
            if size >= SMALL:
                yield self._keep_large(size, pieces)
            else:
                small.append(b"".join(pieces()))
                total += size
        if small:
            yield from self._keep_small(small)

    def _keep_small(self, contents: Sequence[bytes]) -> Iterator[tuple[str, int]]:
        keys = [hashlib.sha256(content).hexdigest() for content in contents]
        sound, unsound = self._pin(keys)
        if new := {key: it for key, it in zip(keys, contents, strict=True) if key not in sound}:
            name, draft = self._draft()
            with self.datasets.create(name) as writer:
                writer.write(b"".join(new.values()))
            entries, start = [], 0
            for key, content in new.items():
                entries.append(self._entry(key, name, writer.size, start, len(content)))
                start += len(content)
            with self.guarded() as connection:
                objects.register(connection, entries, draft, unsound)
        return zip(keys, map(len, contents), strict=True)

    def _keep_large(self, size: int, pieces: Pieces) -> tuple[str, int]:
        """Only a file that is likely to be there already is worth reading twice."""
        if objects.any_of_size(self.database, size):
            key = _digest(pieces(), lambda _: None)
            if key in (sound := self._pin([key])[0]):
                return key, sound[key].size
        name, draft = self._draft()
        with self.datasets.create(name, size) as writer:
            key = _digest(pieces(), writer.write)
        _, unsound = self._pin([key])
        with self.guarded() as connection:
            entry = self._entry(key, name, writer.size, 0, writer.size)
            objects.register(connection, [entry], draft, unsound)
        return key, writer.size

    def _entry(self, key: str, name: str, file_size: int, start: int, size: int) -> StoredObject:
        return StoredObject(key, name, file_size, start, size, None, self.writer["job_id"])

    def _pin(self, keys: Sequence[str]) -> tuple[dict[str, StoredObject], dict[str, StoredObject]]:
        """The objects that are there, and those that only the database believes to be."""
        with self.guarded() as connection:
            found = objects.pin(connection, self.writer["job_id"], keys)
        files = {(it.file, it.file_size) for it in found.values()}
        held = {name for name, size in files if name and self.datasets.holds(name, size)}
        sound = {key: it for key, it in found.items() if it.file in held and not it.damaged}
        return sound, {key: it for key, it in found.items() if key not in sound}

    def _draft(self) -> tuple[str, int]:
        name = new_name()
        with self.guarded() as connection:
            return name, objects.draft(connection, name, **self.writer)


def _digest(pieces: Iterable[bytes], write: Callable[[bytes], None]) -> str:
    """Hash each piece on another core, while it is written and the next is read."""
    digest = hashlib.sha256()
    with ThreadPoolExecutor(1, "hash") as thread:
        hashing = None
        for piece in pieces:
            if hashing:
                hashing.result()
            hashing = thread.submit(digest.update, piece)
            write(piece)
    return digest.hexdigest()
