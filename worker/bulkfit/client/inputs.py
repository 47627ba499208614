"""What users hand over, as files: paths, folders, standard input and data frames."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.formats import zarr_stores
from bulkfit.ingest.formats.frames import to_polars
from bulkfit.ingest.structure.shape import distinct
from bulkfit.ingest.table import File

if TYPE_CHECKING:
    import pandas

Item: TypeAlias = "str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | pandas.DataFrame"
Data: TypeAlias = "Item | Sequence[Item]"

_TABLES = (
    ".csv .tsv .tab .txt .dat .parquet .pq .arrow .arrows .feather .ipc .jsonl .ndjson .xlsx .xlsm"
    " .nc .nc4"
)
_PACKED = (".gz", ".zst", ".xz")


def as_files(data: Data, scratch: Path) -> list[File]:
    """What cannot be read twice, or is no file, is written to `scratch` first."""
    items = data if isinstance(data, list | tuple) else [data]
    found = [file for n, item in enumerate(items) for file in _expand(item, scratch / str(n))]
    if not found:
        raise UsageError("there is nothing to read: name a file, a folder or - for standard input")
    unique = list({file.content: file for file in found}.values())
    # A file goes by its own name, or by the path given where two share one.
    names = [Path(file.name).name for file in unique]
    if len(set(names)) < len(names):
        names = distinct(file.name for file in unique)
    return [File(_storable(name), file.content) for name, file in zip(names, unique, strict=True)]


def _storable(name: str) -> str:
    return os.fsencode(name).decode(errors="backslashreplace")


def _expand(item: Any, spare: Path) -> Iterator[File]:
    if not isinstance(item, str | os.PathLike):
        to_polars(item).lazy().sink_ipc(spare)
        yield File("dataframe", spare)
        return
    path = Path(item)
    try:
        if item == "-":
            yield File("stdin", _spooled(sys.stdin.buffer, spare))
        elif zarr_stores.is_store(path):
            yield File(str(path.absolute()), zarr_stores.pack(path, spare))
        elif path.is_dir():
            yield from _folder(path)
        else:
            with path.open("rb") as stream:
                yield File(
                    str(path), path.absolute() if path.is_file() else _spooled(stream, spare)
                )
    except OSError as error:
        raise UsageError(
            f"cannot read {error.filename or item} ({error.strerror}): "
            "check the path and its permissions"
        ) from None


def _spooled(stream: IO[bytes], spare: Path) -> Path:
    with spare.open("wb") as target:
        shutil.copyfileobj(stream, target)
    return spare


def _folder(folder: Path) -> list[File]:
    def refuse(error: OSError) -> None:
        raise error

    files = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        for name in sorted(names):
            path, lower = Path(parent, name), Path(name.lower())
            suffix = Path(lower.stem).suffix if lower.suffix in _PACKED else lower.suffix
            if suffix in _TABLES.split() and not name.startswith((".", "~$")):
                with path.open("rb"):
                    files.append(File(str(path), path.absolute()))
    if not files:
        raise UsageError(
            f"the folder {folder} holds no file that ends in {_TABLES}: name the files"
        )
    return files
