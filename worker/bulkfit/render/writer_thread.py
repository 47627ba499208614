"""Write batches in a second thread while the calling thread computes the next one.

This exists only for speed: `write_in_thread(batches, write)` has the result of `write(batches)`.
On two cores, exporting 200,000 fits to CSV takes 1.3 s with the thread and 1.5 s without. Parquet
and residuals gain nothing that could be measured.

The batches are computed in the calling thread, which is the one that receives Ctrl-C.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from queue import SimpleQueue
from threading import Semaphore
from typing import TypeVar

_BatchT = TypeVar("_BatchT")


class _EndOfBatches(Enum):
    """The last message to the writer, which says why no more batches will come."""

    COMPLETE = auto()
    FAILED = auto()


class _WriteAbandoned(Exception):
    """Raised in the writer if computing a batch fails, so that a partial file is not finished."""


def write_in_thread(batches: Iterable[_BatchT], write: Callable[[Iterator[_BatchT]], None]) -> None:
    """Call `write` in another thread with an iterator over the batches, and wait for it to end.

    At most one batch waits between the threads. An error in either stops both, and is raised here.
    """
    messages = SimpleQueue[_BatchT | _EndOfBatches]()
    # A bounded queue would block this thread for ever if the writer died. A semaphore can be
    # released when the writer ends.
    free_slot = Semaphore(1)

    def receive_batches() -> Iterator[_BatchT]:
        while not isinstance(message := messages.get(), _EndOfBatches):
            free_slot.release()
            yield message
        if message is _EndOfBatches.FAILED:
            raise _WriteAbandoned

    with ThreadPoolExecutor(1, "writer") as executor:
        writer = executor.submit(write, receive_batches())
        writer.add_done_callback(lambda _: free_slot.release())
        try:
            for batch in batches:
                free_slot.acquire()
                if writer.done():
                    break
                messages.put(batch)
        except BaseException:
            messages.put(_EndOfBatches.FAILED)
            raise
        messages.put(_EndOfBatches.COMPLETE)
    writer.result()
