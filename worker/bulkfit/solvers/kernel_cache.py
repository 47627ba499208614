"""Keep the kernels' machine code on disk, under a key that changes whenever the code could."""

from __future__ import annotations

import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bulkfit.solvers import kernels, layout

_FOLDER = "bulkfit-kernels"
_DIGEST_BYTES = 32


@dataclass(frozen=True)
class MachineCode:
    """A compiled kernel."""

    object_file: bytes
    needs_numba: bool  # whether it calls into Numba's runtime


def file_name(kernel: str, target: str, compiler: Path) -> str:
    """Return the name under which a kernel is cached.

    `target` describes the processor, and `compiler` is the source file that drives LLVM.
    """
    key = hashlib.sha256(repr((target, tool_versions())).encode() + _source_digest(compiler))
    return f"{kernel}-{key.hexdigest()[:24]}.o"


@cache
def tool_versions() -> tuple[str, ...]:
    """Return the versions of the programs that turn a kernel's source into machine code.

    Numba translates Python's bytecode, which differs between minor versions, and takes its rules
    for mixing types from NumPy. llvmlite can be built against more than one LLVM.
    """
    import llvmlite
    from llvmlite.binding import llvm_version_info

    python = sys.implementation.cache_tag
    return python, _numba_version(), np.__version__, llvmlite.__version__, str(llvm_version_info)


def _numba_version() -> str:
    """Return a text that holds Numba's version, without the cost of importing Numba."""
    spec = find_spec("numba")
    if spec and spec.origin:
        with suppress(OSError):
            return Path(spec.origin).with_name("_version.py").read_text("utf-8")
    from importlib.metadata import version  # always right, but slow to import

    return version("numba")


def source_files() -> list[Path]:
    """Return the source files that any kernel's machine code can depend on.

    Taking the whole package needs no knowledge of which module imports which. A test checks
    that the kernels import nothing of bulkfit's from outside this list.
    """
    package = [path for folder in kernels.__path__ for path in sorted(Path(folder).rglob("*.py"))]
    return [Path(layout.__file__), *package]


@cache
def _source_digest(compiler: Path) -> bytes:
    """Hash every source file on which the machine code can depend."""
    digest = hashlib.sha256()
    for source in (Path(__file__), compiler, *source_files()):
        with suppress(FileNotFoundError):  # an editor's lock file is a link that leads nowhere
            digest.update(hashlib.sha256(source.read_bytes()).digest() + source.name.encode())
    return digest.digest()


def load(name: str) -> MachineCode | None:
    """Return cached machine code, or None if it is absent or damaged.

    Read-only folders, as in an image, are searched. The search ends at the first writable one.
    """
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if digest == hashlib.sha256(content).digest():
                return MachineCode(content[1:], needs_numba=bool(content[0]))
        if os.access(folder, os.W_OK):
            break
    return None


def save(name: str, code: MachineCode) -> None:
    """Write machine code to the first writable folder. A failure only costs a later compilation."""
    content = bytes([code.needs_numba]) + code.object_file
    with suppress(OSError, StopIteration):
        folder = next(folder for folder in _folders() if os.access(folder, os.W_OK))
        handle, draft = tempfile.mkstemp(dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            Path(draft).replace(folder / name)  # Windows refuses while another process reads it
        finally:
            Path(draft).unlink(missing_ok=True)


def _folders() -> Iterator[Path]:
    """Yield the cache folders that exist or can be made, and are trusted, best first."""
    user = os.getuid() if hasattr(os, "getuid") else 0  # on Windows, st_uid is always 0 too
    for folder in _candidates(user):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_trusted(folder, user):
                yield folder


def _candidates(user: int) -> Iterator[Path]:
    """Yield the paths at which a cache folder may be, best first."""
    roots = [os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME")]
    with suppress(RuntimeError):  # no HOME and no passwd entry
        roots.append(str(Path.home() / ".cache"))
    roots.append(os.environ.get("BULKFIT_HOME"))
    yield from (Path(root, _FOLDER) for root in roots if root and not root.startswith("~"))
    with suppress(FileNotFoundError):  # no temporary folder is writable
        yield Path(tempfile.gettempdir(), f"{_FOLDER}-{user}")


def _is_trusted(folder: Path, user: int) -> bool:
    """Return whether code from a folder may be run: it is the user's own, or root's alone."""
    if folder.lstat().st_uid not in (user, 0):  # another user could redirect a link
        return False
    status = folder.stat()
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == user or (status.st_uid == 0 and not is_shared)
