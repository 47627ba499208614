"""A Zarr store is a folder, and a job's input is files: so it travels as one zip."""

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

_ROOTS = ("zarr.json", ".zgroup", ".zarray")


def is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _ROOTS)


def is_zipped_store(stream: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(stream) as archive:
            return root_of(archive.namelist()) is not None
    except Exception as error:
        raise_unless_fault_of_file(error)
        return False  # reading it as a zip of tables will name the fault


def root_of(names: Collection[str]) -> str | None:
    """Where a store starts within a zip, which may hold its contents or the folder itself."""
    paths = (PurePosixPath(name) for name in names if name.endswith(_ROOTS))
    roots = [path.parts[:-1] for path in paths if path.name in _ROOTS]
    return min(map("/".join, roots), key=len, default=None)


def pack(folder: Path, target: Path) -> Path:
    """The same store gives the same bytes. Its chunks are compressed already."""

    def refuse(error: OSError) -> None:
        raise error

    with zipfile.ZipFile(target, "w") as archive:
        for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
            folders.sort()
            for path in (Path(parent, name) for name in sorted(names)):
                entry = zipfile.ZipInfo(path.relative_to(folder).as_posix())
                entry.file_size = path.stat().st_size
                with path.open("rb") as source, archive.open(entry, "w") as copy:
                    shutil.copyfileobj(source, copy)
    return target


def checked_root(path: Path) -> str:
    """Refuse a store whose codec would run code as it is read."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith((*_ROOTS, ".zmetadata")):
                json.loads(archive.read(name), object_hook=_refuse_pickle)
        return root_of(archive.namelist()) or ""


def _refuse_pickle(entry: dict[str, Any]) -> dict[str, Any]:
    if {str(entry.get("id")), str(entry.get("name"))} & {"pickle", "numcodecs.pickle"}:
        raise InputError("it holds pickled data, which could run code: write it again without")
    return entry
