"""Files behind fsspec URLs. They are read with the submitter's credentials, never a worker's."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

from bulkfit.errors import BulkfitError, InputError, UsageError
from bulkfit.ingest import streams
from bulkfit.ingest.formats import zarr_stores
from bulkfit.ingest.table import File
from bulkfit.inputs import listing
from bulkfit.inputs.listing import Found

# These may not serve a range of bytes, nor list a folder, so the one file is fetched whole.
_FETCHED = ("http://", "https://")


def expand(url: str, spares: Iterator[Path]) -> Iterator[Found]:
    import fsspec

    with _translating(url, UsageError):
        files, path = fsspec.url_to_fs(url, use_listings_cache=False)
        if url.startswith(_FETCHED):
            files.get_file(path, str(spare := next(spares)))
            yield Found(File(_public(url), spare), url)
            return
        path = path.rstrip("/")
        if files.isfile(path):
            sizes = {path: files.size(path)}
        elif glob.has_magic(path) and not files.isdir(path):
            sizes = _matching(files, path, url)
        else:
            sizes = _below(files, path)
            if not sizes:
                raise FileNotFoundError
            if zarr_stores.root_of([name[len(path) + 1 :] for name in sizes]) == "":
                yield Found(File(_public(url).rstrip("/"), _store(files, path, sizes, spares)), url)
                return
            tables = listing.tables((name[len(path) + 1 :] for name in sizes), _public(url))
            sizes = {f"{path}/{name}": sizes[f"{path}/{name}"] for name in tables}
    for name, size in sizes.items():
        place = f"{url.partition('://')[0]}://{name}"
        yield Found(File(place, partial(_open, files, name, size, url)), place)


def _below(files: Any, path: str) -> dict[str, int]:
    return {name: entry["size"] for name, entry in files.find(path, detail=True).items()}


def _matching(files: Any, pattern: str, url: str) -> dict[str, int]:
    sizes = {}
    matches = files.glob(pattern, detail=True)
    for name in sorted(matches, key=listing.order):
        if listing.is_clutter(name.rpartition("/")[2]):
            continue
        if matches[name]["type"] != "directory":
            sizes[name] = matches[name]["size"]
        elif "**" not in pattern:
            below = _below(files, name)
            tables = listing.tables((it[len(name) + 1 :] for it in below), name)
            sizes |= {f"{name}/{it}": below[f"{name}/{it}"] for it in tables}
    if not sizes:
        raise UsageError(f"no file matches {_public(url)}: check the pattern and the folder")
    return sizes


def _store(files: Any, path: str, sizes: dict[str, int], spares: Iterator[Path]) -> Path:
    folder = next(spares)
    for name in sizes:
        if ".." not in (within := Path(name[len(path) + 1 :])).parts and not name.endswith("/"):
            (folder / within).parent.mkdir(parents=True, exist_ok=True)
            files.get_file(name, str(folder / within))
    return zarr_stores.pack(folder, next(spares))


def _open(files: Any, path: str, size: int, url: str) -> BinaryIO:
    def read(start: int, count: int) -> bytes:
        with _translating(url, InputError):
            if len(content := files.cat_file(path, start=start, end=start + count)) != count:
                raise OSError("it changed while it was being read")
        return bytes(content)

    return streams.ranged(read, size)


def _public(url: str) -> str:
    """Without a password, or the query that signs it."""
    url = re.sub(r"(?<=://)[^/]*@", "", url)
    return url.partition("?")[0] if url.startswith(_FETCHED) else url


@contextmanager
def _translating(url: str, refusal: type[BulkfitError]) -> Iterator[None]:
    try:
        yield
    except (BulkfitError, MemoryError):
        raise
    except Exception as error:  # fsspec passes on whatever its back ends raise
        cause = "there is nothing there" if isinstance(error, FileNotFoundError) else str(error)
        advice = "check the URL and your credentials"
        if isinstance(error, ImportError):
            advice = "for s3:// and https:// install bulkfit's [s3] extra"
        for secret in re.findall(r"://[^/:]*:([^/]+)@|\?(.+)", url):
            for spelling in filter(None, (*secret, *map(unquote, secret))):
                cause = cause.replace(spelling, "***")
        cause = re.sub(r"(?<=://)[^/\s]*@|(?<=\w)\?\S+=\S+", "", cause)
        raise refusal(f"cannot read {_public(url)} ({cause}): {advice}") from None
