"""The dataset store as the `Shelf` of the steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import sqlalchemy as sa

from bulkfit.errors import StoreError
from bulkfit.ingest import streams
from bulkfit.ingest.table import File
from bulkfit.settings import Settings
from bulkfit.steps.file_groups import SMALL_BYTES
from bulkfit.steps.step import Json, Product, Source, as_file
from bulkfit.store.blobs import uploads
from bulkfit.store.blobs.dataset_store import DamagedError, DatasetStore, Writer, new_name
from bulkfit.store.db import ledger, objects
from bulkfit.store.db.database import Database
from bulkfit.store.db.ledger import Task
from bulkfit.store.db.objects import StoredObject

_GROWTH = 50  # the most that a scan's product is likely to be, over the bytes that it reads
_GAP = 1 << 20  # between small files, up to which one read is cheaper than two


class ReadingShelf:
    """For a finished job, whose objects only need reading."""

    def __init__(self, settings: Settings, database: Database, datasets: DatasetStore) -> None:
        self._settings, self._database, self._datasets = settings, database, datasets
        self._known: dict[str, StoredObject] = {}
        self.fault: StoreError | None = None  # the first, which a parser may have swallowed

    @property
    def scratch(self) -> Path:
        return self._settings.folder("scratch")

    def _found(self, key: str) -> StoredObject:
        if key not in self._known:
            self._known |= objects.find(self._database, [key])
        if key not in self._known:
            raise StoreError("the files of this job are gone: it has been deleted")
        return self._known[key]

    def read(self, key: str, start: int, size: int) -> memoryview:
        stored = self._found(key)
        try:
            return self._stretch(stored, start % max(stored.size, 1), size)
        except DamagedError as error:
            del self._known[key]
            if self._found(key).file != stored.file:  # another task has just rebuilt it
                return self.read(key, start, size)
            error.key = key
            raise

    def _stretch(self, stored: StoredObject, start: int, size: int) -> memoryview:
        if not size or stored.file is None:
            return memoryview(b"")
        return self._datasets.read(stored.file, stored.file_size, stored.start + start, size)

    def files(self, sources: Sequence[Source]) -> Iterator[File]:
        keys = [source["content"] for source in sources]
        self._known |= objects.find(self._database, keys)
        held: dict[str, bytes] = {}
        for index, (source, key) in enumerate(zip(sources, keys, strict=True)):
            if source["size"] >= SMALL_BYTES:
                yield as_file(source, partial(self._open, key))
                continue
            if key not in held:
                held = self._neighbours(keys, index)
            yield as_file(source, held[key])

    def _neighbours(self, keys: Sequence[str], index: int) -> dict[str, bytes]:
        """A small file, and those after it that the same read can fetch."""
        near = [self._found(keys[index])]
        first, end = near[0], near[0].start + near[0].size
        for place in range(index + 1, len(keys)):
            other = self._found(keys[place])
            if other.file == first.file and first.start <= other.start < end + _GAP:
                near.append(other)
                end = max(end, other.start + other.size)
            else:
                break
        try:
            content = self._stretch(first, 0, end - first.start)
        except DamagedError:
            return {first.key: bytes(self.read(first.key, 0, first.size))}
        return {it.key: bytes(content[it.start - first.start :][: it.size]) for it in near}

    def _open(self, key: str) -> BinaryIO:
        def read(start: int, size: int) -> memoryview:
            try:
                self._reached(start + size)
                return self.read(key, start, size)
            except StoreError as error:
                self.fault = self.fault or error
                raise

        return streams.ranged(read, self._found(key).size)

    def _reached(self, place: int) -> None:
        """A parser has come this far in a large file."""

    def recall(self, key: str) -> Json | None:
        return self._found(key).record

    def create(self, key: str) -> AbstractContextManager[Product]:
        raise StoreError("only a task may add to the dataset store")


class TaskShelf(ReadingShelf):
    """For one attempt at a task, which can add nothing once it is not the current one."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        datasets: DatasetStore,
        task: Task,
        on_progress: Callable[[int], None],
    ) -> None:
        super().__init__(settings, database, datasets)
        self._task, self._on_progress = task, on_progress
        self._writer = {"job_id": task.job_id, "task_id": task.id, "attempt": task.attempt}
        self.replacing: dict[str, StoredObject] = {}

    def _guarded(self) -> AbstractContextManager[sa.Connection]:
        return ledger.current(self._database, self._task)

    def _reached(self, place: int) -> None:
        self._on_progress(place)

    def uploader(self) -> uploads.Uploader:
        return uploads.Uploader(self._database, self._datasets, self._guarded, self._writer)

    def recall(self, key: str) -> Json | None:
        if not objects.find(self._database, [key]):
            return None
        with self._guarded() as connection:
            found = objects.pin(connection, self._task.job_id, [key])
        return found[key].record if found else None

    @contextmanager
    def create(self, key: str) -> Iterator[Product]:
        """If another task makes the same product first, the record becomes that one's."""
        with ExitStack() as stack:
            sink = _Sink(lambda: self._begin(stack))
            try:
                yield (product := Product(sink))
            finally:
                if fault := self.fault:
                    self.fault = None
                    raise fault
        name, draft = sink.begun[:2] if sink.begun else (None, None)
        new = StoredObject(
            key, name, product.size, 0, product.size, product.record, self._task.job_id
        )
        if (old := self.replacing.pop(key, None)) and (old.size, old.record) != new[4:6]:
            raise DamagedError(
                "a damaged file of the dataset store comes out otherwise with this release"
            )
        with self._guarded() as connection:
            objects.pin(connection, self._task.job_id, [key])
            found = objects.register(connection, [new], draft, {key: old} if old else {})
        self._known |= found
        product.record = found[key].record or {}

    def _begin(self, stack: ExitStack) -> tuple[str, int, Writer]:
        name = new_name()
        with self._guarded() as connection:
            draft = objects.draft(connection, name, **self._writer)
        most = _GROWTH * self._task.size
        return name, draft, stack.enter_context(self._datasets.create(name, most))


class _Sink:
    """A product with no bytes needs no file."""

    def __init__(self, begin: Callable[[], tuple[str, int, Writer]]) -> None:
        self._begin = begin
        self.begun: tuple[str, int, Writer] | None = None

    def write(self, piece: memoryview) -> None:
        self.begun = self.begun or self._begin()
        self.begun[2].write(piece)
