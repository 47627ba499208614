"""Recurring work, each kind on a thread of its own, so that one that hangs holds up no other."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from bulkfit.errors import BrokerError, StoreError

log = logging.getLogger(__name__)


def in_background(work: Callable[[], None]) -> Future[None]:
    """Unlike an executor's, this thread does not keep the process from ending."""
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            work()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)

    threading.Thread(target=run, daemon=True).start()
    return outcome


class Chores:
    def __init__(self) -> None:
        self._closed = threading.Event()
        self._running: list[Future[None]] = []
        self._troubles: dict[object, str] = {}

    def repeat(self, chore: Callable[[], None], seconds: float) -> None:
        def keep_on() -> None:
            self.attempt(chore)
            while not self._closed.wait(seconds):
                self.attempt(chore)

        self._running.append(in_background(keep_on))

    def attempt(self, chore: Callable[[], None]) -> None:
        """An outage is logged once, however many chores meet it and however often."""
        try:
            chore()
        except (StoreError, BrokerError) as error:
            is_new = str(error) not in list(self._troubles.values())
            self._troubles[chore] = str(error)
            if is_new:
                log.warning("%s", error)
        else:
            self._troubles.pop(chore, None)

    def check(self) -> None:
        """Raise whatever else ended a chore."""
        for outcome in self._running:
            if outcome.done():
                outcome.result()

    def close(self) -> None:
        """Give those that are under way a moment. Each is safe to cut short."""
        self._closed.set()
        deadline = time.monotonic() + 1
        while time.monotonic() < deadline and not all(it.done() for it in self._running):
            time.sleep(0.005)
