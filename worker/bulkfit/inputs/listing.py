"""Which files of a folder are its tables, and in which order, be it local or behind a URL."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from bulkfit.errors import UsageError
from bulkfit.ingest.formats.archive import EXTENSIONS, tables_among
from bulkfit.ingest.table import File

# What Spark and Arrow leave beside their tables.
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "_temporary")


class Found(NamedTuple):
    file: File
    place: str  # its absolute path or its URL, by which a file that is named twice counts once


def is_clutter(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX")) or name in _MARKERS


def order(path: str) -> tuple[list[str], str]:
    """A folder's own files come before those of the folders in it."""
    *folders, name = path.split("/")
    return folders, name


def tables(within: Iterable[str], folder: str) -> list[str]:
    """Of paths within a folder."""
    kept = [path for path in within if not any(map(is_clutter, path.split("/")))]
    if not (found := sorted(tables_among(kept), key=order)):
        raise UsageError(
            f"the folder {folder} holds no file that ends in {EXTENSIONS}: name the files"
        )
    return found
