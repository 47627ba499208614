"""One installation under the soak: PostgreSQL, Redis, a dataset store and three workers."""

import os
import tempfile
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import psycopg
from psycopg.rows import namedtuple_row

from tests.soak.stores import Bucket, Mount, open_store
from tests.support.servers import Postgres, Redis, until
from tests.support.site import Site

WORKERS = 3
SHUTDOWN_SECONDS = 1
_PATIENCE_SECONDS = 300
_LOG_LINES_SHOWN = 40


@dataclass
class Cluster:
    """The servers and the workers of a site."""

    site: Site
    postgres: Postgres
    broker: Redis
    store: Bucket | Mount
    lease: float  # in seconds
    workers: list = field(default_factory=list)  # the processes of today's workers
    _connection: psycopg.Connection | None = None

    def query(self, statement, *values):
        """Run SQL on a connection that is not bulkfit's, and return any rows."""
        if self._connection is None:
            url = self.site.settings["database_url"]
            self._connection = psycopg.connect(url, autocommit=True, row_factory=namedtuple_row)
        cursor = self._connection.execute(statement, values or None, prepare=False)
        return cursor.fetchall() if cursor.description else []

    def disconnect(self):
        """Close the connection of `query`, which opens a new one when it needs to."""
        if self._connection is not None:
            self._connection.close()
        self._connection = None

    def replace_ended_workers(self):
        """Start a worker for each that is missing, as its host would.

        Besides those that were killed, one that starts during an outage refuses to run.
        """
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        self.workers += [self.site.worker() for _ in range(WORKERS - len(self.workers))]

    def wait_until(self, condition):
        """Wait for a condition to hold and return its value, keeping the workers running."""
        return until(lambda: self.replace_ended_workers() or condition(), _PATIENCE_SECONDS)

    def find_worker(self, pid):
        """Return the worker that a process of a pool belongs to."""
        group = os.getpgid(pid)
        return next(worker for worker in self.site.processes if worker.pid == group)


@contextmanager
def start_cluster(store_kind, lease):
    """Yield a Cluster with an empty database and no workers yet. On an error, show its log."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Postgres() as postgres,
        Redis() as broker,
        open_store(store_kind, Path(folder)) as store,
    ):
        urls = {"database_url": postgres.new_database(), "broker_url": broker.url}
        with closing(Site(Path(folder), data_url=store.url, **urls).sabotage(lease)) as site:
            site.environment["BULKFIT_SHUTDOWN_SECONDS"] = str(SHUTDOWN_SECONDS)
            site.log.touch()
            cluster = Cluster(site, postgres, broker, store, lease)
            try:
                yield cluster
            except BaseException:
                print(*site.log.read_text().splitlines()[-_LOG_LINES_SHOWN:], sep="\n")
                raise
            finally:
                cluster.disconnect()
