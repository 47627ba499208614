"""A zip of tables. Each member is read as a file of its own, without being unpacked to disk."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import Any, BinaryIO

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.structure import unpacking
from bulkfit.ingest.table import File, shown

_TABLES = (
    ".csv .tsv .tab .txt .dat .parquet .pq .arrow .arrows .feather .ipc .jsonl .ndjson .xlsx .xlsm"
)
_PERHAPS = ".json .zip .xls .ods .nc .nc4"  # beside other tables, often settings or copies
_PACKED = (".gz", ".zst", ".xz")
_PAPERS = re.compile(
    r"(read.?me|licen[cs]e|copying|citation|changelog|notice)\b|metadata[_.]", re.I
)

EXTENSIONS = f"{_TABLES} {_PERHAPS}"


def tables_among(paths: Sequence[str]) -> list[str]:
    """The files of a folder or an archive that are named as tables."""
    for extensions in (_TABLES, _PERHAPS):
        ends = tuple(it + packed for it in extensions.split() for packed in ("", *_PACKED))
        if found := [path for path in paths if path.lower().endswith(ends)]:
            return found
    return []


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each decompressor has its own
        raise_unless_fault_of_file(error)
        raise InputError(
            f"it is a truncated, damaged or encrypted zip or workbook ({shown(str(error))}): "
            "fetch it again, or unpack it"
        ) from None


def names(file: File) -> list[str]:
    with file.open() as stream, _refusing(), zipfile.ZipFile(stream) as archive:
        return archive.namelist()


def members(file: File) -> tuple[list[str], list[str]]:
    """Its tables in order of name, and the other files, such as a README."""
    with file.open() as stream, _refusing(), zipfile.ZipFile(stream) as archive:
        size = stream.seek(0, io.SEEK_END)
        entries = [it for it in archive.infolist() if not it.is_dir() and not _is_hidden(it)]
    found = sorted(entry.filename for entry in entries)
    if len(set(found)) < len(found):
        raise InputError("two of its members have one name: unpack it, and name the files")
    data = [it for it in found if not _PAPERS.match(PurePosixPath(it).name) and it[-4:] != ".zip"]
    tables = tables_among(data) or tables_among([it for it in found if it[-4:] != ".zip"])
    tables = tables or (data if len(data) == 1 else [])
    if not tables:
        raise InputError(f"it is a zip with no file that ends in {EXTENSIONS}: unpack it")
    if len(tables) > limits.TABLES:
        raise InputError(f"it has more than the limit of {limits.TABLES:,} tables: unpack it")
    chosen = set(tables)
    unpacking.check_size(sum(it.file_size for it in entries if it.filename in chosen), size)
    return tables, [name for name in found if name not in chosen]


def _is_hidden(entry: zipfile.ZipInfo) -> bool:
    parts = PurePosixPath(entry.filename).parts
    return any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in parts)


def member(file: File, name: str) -> File:
    def opened() -> BinaryIO:
        with ExitStack() as stack:
            stream = stack.enter_context(file.open())
            with _refusing():
                archive = stack.enter_context(zipfile.ZipFile(stream))
                inner, entry = stack.enter_context(archive.open(name)), archive.getinfo(name)
                # Data that is packed already hardly shrinks again. If it does, limits multiply.
                if unpacking.is_packed(inner) and entry.file_size > 2 * entry.compress_size + 4096:
                    raise InputError(f"its member {shown(name)} is packed twice: unpack it")
            return io.BufferedReader(_Member(inner, stack.pop_all()))

    return File(file.name, opened, folders=file.folders)


class _Member(io.RawIOBase):
    """Turns a fault that reading comes upon into a refusal, and closes the archive with itself."""

    def __init__(self, stream: Any, stack: ExitStack) -> None:
        self._stream, self._stack = stream, stack

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _refusing():
            return int(self._stream.readinto(buffer))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _refusing():
            return int(self._stream.seek(offset, whence))

    def close(self) -> None:
        self._stack.close()
        super().close()
