"""Recognize Zarr stores, pack them, and check that they are safe to read.

A Zarr store is a folder, but the inputs of a job are files. So a store travels as one zip.
"""

from __future__ import annotations

import json
import os
import shutil
import zipfile
from collections.abc import Collection
from pathlib import Path, PurePosixPath
from typing import IO, Any

from bulkfit.errors import InputError
from bulkfit.ingest.faults import raise_unless_fault_of_file

# Each group or array has one of these files. Zarr 3 uses the first, and Zarr 2 the other two.
_METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")
_PICKLE_CODECS = {"pickle", "numcodecs.pickle"}


def is_store(folder: Path) -> bool:
    """Return whether a folder is a Zarr store."""
    return any((folder / name).is_file() for name in _METADATA_FILES)


def is_zipped_store(stream: IO[bytes]) -> bool:
    """Return whether a stream is a sound zip that holds a Zarr store."""
    try:
        with zipfile.ZipFile(stream) as archive:
            return find_root(archive.namelist()) is not None
    except Exception as error:
        raise_unless_fault_of_file(error)
        return False  # reading it as a zip of tables will report the damage


def find_root(names: Collection[str]) -> str | None:
    """Return the folder in which a store starts among these paths, or None if there is no store.

    A zip may hold the store's folder, or only its contents. In that case the result is "".
    """
    paths = (PurePosixPath(name) for name in names if name.endswith(_METADATA_FILES))
    folders = ["/".join(path.parts[:-1]) for path in paths if path.name in _METADATA_FILES]
    return min(folders, key=len, default=None)


def pack(folder: Path, target: Path) -> Path:
    """Write a store to the zip `target`, and return that path.

    The same store always gives the same bytes. The zip is not compressed, since Zarr has compressed
    the chunks already.
    """

    def raise_error(error: OSError) -> None:
        raise error

    with zipfile.ZipFile(target, "w") as archive:
        for parent, subfolders, names in os.walk(folder, onerror=raise_error, followlinks=True):
            subfolders.sort()
            for name in sorted(names):
                path = Path(parent, name)
                entry = zipfile.ZipInfo(path.relative_to(folder).as_posix())
                entry.file_size = path.stat().st_size  # so that a large file gets a ZIP64 header
                with path.open("rb") as source, archive.open(entry, "w") as copy:
                    shutil.copyfileobj(source, copy)
    return target


def check_and_find_root(path: Path) -> str:
    """Return the root of a zipped store. Refuse a store whose codec would run code."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith((*_METADATA_FILES, ".zmetadata")):
                json.loads(archive.read(name), object_hook=_refuse_pickle)
        return find_root(archive.namelist()) or ""


def _refuse_pickle(json_object: dict[str, Any]) -> dict[str, Any]:
    """Return an object from a store's metadata, unless it names the pickle codec."""
    if {str(json_object.get("id")), str(json_object.get("name"))} & _PICKLE_CODECS:
        raise InputError("it holds pickled data, which could run code: write it again without")
    return json_object
