"""The dataset store: submitted files and their chunks, in a directory or behind an fsspec URL.

A file is written whole or not at all, and checked against its digest when it is used.
Names are ``<job id>/<file>``, below a folder named after the database, so that two databases can
share a store and neither sweeps away the other's files.
"""

from __future__ import annotations

import fcntl
import os
import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any
from urllib.parse import unquote

import sqlalchemy as sa
import xxhash

from bulkfit.errors import BulkfitError, StoreError, UsageError
from bulkfit.settings import Settings
from bulkfit.store.database import Database
from bulkfit.store.schema import installation

MARKER = "bulkfit-store"
PIECE = 1 << 20

Bytes = bytes | memoryview


class DamagedError(StoreError):
    """A stored file is missing, or is not what was written."""


def read_pieces(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: stream.read(PIECE), b"")


class Datasets(ABC):
    def __init__(self, settings: Settings, location: str) -> None:
        self._settings = settings
        self.location = settings.redact(location)

    def write(self, name: str, pieces: Iterable[Bytes]) -> str:
        """Return the file's digest."""
        digest = xxhash.xxh3_128()
        with self._translating("write to"), self._create(name) as stream:
            for piece in pieces:
                digest.update(piece)
                stream.write(piece)
                if len(piece) >= PIECE and hasattr(os, "posix_fadvise"):
                    # Linux starts writing these bytes out, which leaves `sync` little to wait for.
                    start = stream.tell() - len(piece)
                    os.posix_fadvise(stream.fileno(), start, len(piece), os.POSIX_FADV_DONTNEED)
        return digest.hexdigest()

    def sync(self, names: Iterable[str]) -> None:
        """Make written files durable. Nothing in the database may name a file before this."""
        with self._translating("write to"):
            self._sync(names)

    @contextmanager
    def fetch(self, name: str, digest: str) -> Iterator[Path]:
        """A local path to a file's checked content."""
        with self._workplace() as place:
            found = xxhash.xxh3_128()
            with self._translating("read from"), suppress(FileNotFoundError):
                path = self._localise(name, place)
                with path.open("rb") as stream:
                    for piece in read_pieces(stream):
                        found.update(piece)
            if found.hexdigest() != digest:
                raise DamagedError(f"{self.location}/{name} is missing or damaged")
            yield path

    def names(self, folder: str = "") -> list[str]:
        with self._translating("list"), suppress(FileNotFoundError):
            return self._list(folder)
        return []

    def remove(self, name: str) -> None:
        """Remove a file or a job's folder, if it is there."""
        with self._translating("delete from"), suppress(FileNotFoundError):
            self._remove(name)

    @contextmanager
    def _translating(self, action: str) -> Iterator[None]:
        try:
            yield
        except (BulkfitError, MemoryError):
            raise
        except Exception as error:  # fsspec passes on whatever its back ends raise
            cause = self._settings.redact(error)
            raise StoreError(
                f"cannot {action} the dataset store {self.location} ({cause}): "
                "check its free space, its permissions and BULKFIT_DATA_URL"
            ) from None

    def _workplace(self) -> AbstractContextManager[str]:
        return nullcontext("")

    @abstractmethod
    def _create(self, name: str) -> AbstractContextManager[IO[bytes]]: ...
    @abstractmethod
    def _sync(self, names: Iterable[str]) -> None: ...
    @abstractmethod
    def _localise(self, name: str, workplace: str) -> Path: ...
    @abstractmethod
    def _list(self, folder: str) -> list[str]: ...
    @abstractmethod
    def _remove(self, name: str) -> None: ...


def _fsync(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


class _Directory(Datasets):
    def __init__(self, settings: Settings, root: Path) -> None:
        super().__init__(settings, str(root))
        self._root = root

    @contextmanager
    def _create(self, name: str) -> Iterator[IO[bytes]]:
        target = self._root / name
        new = [folder for folder in target.parents if not folder.exists()]
        target.parent.mkdir(parents=True, exist_ok=True)
        for folder in new:
            _fsync(folder.parent)
        draft = target.with_name(f"{target.name}.{secrets.token_hex(4)}.part")
        try:
            with draft.open("wb") as stream:
                yield stream
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def _sync(self, names: Iterable[str]) -> None:
        files = [self._root / name for name in names]
        for path in (*files, *{file.parent for file in files}):
            _fsync(path)

    def _localise(self, name: str, workplace: str) -> Path:
        return self._root / name

    def _list(self, folder: str) -> list[str]:
        return [entry.name for entry in (self._root / folder).iterdir()]

    def _remove(self, name: str) -> None:
        path = self._root / name
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


class _Remote(Datasets):
    def __init__(self, settings: Settings, url: str) -> None:
        import fsspec

        super().__init__(settings, url)
        try:
            self._files: Any
            self._files, self._root = fsspec.url_to_fs(url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise UsageError(
                f"cannot open BULKFIT_DATA_URL {self.location} ({settings.redact(error)}): "
                "for s3:// install bulkfit's [s3] extra"
            ) from None

    def _workplace(self) -> AbstractContextManager[str]:
        return scratch_directory(self._settings)

    @contextmanager
    def _create(self, name: str) -> Iterator[IO[bytes]]:
        with self._workplace() as place:
            with Path(place, "upload").open("wb") as stream:
                yield stream
            self._files.put_file(stream.name, f"{self._root}/{name}")

    def _sync(self, names: Iterable[str]) -> None:
        """An upload that has returned is durable."""

    def _localise(self, name: str, workplace: str) -> Path:
        path = Path(workplace, "download")
        self._files.get_file(f"{self._root}/{name}", str(path))
        return path

    def _list(self, folder: str) -> list[str]:
        entries = self._files.ls(f"{self._root}/{folder}", detail=False)
        return [entry.rstrip("/").rpartition("/")[2] for entry in entries]

    def _remove(self, name: str) -> None:
        self._files.rm(f"{self._root}/{name}", recursive=True)


@contextmanager
def scratch_directory(settings: Settings) -> Iterator[str]:
    """A directory that is locked while in use, so that `sweep` can tell one that was abandoned."""
    with (
        TemporaryDirectory(dir=settings.folder("scratch")) as place,
        Path(place, "lock").open("w") as lock,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield place


def installation_id(database: Database) -> str:
    with database.read() as connection:
        return str(connection.scalar(sa.select(installation.c.id)))


def open_datasets(settings: Settings, database: Database) -> Datasets:
    """Open the store, and make sure that it is the one in which this database keeps its files."""
    url, identity = settings.data_url, installation_id(database)
    store: Datasets
    if url and "://" in url and not url.startswith("file://"):
        store = _Remote(settings, f"{url.rstrip('/')}/{identity}")
    else:
        path = unquote(url[7:]) if url and url.startswith("file://") else url
        root = Path(path).expanduser().absolute() if path else settings.home / "datasets"
        store = _Directory(settings, root / identity)

    with database.read() as connection:
        has_store = connection.scalar(sa.select(installation.c.has_store))
    if not has_store:
        with database.write() as connection:
            first = installation.update().where(~installation.c.has_store).values(has_store=True)
            if connection.execute(first).rowcount:
                store.write(MARKER, [b"This folder belongs to a bulkfit database.\n"])
                store.sync([MARKER])
    if MARKER not in store.names():
        raise StoreError(
            f"the database keeps its files in another dataset store, for {store.location}/{MARKER} "
            "does not exist: set BULKFIT_DATA_URL to the store that every submitter and worker "
            "shares (or, if that store is lost for good, create this file)"
        )
    return store
