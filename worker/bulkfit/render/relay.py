"""Let one thread use items while this one goes on making them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from threading import Semaphore
from typing import TypeVar

_Item = TypeVar("_Item")


class _Abandoned(Exception):
    """The maker has failed, so what has been used so far must not be finished as if whole."""


def hand_over(items: Iterable[_Item], use: Callable[[Iterator[_Item]], None]) -> None:
    """At most one item waits. An error on either side stops both, and is raised here."""
    waiting, room = SimpleQueue[list[_Item] | None](), Semaphore(1)

    def received() -> Iterator[_Item]:
        while parcel := waiting.get():
            room.release()
            yield parcel.pop()
        if parcel is None:
            raise _Abandoned

    thread = ThreadPoolExecutor(1, "writer")
    using = thread.submit(use, received())
    using.add_done_callback(lambda _: room.release())
    try:
        for item in items:
            room.acquire()
            if using.done():
                break
            waiting.put([item])
    except BaseException:
        waiting.put(None)
        raise
    else:
        waiting.put([])
    finally:
        thread.shutdown()
    using.result()
