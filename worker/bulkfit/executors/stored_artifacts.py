"""Give the steps access to the dataset store, as an `ArtifactStore`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from bulkfit.errors import StoreError
from bulkfit.executors.code_version import code_version
from bulkfit.ingest import streams
from bulkfit.ingest.table import File
from bulkfit.steps import file_groups, stored_form
from bulkfit.steps.artifacts import AnyManifest, ArtifactWriter
from bulkfit.steps.params import Source
from bulkfit.store.blobs.checksums import ChecksumWriter
from bulkfit.store.blobs.dataset_store import DamagedError
from bulkfit.store.blobs.uploads import Uploader
from bulkfit.store.db import ledger, objects
from bulkfit.store.db.ledger import Task
from bulkfit.store.db.objects import FileWriterId, StoredObject
from bulkfit.store.storage import Storage

_MAX_GROWTH = 50  # a scan's artifact is seldom more than this many times the size of its input
_MAX_GAP_BYTES = 1 << 20  # small files that lie closer than this are fetched in one read


class StoredArtifacts:
    """Reads a job's input files and artifacts. That is all that a finished job needs."""

    def __init__(self, storage: Storage, on_read: Callable[[int], None] = lambda _: None) -> None:
        """`on_read` is told the offset that a parser has reached in a large input file."""
        self._storage, self._on_read = storage, on_read
        self._objects: dict[str, StoredObject] = {}  # a cache, by key
        # The first error of the store that a parser met. The parser may have swallowed it.
        self._read_error: StoreError | None = None

    @property
    def scratch(self) -> Path:
        """The folder for temporary files."""
        return self._storage.settings.folder("scratch")

    def read(self, key: str, start: int, size: int) -> memoryview:
        """Return a range of an object's bytes. A negative start counts from its end."""
        stored = self._look_up(key)
        try:
            return self._read_range(stored, start % max(stored.size, 1), size)
        except DamagedError as error:
            del self._objects[key]
            if self._look_up(key).file != stored.file:  # another task has just rebuilt it
                return self.read(key, start, size)
            error.key = key
            raise

    def open_sources(self, sources: Sequence[Source]) -> Iterator[File]:
        """Yield the file of each source. Small files are loaded, and large ones streamed."""
        keys = [source.content_key for source in sources]
        self._objects |= objects.find(self._storage.database, keys)
        loaded: dict[str, bytes] = {}
        for index, source in enumerate(sources):
            key = source.content_key
            if source.size >= file_groups.SMALL_BYTES:
                yield File(source.name, partial(self._open, key), source.part, source.folders)
                continue
            if key not in loaded:
                loaded = self._load_with_neighbours(keys[index:])
            yield File(source.name, loaded[key], source.part, source.folders)

    def _look_up(self, key: str) -> StoredObject:
        """Return the row that says where an object is stored."""
        if key not in self._objects:
            self._objects |= objects.find(self._storage.database, [key])
        if key not in self._objects:
            raise StoreError("the files of this job are gone: it has been deleted")
        return self._objects[key]

    def _read_range(self, stored: StoredObject, start: int, size: int) -> memoryview:
        """Read from an object's file, counting from the object's start."""
        if not size or stored.file is None:
            return memoryview(b"")
        return self._storage.datasets.read(
            stored.file, stored.file_size, stored.start + start, size
        )

    def _load_with_neighbours(self, keys: Sequence[str]) -> dict[str, bytes]:
        """Load the first of some small objects, and the later ones that the same read can fetch."""
        first = self._look_up(keys[0])
        neighbours, end = [], first.start
        for stored in map(self._look_up, keys):
            if stored.file != first.file or not first.start <= stored.start < end + _MAX_GAP_BYTES:
                break
            neighbours.append(stored)
            end = max(end, stored.start + stored.size)
        try:
            content = self._read_range(first, 0, end - first.start)
        except DamagedError:  # find out whether the first object itself is damaged
            return {first.key: bytes(self.read(first.key, 0, first.size))}
        return {
            stored.key: bytes(content[stored.start - first.start :][: stored.size])
            for stored in neighbours
        }

    def _open(self, key: str) -> BinaryIO:
        """Open an object as a stream that can seek."""

        def read(start: int, size: int) -> memoryview:
            try:
                self._on_read(start + size)
                return self.read(key, start, size)
            except StoreError as error:
                if self._read_error is None:
                    self._read_error = error
                raise

        return streams.open_range_stream(read, self._look_up(key).size)


class TaskArtifacts(StoredArtifacts):
    """The `ArtifactStore` of one attempt at a task. Once superseded, it can add nothing."""

    def __init__(self, storage: Storage, task: Task, on_read: Callable[[int], None]) -> None:
        super().__init__(storage, on_read)
        self._task = task
        self._begin = partial(ledger.while_current, storage.database, task)
        writer_id = FileWriterId(task.job_id, task.id, task.attempt)
        self.uploader = Uploader(storage.database, storage.datasets, writer_id, self._begin)
        # Damaged artifacts by key. `create` replaces these, and keeps any other that exists.
        self.to_replace: dict[str, StoredObject] = {}

    def code_version(self) -> str:
        """Return the version of the code that this process parses with."""
        return code_version()

    def find(self, key: str, manifest_type: type[AnyManifest]) -> AnyManifest | None:
        """Return the manifest of an artifact, if it exists. It is then pinned for this job."""
        if not objects.find(self._storage.database, [key]):  # looking needs no write lock
            return None
        with self._begin() as connection:
            stored = objects.pin(connection, self._task.job_id, [key]).get(key)
        return None if stored is None else stored_form.decode(manifest_type, stored.manifest)

    def create(self, key: str, write: Callable[[ArtifactWriter], AnyManifest]) -> AnyManifest:
        """Make an artifact by calling `write`, and return the manifest stored under its key."""
        with ExitStack() as stack:
            file = _LazyFile(self.uploader, stack, self._expected_size())
            writer = ArtifactWriter(file.write)
            try:
                manifest = write(writer)
            finally:
                self._raise_read_error()
        manifest_type, size = type(manifest), writer.size

        replaced = {key: self.to_replace.pop(key)} if key in self.to_replace else {}
        for old in replaced.values():  # other artifacts point into it, so nothing may move
            if old.size != size or stored_form.decode(manifest_type, old.manifest) != manifest:
                raise DamagedError(
                    "a damaged file of the dataset store comes out otherwise with this release"
                )
        job_id = self._task.job_id
        new = StoredObject(
            key,
            file.name,
            file_size=size,
            start=0,
            size=size,
            manifest=stored_form.encode(manifest),
            created_by=job_id,
        )
        with self._begin() as connection:
            objects.pin(connection, job_id, [key])
            self._objects |= objects.register(connection, [new], file.announcement, replaced)
        if self._objects[key] == new:
            return manifest
        return stored_form.decode(manifest_type, self._objects[key].manifest)

    def _expected_size(self) -> int:
        """Return a generous guess at the size of this task's artifact."""
        return _MAX_GROWTH * self._task.step.size if self._task.step else 0

    def _raise_read_error(self) -> None:
        """Raise any error of the store that a parser met, whatever the parser made of it."""
        error, self._read_error = self._read_error, None
        if error:
            raise error


@dataclass
class _LazyFile:
    """A new file of the dataset store, created on the first write. An empty artifact has none."""

    uploader: Uploader
    stack: ExitStack  # closing this stack completes the file
    expected_size: int
    name: str | None = None
    announcement: int | None = None  # the id of the file's entry in `gc_queue`
    _writer: ChecksumWriter | None = None

    def write(self, piece: memoryview) -> None:
        """Append bytes to the file."""
        if self._writer is None:
            self.name, self.announcement = self.uploader.announce_file()
            creation = self.uploader.store.create(self.name, self.expected_size)
            self._writer = self.stack.enter_context(creation)
        self._writer.write(piece)
