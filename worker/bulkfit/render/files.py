"""Output files appear whole or not at all."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from bulkfit.errors import BulkfitError, UsageError


def check_target(path: Path) -> None:
    """Refuse before the work is done, not after."""
    if path.is_dir() or not path.parent.is_dir():
        raise UsageError(f"cannot write {path}: name a file in a folder that exists")


@contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    check_target(path)
    is_device = path.exists() and not path.is_file()
    target = path if is_device else Path(os.path.realpath(path))
    draft = target if is_device else target.with_name(f".bulkfit-{secrets.token_hex(4)}")
    try:
        with draft.open("wb") as stream:
            yield stream
        if not is_device:
            draft.replace(target)
    except OSError as error:
        raise BulkfitError(
            f"cannot write {path} ({error.strerror or error}): check free space and permissions"
        ) from None
    finally:
        if not is_device:
            draft.unlink(missing_ok=True)
