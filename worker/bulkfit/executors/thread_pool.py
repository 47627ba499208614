"""Threads that work off one job in this process. Parsers, solvers and drivers release the GIL."""

from __future__ import annotations

import threading
from collections.abc import Callable

from bulkfit import system

_MOST_THREADS = 12
_REPORT_SECONDS = 0.2


def run(work: Callable[[], bool], report: Callable[[], None]) -> None:
    """Call `work` until it finds nothing to do, and nothing is under way that could add more.

    This thread only waits and reports. The others are daemons, so Ctrl-C need not wait for them.
    """
    changed = threading.Condition()
    failures: list[BaseException] = []
    # One more than the cores, since some threads wait for a disk or a lock.
    count = min(system.usable_cores() + 1, _MOST_THREADS)
    done = idle = 0  # pieces of work; and threads that have found none since the last
    ended = threading.Event()

    def serve() -> None:
        nonlocal done, idle
        while not ended.is_set():
            seen = done
            try:
                worked = work()
            except BaseException as error:
                failures.append(error)
                ended.set()
                return
            with changed:
                if worked:
                    done, idle = done + 1, 0
                    changed.notify_all()
                elif seen == done:
                    if (idle := idle + 1) == count:
                        ended.set()
                    while seen == done and not ended.is_set():
                        changed.wait()

    for _ in range(count):
        threading.Thread(target=serve, name="crew", daemon=True).start()
    try:
        while not ended.wait(_REPORT_SECONDS):
            report()
    finally:
        with changed:
            ended.set()
            changed.notify_all()
    if failures:
        raise failures[0]
    report()
