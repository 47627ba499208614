"""What users hand over, as files: paths, folders, globs, URLs, standard input and data frames."""

from __future__ import annotations

import glob
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias

import polars as pl

from bulkfit import system
from bulkfit.errors import UsageError
from bulkfit.ingest import folders
from bulkfit.ingest.formats import zarr_stores
from bulkfit.ingest.formats.frames import to_polars
from bulkfit.ingest.naming import distinct
from bulkfit.ingest.table import File
from bulkfit.inputs import listing, urls
from bulkfit.inputs.listing import Found
from bulkfit.spec import ReadOptions

if TYPE_CHECKING:
    import pandas


class Stream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Item: TypeAlias = "str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | pandas.DataFrame | Stream"
Data: TypeAlias = "Item | Sequence[Item]"


def as_files(data: Data, scratch: Path, read_options: ReadOptions | None = None) -> list[File]:
    """What cannot be read twice, or is no file, is written to `scratch` first.

    A file has the columns of those folders that `reading` names.
    """
    items = data if isinstance(data, list | tuple) else [data]
    spares = (scratch / str(number) for number in range(sys.maxsize))
    found = [it for item in items for it in _expand(item, spares)]
    if not found:
        raise UsageError("there is nothing to read: name a file, a folder or - for standard input")
    unique = list({it.place: it for it in found}.values())
    # A file goes by its own name, or by the path given where two share one.
    names = [it.file.name.rpartition("/")[2] for it in unique]
    if len(set(names)) < len(names):
        names = distinct(it.file.name for it in unique)
    return [
        replace(it.file, name=_storable(name), folders=_folders(it.place, read_options))
        for name, it in zip(names, unique, strict=True)
    ]


def _folders(place: str, read_options: ReadOptions | None) -> tuple[tuple[str, str], ...]:
    if read_options is None or "=" not in place:
        return ()
    return folders.named(_storable(place).split("/")[:-1], read_options)


def _storable(name: str) -> str:
    return name if name.isascii() else os.fsencode(name).decode(errors="backslashreplace")


def in_memory(data: Data) -> list[Any]:
    """The same data for `as_files`, which then reads its frames where they are."""
    return [
        item
        if isinstance(item, str | os.PathLike)
        else File("dataframe", b"", frame=to_polars(item).lazy().collect())
        for item in (data if isinstance(data, list | tuple) else [data])
    ]


def _expand(item: Any, spares: Iterator[Path]) -> Iterator[Found]:
    if isinstance(item, File):
        yield Found(item, next(spares).name)
        return
    if not isinstance(item, str | os.PathLike):
        to_polars(item).lazy().sink_ipc(spare := next(spares))
        yield Found(File("dataframe", spare), spare.name)
        return
    text = os.fspath(item)
    try:
        if item == "-":
            yield Found(File("stdin", _spooled(sys.stdin.buffer, next(spares))), "-")
        elif os.path.lexists(text):
            yield from _local(Path(text), spares)
        elif "://" in text:
            yield from urls.expand(text, spares)
        elif glob.has_magic(text):
            found = map(system.with_slashes, glob.glob(text, recursive=True))  # noqa: PTH207
            matches = sorted(found, key=listing.order)
            if not (matches := [it for it in matches if not listing.is_clutter(Path(it).name)]):
                raise UsageError(f"no file matches {text}: check the pattern and the folder")
            for match in matches:
                if not (os.path.isdir(match) and "**" in text):  # noqa: PTH112 - its files match
                    yield from _local(Path(match), spares)
        else:
            yield from _local(Path(text), spares)
    except OSError as error:
        raise UsageError(
            f"cannot read {error.filename or item} ({error.strerror}): "
            "check the path and its permissions"
        ) from None


def _local(path: Path, spares: Iterator[Path]) -> Iterator[Found]:
    place = _absolute(path)
    if zarr_stores.is_store(path):
        yield Found(File(place, zarr_stores.pack(path, next(spares))), place)
    elif path.is_dir():
        yield from _folder(path)
    else:
        with path.open("rb") as stream:
            content = path.absolute() if path.is_file() else _spooled(stream, next(spares))
        yield Found(File(path.as_posix(), content), place)


def _absolute(path: Path) -> str:
    """Return the absolute path, with slashes. Links stay, since a folder's name may be a column."""
    return system.with_slashes(os.path.abspath(path))  # noqa: PTH100


def _spooled(stream: IO[bytes], spare: Path) -> Path:
    with spare.open("wb") as target:
        shutil.copyfileobj(stream, target)
    return spare


def _folder(folder: Path) -> Iterator[Found]:
    def refuse(error: OSError) -> None:
        raise error

    within = []
    for parent, inner, names in os.walk(folder, onerror=refuse):
        inner[:] = [name for name in inner if not listing.is_clutter(name)]
        start = system.with_slashes(os.path.relpath(parent, folder))
        within += names if start == "." else [f"{start}/{name}" for name in names]
    top, absolute = _absolute(folder), folder.absolute()
    for name in listing.tables(within, str(folder)):
        os.close(os.open(place := f"{top}/{name}", os.O_RDONLY))
        yield Found(File((folder / name).as_posix(), absolute / name), place)
