"""Start, watch and stop the process that runs Celery."""

from __future__ import annotations

import logging
import os
import subprocess
import sys
import time
from dataclasses import dataclass, field

from bulkfit import system
from bulkfit.errors import BulkfitError
from bulkfit.queue import wakeups

log = logging.getLogger(__name__)

# The worker gives up if Celery ends more often than this, within this time.
_MAX_RESTARTS = 5
_RESTART_SECONDS = 10


@dataclass
class ConsumerProcess:
    """The supervisor's handle on `bulkfit.queue.consumer`, whose children end when it does."""

    broker: wakeups.Broker
    worker: str
    concurrency: int
    _process: subprocess.Popen[bytes] | None = None
    _lifeline: int = -1  # a pipe, whose closing tells the consumer that this process is gone
    _start_times: list[float] = field(default_factory=list)

    def is_running(self) -> bool:
        """Tell whether the consumer is alive."""
        return self._process is not None and self._process.poll() is None

    def ensure_running(self) -> None:
        """Start the consumer if it is not alive. Raises BulkfitError if it keeps ending."""
        if self.is_running():
            return
        if self._process is not None:
            log.warning("Celery ended with status %s: starting it again", self._process.returncode)
            self.kill()
        starts = self._start_times = [*self._start_times[-_MAX_RESTARTS:], time.monotonic()]
        if len(starts) > _MAX_RESTARTS and starts[-1] - starts[0] < _RESTART_SECONDS:
            raise BulkfitError("Celery keeps ending as soon as it starts: see the log above")

        read_end, self._lifeline = os.pipe()
        arguments = [self.worker, self.broker.installation_id, str(self.concurrency), str(read_end)]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "bulkfit.queue.consumer", *arguments],
            env=self._environment(),
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            pass_fds=[read_end],
        )
        os.close(read_end)

    def stop_taking_tasks(self) -> None:
        """Ask Celery to finish the tasks that it is running, and start no others."""
        if self._process is not None:
            self._process.terminate()

    def kill(self) -> None:
        """End the consumer and its children now."""
        if self._process is not None:
            os.close(self._lifeline)
            self._process.kill()
            self._process.wait()
            self._process = None

    def _environment(self) -> dict[str, str]:
        """Return the variables for the consumer."""
        # Celery would let its own variables override the explicit configuration.
        variables = {
            name: value for name, value in os.environ.items() if not name.startswith("CELERY_")
        }
        # A child gets its share of the cores, but at least two, for a file that has no splits.
        cores = system.usable_cores()
        threads = min(cores, max(2, cores // self.concurrency))
        variables.setdefault("POLARS_MAX_THREADS", str(threads))
        return variables | self.broker.settings.environment()
