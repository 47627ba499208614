"""Set up a worker's log: one line an event, on stderr, without passwords or control codes."""

from __future__ import annotations

import logging
import re
import time
import warnings

from bulkfit.settings import Settings


class _Formatter(logging.Formatter):
    """Formats a record as one safe line."""

    def __init__(self, settings: Settings) -> None:
        super().__init__("%(asctime)s %(levelname)s [%(process)d] %(message)s")
        self._settings = settings

    def format(self, record: logging.LogRecord) -> str:
        """Return the line for a record. Only an error of bulkfit itself keeps its traceback."""
        if record.exc_info and record.levelno < logging.CRITICAL and "bulkfit" not in record.name:
            # Celery meets a lost connection or child with a traceback. Here both are routine.
            record.msg, record.args = f"{record.getMessage()} ({record.exc_info[1]})", ()
            record.exc_info = record.exc_text = None
        text = self._settings.redact(super().format(record)).strip()
        return re.sub(r"[\0-\t\v-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


class _RateLimit(logging.Filter):
    """Passes each of Celery's connection errors once a minute, and not at every attempt."""

    def __init__(self) -> None:
        super().__init__()
        self._quiet_until: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        """Tell whether a record should be logged."""
        if not record.name.startswith(("celery.worker.consumer", "kombu")):
            return True
        place, now = (record.pathname, record.lineno), time.monotonic()
        if now < self._quiet_until.get(place, now):
            return False
        self._quiet_until[place] = now + 60
        return True


def configure(settings: Settings) -> None:
    """Send this process's log to stderr."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings))
    handler.addFilter(_RateLimit())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("bulkfit").setLevel(logging.INFO)
    # Celery's warning is about pickle, which is never accepted here.
    warnings.filterwarnings("ignore", message="(?s).*superuser privileges")
