"""Decide which files of a folder are its tables, and in which order. Paths use `/` here."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from bulkfit.errors import UsageError
from bulkfit.ingest.formats.archive import EXTENSIONS, select_tables
from bulkfit.ingest.table import File
from bulkfit.inputs.versions import FileVersion

_HIDDEN_PREFIXES = (".", "~$", "__MACOSX")
# What Spark and Arrow leave beside their tables.
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "_temporary")


@dataclass(frozen=True)
class InputFile:
    """A file that a user has named, directly or by a folder, a glob or a URL."""

    file: File
    location: str  # its absolute path or its URL, so that a file that is named twice counts once
    version: FileVersion | None = None  # None for a private copy, which nobody else can change


def is_ignored(name: str) -> bool:
    """Tell whether a file or folder of this name is hidden, or is one of `_MARKERS`."""
    return name.startswith(_HIDDEN_PREFIXES) or name in _MARKERS


def sort_key(path: str) -> tuple[list[str], str]:
    """Return a key that sorts a folder's own files before those of the folders in it."""
    *folders, name = path.split("/")
    return folders, name


def choose_tables(paths: Iterable[str], folder: str) -> list[str]:
    """Return the tables among a folder's paths, in order. Raise UsageError if there is none."""
    visible = [path for path in paths if not any(map(is_ignored, path.split("/")))]
    if not (tables := sorted(select_tables(visible), key=sort_key)):
        raise UsageError(
            f"the folder {folder} holds no file that ends in {EXTENSIONS}: name the files"
        )
    return tables
