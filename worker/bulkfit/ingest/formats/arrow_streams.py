"""Hand a file to pyarrow safely, and turn pyarrow's errors into a refusal.

`title` is the format's name as messages show it: "Parquet" or "Arrow".
"""

from __future__ import annotations

import atexit
import io
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl
import pyarrow as pa

from bulkfit.errors import InputError
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.table import File

_MAX_COPIED_BYTES = 16 << 20
_UNCHECKED_READ_BYTES = 256 << 20
_MAX_CAUSE_LENGTH = 200
_EXIT_DELAY_SECONDS = 0.05

_LIBRARY_ERRORS = (
    *(pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException),
    *(OSError, ValueError, KeyError, OverflowError),
)


@contextmanager
def open_stream(file: File, title: str) -> Iterator[Any]:
    """Open a file for pyarrow, and refuse the damage that is met while it is open.

    If possible the stream is a native stream, which pyarrow reads and frees without the GIL.
    """
    content = file.content
    with file.open() as stream, refuse_damage(title, stream):
        if isinstance(content, Path) and str(content).isascii():
            with pa.OSFile(str(content)) as native_file:
                yield native_file
        elif isinstance(content, bytes) and len(content) <= _MAX_COPIED_BYTES:
            copy = pa.BufferOutputStream()
            copy.write(content)
            yield pa.BufferReader(copy.getvalue())
        else:
            if title == "Arrow":
                _delay_exit()
            yield _BoundedReads(stream)


@contextmanager
def refuse_damage(title: str, stream: BinaryIO | None = None) -> Iterator[None]:
    """Turn the errors of pyarrow and polars into a refusal, unless the machine is at fault.

    If `stream` is given, the file's size helps to tell a damaged length from a lack of memory.
    """
    try:
        yield
    except _LIBRARY_ERRORS as error:
        file_bytes = None
        if stream is not None and isinstance(error, MemoryError):
            file_bytes = stream.seek(0, io.SEEK_END)
        raise_unless_fault_of_file(error, file_bytes=file_bytes)
        first_line = str(error).partition("\n")[0]
        cause = "".join(filter(str.isprintable, first_line))[:_MAX_CAUSE_LENGTH]
        raise InputError(
            f"it is truncated, damaged or not {title} ({cause}): write or fetch it again"
        ) from None


@cache
def _delay_exit() -> None:
    """Make Python pause briefly when it exits. Only the first call has an effect.

    One of pyarrow's threads reads the footer of an Arrow file, and then needs the GIL to free the
    bytes that a Python stream gave it. A busy process may keep that thread waiting to the end, and
    aborts if Python has shut down by the time that the thread runs.
    """
    atexit.register(time.sleep, _EXIT_DELAY_SECONDS)


class _BoundedReads:
    """A stream that never sets aside much more memory for a read than the file has left.

    Python's streams allocate all that is asked for, and a damaged file may ask for petabytes.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def read(self, size: int = -1) -> bytes:
        """Read up to `size` bytes."""
        if size > _UNCHECKED_READ_BYTES:
            position = self._stream.tell()
            size = min(size, max(0, self._stream.seek(0, io.SEEK_END) - position))
            self._stream.seek(position)
        return self._stream.read(size)
