"""Write output files so that they appear whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from bulkfit import system
from bulkfit.errors import BulkfitError, UsageError


def check_output_path(path: Path) -> None:
    """Raise UsageError unless `path` names a file in a folder that exists."""
    if path.is_dir() or not path.parent.is_dir():
        raise UsageError(f"cannot write {path}: name a file in a folder that exists")


def build_write_error(path: Path | str, error: OSError) -> BulkfitError:
    """Build the error for a failed write, with the advice that fits its cause."""
    advice = "check free space and permissions"
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        advice = "free some space on its disk"
    elif isinstance(error, PermissionError) and system.IS_WINDOWS:
        advice = "close it in any program that has it open, such as Excel, or check permissions"
    return BulkfitError(f"cannot write {path} ({error.strerror or error}): {advice}")


@contextmanager
def write_atomically(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` if the block succeeds.

    A symbolic link is followed, and a device or pipe is written directly. Any OSError in the block
    is reported as a failure to write `path`.
    """
    check_output_path(path)
    is_device = path.exists() and not path.is_file()
    target = path if is_device else Path(os.path.realpath(path))
    temporary = target if is_device else target.with_name(f".bulkfit-{secrets.token_hex(4)}")
    try:
        with temporary.open("wb") as stream:
            yield stream
        if not is_device:
            temporary.replace(target)
    except OSError as error:
        raise build_write_error(path, error) from None
    finally:
        if not is_device:
            temporary.unlink(missing_ok=True)
