"""Find the tables in a zip, and read each as a file of its own without unpacking it to disk."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import Any, BinaryIO, NamedTuple

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.structure import unpacking
from bulkfit.ingest.table import File, quote_text

_TABLE_EXTENSIONS = (
    ".csv .tsv .tab .txt .dat .parquet .pq .arrow .arrows .feather .ipc .jsonl .ndjson .xlsx .xlsm"
)
# Beside other tables, files with these extensions are often settings or copies. Such files count
# as tables only if there is no other table.
_DOUBTFUL_EXTENSIONS = ".json .zip .xls .ods .nc .nc4"
_COMPRESSED_EXTENSIONS = (".gz", ".zst", ".xz")
EXTENSIONS = f"{_TABLE_EXTENSIONS} {_DOUBTFUL_EXTENSIONS}"  # the list that messages show

_DOCUMENTATION = re.compile(
    r"(read.?me|licen[cs]e|copying|citation|changelog|notice)\b|metadata[_.]", re.IGNORECASE
)
_HIDDEN_PREFIXES = (".", "~$", "__MACOSX")


class Members(NamedTuple):
    """The names of the files in a zip, sorted, without hidden ones."""

    tables: list[str]
    others: list[str]  # such as a README


def select_tables(paths: Sequence[str]) -> list[str]:
    """Return those files of a folder or a zip whose extensions mark them as tables."""
    for extensions in (_TABLE_EXTENSIONS, _DOUBTFUL_EXTENSIONS):
        endings = tuple(
            extension + compressed
            for extension in extensions.split()
            for compressed in ("", *_COMPRESSED_EXTENSIONS)
        )
        if tables := [path for path in paths if path.lower().endswith(endings)]:
            return tables
    return []


def list_names(file: File) -> list[str]:
    """Return the name of every entry in a zip."""
    with file.open() as stream, _refuse_damage(), zipfile.ZipFile(stream) as archive:
        return archive.namelist()


def list_members(file: File) -> Members:
    """Sort the files of a zip into tables and others. Refuse a zip with no table or too much."""
    with file.open() as stream, _refuse_damage(), zipfile.ZipFile(stream) as archive:
        zip_bytes = stream.seek(0, io.SEEK_END)
        entries = [entry for entry in archive.infolist() if _is_visible_file(entry)]
    names = sorted(entry.filename for entry in entries)
    if len(set(names)) < len(names):
        raise InputError("two of its members have one name: unpack it, and name the files")
    tables = _choose_tables(names)
    if not tables:
        raise InputError(f"it is a zip with no file that ends in {EXTENSIONS}: unpack it")
    if len(tables) > limits.TABLES:
        raise InputError(f"it has more than the limit of {limits.TABLES:,} tables: unpack it")
    table_names = set(tables)
    unpacked_bytes = sum(entry.file_size for entry in entries if entry.filename in table_names)
    unpacking.check_unpacked_size(unpacked_bytes, zip_bytes)
    return Members(tables, [name for name in names if name not in table_names])


def _is_visible_file(entry: zipfile.ZipInfo) -> bool:
    """Return whether an entry is a file that is neither hidden nor in a hidden folder."""
    parts = PurePosixPath(entry.filename).parts
    is_hidden = any(part.startswith(_HIDDEN_PREFIXES) and part != ".." for part in parts)
    return not entry.is_dir() and not is_hidden


def _choose_tables(names: list[str]) -> list[str]:
    """Return the members to read as tables. A zip within the zip is never a table.

    A name such as README.txt counts only if there is no other table. A file with an unknown
    extension counts only if there is nothing else but documentation.
    """
    names = [name for name in names if not name.endswith(".zip")]
    data_names = [name for name in names if not _DOCUMENTATION.match(PurePosixPath(name).name)]
    if tables := select_tables(data_names) or select_tables(names):
        return tables
    return data_names if len(data_names) == 1 else []


def get_member(file: File, name: str) -> File:
    """Return one member of a zip as a file. The zip is not opened until that file is."""

    def open_member() -> BinaryIO:
        with ExitStack() as stack:
            stream = stack.enter_context(file.open())
            with _refuse_damage():
                archive = stack.enter_context(zipfile.ZipFile(stream))
                member = stack.enter_context(archive.open(name))
                if unpacking.is_packed(member) and _has_shrunk(archive.getinfo(name)):
                    raise InputError(f"its member {quote_text(name)} is packed twice: unpack it")
            return io.BufferedReader(_MemberStream(member, stack.pop_all()))

    return File(file.name, open_member, folders=file.folders)


def _has_shrunk(entry: zipfile.ZipInfo) -> bool:
    """Return whether the zip has made a member much smaller.

    Data that is compressed already hardly shrinks again. A compressed member that did shrink could
    unpack to the square of the ratio that the limits allow.
    """
    return entry.file_size > 2 * entry.compress_size + 4096


@contextmanager
def _refuse_damage() -> Iterator[None]:
    """Turn the errors of zipfile into a refusal, unless the machine is at fault."""
    try:
        yield
    except Exception as error:  # each decompressor has its own type of error
        raise_unless_fault_of_file(error)
        raise InputError(
            f"it is a truncated, damaged or encrypted zip or workbook ({quote_text(str(error))}): "
            "fetch it again, or unpack it"
        ) from None


class _MemberStream(io.RawIOBase):
    """The stream of a member. Reading damaged data refuses the file. It owns the open zip."""

    def __init__(self, stream: Any, resources: ExitStack) -> None:
        self._stream = stream
        self._resources = resources

    def readable(self) -> bool:
        """Return True."""
        return True

    def seekable(self) -> bool:
        """Return True."""
        return True

    def readinto(self, buffer: Any) -> int:
        """Unpack into the buffer, and return the number of bytes."""
        with _refuse_damage():
            return int(self._stream.readinto(buffer))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to a position and return it. Going back unpacks the member from its start."""
        with _refuse_damage():
            return int(self._stream.seek(offset, whence))

    def close(self) -> None:
        """Close the member, the zip and the zip's file."""
        self._resources.close()
        super().close()
