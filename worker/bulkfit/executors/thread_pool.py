"""Run one job on several threads. Parsers, solvers and database drivers release the GIL."""

from __future__ import annotations

import threading
from collections.abc import Callable

from bulkfit import system

_MAX_THREADS = 12
_REPORT_SECONDS = 0.2


def run_until_done(work: Callable[[], bool], report_progress: Callable[[], None]) -> None:
    """Call `work` on every thread until all threads get False, which means that no work is left.

    The calling thread only waits and reports. The first exception on any thread is raised here.
    Other threads may then still be in `work`. They are daemons, so Ctrl-C need not wait for them.
    """
    # One more than the cores, since some threads wait for a disk or a lock.
    pool = _Pool(work, min(system.usable_cores() + 1, _MAX_THREADS))
    pool.start()
    try:
        while not pool.stopped.wait(_REPORT_SECONDS):
            report_progress()
    finally:
        pool.stop()
    if pool.errors:
        raise pool.errors[0]
    report_progress()


class _Pool:
    """Threads that call one function. One that finds no work sleeps until another finishes some."""

    def __init__(self, work: Callable[[], bool], size: int) -> None:
        self._work, self._size = work, size
        self._changed = threading.Condition()
        self._completed = 0  # calls that did some work
        self._idle = 0  # threads that have found nothing to do since the last such call
        self.stopped = threading.Event()
        self.errors: list[BaseException] = []

    def start(self) -> None:
        """Start the threads."""
        for _ in range(self._size):
            threading.Thread(target=self._serve, name="pool", daemon=True).start()

    def stop(self) -> None:
        """Let each thread end, once its present call returns."""
        with self._changed:
            self.stopped.set()
            self._changed.notify_all()

    def _serve(self) -> None:
        """Run one thread."""
        while not self.stopped.is_set():
            completed_before = self._completed
            try:
                did_work = self._work()
            except BaseException as error:
                self.errors.append(error)
                self.stopped.set()
                return
            with self._changed:
                if did_work:
                    self._completed, self._idle = self._completed + 1, 0
                    self._changed.notify_all()
                elif completed_before == self._completed:  # no other call did work meanwhile
                    self._idle += 1
                    if self._idle == self._size:
                        self.stopped.set()
                    while completed_before == self._completed and not self.stopped.is_set():
                        self._changed.wait()
