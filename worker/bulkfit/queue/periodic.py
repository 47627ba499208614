"""Repeat functions in the background, each on its own thread, so that none can block another."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait

from bulkfit.errors import BrokerError, StoreError
from bulkfit.store.db.migration import NewerSchemaError

log = logging.getLogger(__name__)

_CLOSE_SECONDS = 1.0


def run_in_background(function: Callable[[], None]) -> Future[None]:
    """Call a function on a daemon thread. Unlike a pool's thread, it cannot delay an exit."""
    future: Future[None] = Future()

    def run() -> None:
        try:
            function()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(None)

    threading.Thread(target=run, daemon=True).start()
    return future


class PeriodicCalls:
    """Functions that are called again and again, through any outage of a service."""

    def __init__(self) -> None:
        self._closed = threading.Event()
        self._threads: list[Future[None]] = []
        self._outages: dict[object, str] = {}  # the last error of each function that is failing

    def repeat(self, function: Callable[[], None], seconds: float) -> None:
        """Call a function now, and again after each pause, until `close`."""

        def loop() -> None:
            self.call(function)
            while not self._closed.wait(seconds):
                self.call(function)

        self._threads.append(run_in_background(loop))

    def call(self, function: Callable[[], None]) -> None:
        """Call a function once. An outage is logged only once, however many calls meet it."""
        try:
            function()
        except NewerSchemaError:
            raise  # waiting will not mend this error
        except (StoreError, BrokerError) as error:
            is_new = str(error) not in list(self._outages.values())
            self._outages[function] = str(error)
            if is_new:
                log.warning("%s", error)
        else:
            self._outages.pop(function, None)

    def raise_if_failed(self) -> None:
        """Raise the error that has ended one of the threads, if any has."""
        for thread in self._threads:
            if thread.done():
                thread.result()

    def close(self) -> None:
        """Stop repeating, and wait a moment for calls that are under way. Any may be cut short."""
        self._closed.set()
        wait(self._threads, _CLOSE_SECONDS)
