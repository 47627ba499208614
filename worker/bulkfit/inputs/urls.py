"""Find the files behind an fsspec URL. They are read with the submitter's credentials."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from bulkfit.errors import BulkfitError, InputError, UsageError
from bulkfit.ingest import streams
from bulkfit.ingest.formats import zarr_stores
from bulkfit.ingest.table import File
from bulkfit.inputs import listing, versions
from bulkfit.inputs.listing import InputFile
from bulkfit.inputs.redaction import redact_message, redact_url

_SCHEMES = re.compile(r"(?:\w+::)*[\w+.-]+://")
# A web server may serve no ranges and list no folders, so its one file is downloaded whole.
_WEB = re.compile(r"(?:\w+::)*https?://")

Listing = dict[str, dict[str, Any]]  # what fsspec says of each file, by its path


def expand(url: str, temporary_paths: Iterator[Path]) -> list[InputFile]:
    """Return the files that a URL names: one file, the tables of a folder, or a glob's matches."""
    import fsspec

    if schemes := _SCHEMES.match(url):  # a scheme may be in any case, but fsspec needs lower case
        url = schemes[0].lower() + url[schemes.end() :]
    with _translate_errors(url, UsageError):
        filesystem, path = fsspec.url_to_fs(url, use_listings_cache=False)
        if _WEB.match(url):
            copy = next(temporary_paths)
            filesystem.get_file(path, str(copy))
            name = redact_url(url)
            # URLs that differ only in their query may be different files.
            return [InputFile(File(name, copy), location=f"{name}#{hash(url)}")]
        return _RemoteFiles(filesystem, url).expand(path.rstrip("/"), temporary_paths)


@dataclass(frozen=True)
class _RemoteFiles:
    """A file system that can list folders and read ranges, such as S3."""

    filesystem: Any
    url: str  # as the user gave it

    def expand(self, path: str, temporary_paths: Iterator[Path]) -> list[InputFile]:
        """Return the files at a path, which may be a pattern."""
        if self.filesystem.isfile(path):
            return [self._describe(path, self.filesystem.info(path))]
        if glob.has_magic(path) and not self.filesystem.isdir(path):
            files = self._match(path)
        elif not (files := self.filesystem.find(path, detail=True)):
            raise FileNotFoundError
        elif zarr_stores.find_root([name[len(path) + 1 :] for name in files]) == "":
            name = redact_url(self.url).rstrip("/")
            return [InputFile(File(name, self._download_zarr(path, files, temporary_paths)), name)]
        else:
            files = _choose_tables(files, path, redact_url(self.url))
        return [self._describe(name, info) for name, info in files.items()]

    def _match(self, pattern: str) -> Listing:
        """List the files that a pattern matches, and the tables in the folders that it matches."""
        files: Listing = {}
        matches = self.filesystem.glob(pattern, detail=True)
        for path in sorted(matches, key=listing.sort_key):
            if listing.is_ignored(path.rpartition("/")[2]):
                continue
            if matches[path]["type"] != "directory":
                files[path] = matches[path]
            elif "**" not in pattern:
                files |= _choose_tables(self.filesystem.find(path, detail=True), path, path)
        if not files:
            raise UsageError(
                f"no file matches {redact_url(self.url)}: check the pattern and the folder"
            )
        return files

    def _download_zarr(self, path: str, files: Listing, temporary_paths: Iterator[Path]) -> Path:
        """Download a Zarr store, and return the path of a zip of it."""
        folder = next(temporary_paths)
        for name in files:
            relative = Path(name[len(path) + 1 :])
            if ".." not in relative.parts and not name.endswith("/"):
                (folder / relative).parent.mkdir(parents=True, exist_ok=True)
                self.filesystem.get_file(name, str(folder / relative))
        now = self.filesystem.find(path, detail=True)
        if now.keys() != files.keys() or not all(
            versions.is_same_version(files[name], now[name]) for name in files
        ):
            raise versions.changed_error(redact_url(self.url))
        return zarr_stores.pack(folder, next(temporary_paths))

    def _describe(self, path: str, info: dict[str, Any]) -> InputFile:
        """Describe one file, which is read by ranges whenever it is opened."""
        name = f"{self.url.partition('://')[0]}://{path}"
        file = File(name, partial(self._open, path, info["size"]))
        # A path may lack its host or its archive. Those tell two file systems apart.
        location = f"{name}#{id(self.filesystem)}"
        return InputFile(file, location, versions.RemoteVersion(info, partial(self._info, path)))

    def _info(self, path: str) -> dict[str, Any]:
        """Ask what a file is like now."""
        with _translate_errors(self.url, InputError):
            return dict(self.filesystem.info(path))

    def _open(self, path: str, size: int) -> BinaryIO:
        """Open a file as a stream that can seek."""

        def read(start: int, count: int) -> bytes:
            with _translate_errors(self.url, InputError):
                content = self.filesystem.cat_file(path, start=start, end=start + count)
            if len(content) != count:
                raise versions.changed_error(path)
            return bytes(content)

        return streams.open_range_stream(read, size)


def _choose_tables(files: Listing, folder: str, folder_name: str) -> Listing:
    """Keep the tables among the files below a folder, in order."""
    tables = listing.choose_tables((path[len(folder) + 1 :] for path in files), folder_name)
    return {f"{folder}/{table}": files[f"{folder}/{table}"] for table in tables}


@contextmanager
def _translate_errors(url: str, error_type: type[BulkfitError]) -> Iterator[None]:
    """Turn any error of fsspec into one of bulkfit's, without the URL's secrets."""
    try:
        yield
    except (BulkfitError, MemoryError):
        raise
    except Exception as error:  # fsspec passes on whatever its back ends raise
        cause = "there is nothing there" if isinstance(error, FileNotFoundError) else str(error)
        advice = "check the URL and your credentials"
        if isinstance(error, ImportError):
            advice = "for s3:// and https:// install bulkfit's [s3] extra"
        message = f"cannot read {redact_url(url)} ({redact_message(cause, url)}): {advice}"
        raise error_type(message) from None
