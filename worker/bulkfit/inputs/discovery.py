"""Turn what a user names into files: paths, folders, globs, URLs, standard input and frames."""

from __future__ import annotations

import glob
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias

import polars as pl

from bulkfit import system
from bulkfit.errors import UsageError
from bulkfit.ingest import folders
from bulkfit.ingest.formats import zarr_stores
from bulkfit.ingest.formats.frame_conversion import to_polars
from bulkfit.ingest.naming import make_unique
from bulkfit.ingest.table import File
from bulkfit.inputs import listing, urls, versions
from bulkfit.inputs.listing import InputFile
from bulkfit.inputs.versions import LocalVersion, Stamp
from bulkfit.spec import ReadOptions

if TYPE_CHECKING:
    import pandas


class ArrowStream(Protocol):
    """Any table that offers Arrow's PyCapsule interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Frame: TypeAlias = "pl.DataFrame | pl.LazyFrame | pandas.DataFrame | ArrowStream"
Data: TypeAlias = "str | os.PathLike[str] | Frame | Sequence[str | os.PathLike[str] | Frame]"


def find_files(data: Data, scratch: Path, options: ReadOptions) -> list[InputFile]:
    """Return the files that `data` names, each once and with a name of its own.

    A frame, or a stream that cannot be read twice, is first copied into the folder `scratch`. Each
    file lists the `name=value` folders above it that the options use as columns.
    """
    temporary_paths = (scratch / str(number) for number in count())
    all_inputs = [
        input_file for item in _as_list(data) for input_file in _expand(item, temporary_paths)
    ]
    if not all_inputs:
        raise UsageError("there is nothing to read: name a file, a folder or - for standard input")
    inputs = list({input_file.location: input_file for input_file in all_inputs}.values())

    # Files go by their own names, or by their paths if two share a name.
    names = [input_file.file.name.rpartition("/")[2] for input_file in inputs]
    if len(set(names)) < len(names):
        names = make_unique(input_file.file.name for input_file in inputs)
    named = []
    for name, input_file in zip(names, inputs, strict=True):
        columns = _folder_columns(input_file.location, options)
        file = replace(input_file.file, name=_as_text(name), folders=columns)
        named.append(InputFile(file, input_file.location, input_file.version))
    return named


def wrap_frames(data: Data) -> list[Any]:
    """Wrap the frames in `data`, so that `find_files` leaves them in memory and copies nothing."""
    return [
        item
        if isinstance(item, str | os.PathLike)
        else File("dataframe", b"", frame=to_polars(item).lazy().collect())
        for item in _as_list(data)
    ]


def _as_list(data: Data) -> Sequence[Any]:
    """Return the items of `data`, which may be just one."""
    return data if isinstance(data, list | tuple) else [data]


def _folder_columns(location: str, options: ReadOptions) -> tuple[tuple[str, str], ...]:
    """Return the name and value of each folder above a file that the options use as a column."""
    if "=" not in location:
        return ()
    return folders.find_folder_columns(_as_text(location).split("/")[:-1], options)


def _as_text(name: str) -> str:
    """Escape the bytes of a file's name that are not UTF-8, which no database would store."""
    return name if name.isascii() else os.fsencode(name).decode(errors="backslashreplace")


def _expand(item: Any, temporary_paths: Iterator[Path]) -> Iterator[InputFile]:
    """Yield the files that one item of the data stands for."""
    if isinstance(item, File):  # a frame that `wrap_frames` has wrapped
        yield InputFile(item, location=next(temporary_paths).name)
        return
    if not isinstance(item, str | os.PathLike):
        copy = next(temporary_paths)
        to_polars(item).lazy().sink_ipc(copy)
        yield InputFile(File("dataframe", copy), location=copy.name)
        return
    text = os.fspath(item)
    exists = os.path.lexists(text)  # a name that exists is never a URL or a pattern
    try:
        if item == "-":
            yield InputFile(File("stdin", _copy_stream(sys.stdin.buffer, temporary_paths)), "-")
        elif "://" in text and not exists:
            yield from urls.expand(text, temporary_paths)
        elif glob.has_magic(text) and not exists:
            yield from _expand_glob(text, temporary_paths)
        else:
            yield from _expand_path(Path(text), temporary_paths)
    except OSError as error:
        raise UsageError(
            f"cannot read {error.filename or item} ({error.strerror}): "
            "check the path and its permissions"
        ) from None


def _expand_glob(pattern: str, temporary_paths: Iterator[Path]) -> Iterator[InputFile]:
    """Yield the files that a local pattern matches, and those in the folders that it matches."""
    paths = map(system.with_slashes, glob.glob(pattern, recursive=True))  # noqa: PTH207
    matches = [Path(path) for path in sorted(paths, key=listing.sort_key)]
    if not (matches := [path for path in matches if not listing.is_ignored(path.name)]):
        raise UsageError(f"no file matches {pattern}: check the pattern and the folder")
    for path in matches:
        if not ("**" in pattern and path.is_dir()):  # `**` matches a folder's files too
            yield from _expand_path(path, temporary_paths)


def _expand_path(path: Path, temporary_paths: Iterator[Path]) -> Iterator[InputFile]:
    """Yield the files at a local path: a file, a folder, a Zarr store or a pipe."""
    location = _absolute(path)
    if zarr_stores.is_store(path):
        before = _stamp_tree(path)
        copy = zarr_stores.pack(path, next(temporary_paths))
        if _stamp_tree(path) != before:
            raise versions.changed_error(path.name)
        yield InputFile(File(location, copy), location)
    elif path.is_dir():
        yield from _expand_folder(path)
    elif path.is_file():
        yield _local_file(path, location)
    else:
        with path.open("rb") as stream:
            yield InputFile(File(path.as_posix(), _copy_stream(stream, temporary_paths)), location)


def _expand_folder(folder: Path) -> Iterator[InputFile]:
    """Yield the tables in a folder and below it."""

    def fail(error: OSError) -> None:
        raise error

    paths = []
    for parent, subfolders, names in os.walk(folder, onerror=fail):
        subfolders[:] = [name for name in subfolders if not listing.is_ignored(name)]
        prefix = system.with_slashes(os.path.relpath(parent, folder))
        paths += names if prefix == "." else [f"{prefix}/{name}" for name in names]
    top = _absolute(folder)
    for path in listing.choose_tables(paths, str(folder)):
        yield _local_file(folder / path, f"{top}/{path}")


def _local_file(path: Path, location: str) -> InputFile:
    """Describe an ordinary file. Raises OSError if it cannot be read."""
    content = path.absolute()
    return InputFile(File(path.as_posix(), content), location, LocalVersion.take(content))


def _stamp_tree(folder: Path) -> dict[Path, Stamp]:
    """Return the stamp of every file below a folder."""
    walk = os.walk(folder, followlinks=True)
    paths = (Path(parent, name) for parent, _, names in walk for name in names)
    return {path: Stamp.from_stat(path.stat()) for path in paths}


def _absolute(path: Path) -> str:
    """Return the absolute path, with slashes. Links stay, since a folder's name may be a column."""
    return system.with_slashes(os.path.abspath(path))  # noqa: PTH100


def _copy_stream(stream: IO[bytes], temporary_paths: Iterator[Path]) -> Path:
    """Copy what cannot be read twice into a temporary file, and return its path."""
    path = next(temporary_paths)
    with path.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    return path
