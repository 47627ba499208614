"""Temporary folders under the home, which are removed even if their process is killed."""

from __future__ import annotations

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from bulkfit import system
from bulkfit.settings import Settings


@contextmanager
def scratch_directory(settings: Settings) -> Iterator[str]:
    """Yield the path of a new folder, which is locked while in use and removed afterwards."""
    with (
        # Windows cannot remove a file that is still mapped. `remove_abandoned` gets it later.
        TemporaryDirectory(dir=settings.folder("scratch"), ignore_cleanup_errors=True) as folder,
        system.file_lock(Path(folder, "lock")),
    ):
        yield folder


def remove_abandoned(settings: Settings) -> None:
    """Remove the scratch folders that no living process has locked."""
    for folder in (settings.home / "scratch").glob("*/"):
        with suppress(OSError):
            # The age covers the moment between a folder's creation and its locking.
            if time.time() - folder.stat().st_mtime <= settings.lease_seconds:
                continue
            with system.file_lock(folder / "lock") as is_abandoned:
                pass
            if is_abandoned:  # Windows can remove the lock file only once it is closed
                shutil.rmtree(folder)
