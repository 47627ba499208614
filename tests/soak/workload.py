"""Submit the soak's jobs, and compare the fits of each with those of a calm run."""

import hashlib
import itertools
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from pathlib import PurePosixPath
from unittest import mock

import bulkfit
from bulkfit.steps import file_groups
from bulkfit.store.blobs.dataset_store import MARKER
from tests.support.servers import until
from tests.support.site import sample

OPTIONS = {"by": "k", "degree": 3}
SHAPES = ("frame", "grouped", "shuffled", "combined")
# The shapes whose jobs have a kind of step that not all jobs have.
SHAPES_WITH = {"divide": ("grouped", "shuffled"), "merge": ("shuffled",)}

_SPLIT_BYTES = 30_000
_COMBINED_FILE_ROWS = 200
_TWIN_EVERY = 3
_OUTAGE_SECONDS = 300


def run_in_background(call):
    """Start a call, and return its Future. If the soak fails, the call does not delay its exit."""
    future = Future()

    def run():
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def repeat_through_outages(call):
    """Repeat a call until the database and the store answer, as a careful producer does."""
    deadline = time.monotonic() + _OUTAGE_SECONDS
    while time.monotonic() < deadline:
        with suppress(bulkfit.StoreError):
            return call()
        time.sleep(0.2)
    return call()


def hash_fits(fits):
    """Return a hash of every bit of some results."""
    return hashlib.sha256(fits.results().write_ndjson().encode()).hexdigest()


class Workload:
    """The jobs of one cluster, and what has become of each."""

    def __init__(self, cluster):
        self._cluster, self._client = cluster, cluster.site.client
        self._numbers = itertools.count()
        self._submit = None  # the Future of the latest submit
        self.expected = {}  # for the id of each accepted job, the hash of its calm run
        self.compared, self.deleted, self.pruned = set(), set(), set()  # the ids of jobs
        self.retries = 0  # of jobs that had failed

    def make_input(self, shape):
        """Return new data of one of the SHAPES, its options, and the hash of its calm run."""
        number = next(self._numbers)
        data = rows = sample(30 if shape == "frame" else 80, seed=number)
        if shape in ("shuffled", "combined"):
            rows = rows.sample(fraction=1, shuffle=True, seed=number)
        if shape != "frame":
            parts = rows.iter_slices(_COMBINED_FILE_ROWS if shape == "combined" else len(rows))
            for index, part in enumerate(parts):
                data = self._cluster.site.write(f"inputs/{number}/{index:02}.csv", part).parent
        options = OPTIONS | {"combine": shape == "combined"}
        return data, options, hash_fits(bulkfit.fit_table(data, **options))

    def start_submit(self, shape):
        """Submit a job in the background, unless the last submit is still under way."""
        if self._submit is None or self._submit.done():
            self._wait_for_submit()
            self._submit = run_in_background(lambda: self._submit_job(shape))

    def retry_failed(self):
        """Retry the jobs that have failed, which three faults in one task may cause."""
        for row in self._cluster.query("SELECT DISTINCT job_id FROM tasks WHERE state = 'failed'"):
            with suppress(bulkfit.NotFoundError):  # a twin
                self.retries += self._client.job(row.job_id).retry()

    def compare_succeeded(self):
        """Check that each job that has succeeded has the fits of its calm run."""
        expected = self.expected.copy()
        for job in self._client.jobs():
            if job.id in expected and job.status().state == "succeeded":
                assert hash_fits(job) == expected[job.id], f"job {job.id} has the wrong fits"
                self.compared.add(job.id)

    def finish(self):
        """Let all jobs end. Check that just those remain that nobody removed, with their fits."""

        def is_idle():
            self.retry_failed()
            unfinished = "SELECT 1 FROM tasks WHERE state IN ('queued', 'running', 'failed')"
            return not self._cluster.query(unfinished)

        self._wait_for_submit()
        self._cluster.wait_until(is_idle)
        states = {job.id: job.status().state for job in self._client.jobs()}
        kept = self.expected.keys() - self.deleted - self.pruned
        assert not kept - states.keys(), f"jobs were lost: {kept - states.keys()}"
        assert not states.keys() - kept, f"jobs were doubled or came back: {states.keys() - kept}"
        assert set(states.values()) <= {"succeeded"}, f"jobs are stuck: {states}"
        self.compare_succeeded()

    def delete_everything(self):
        """Delete all jobs, and check that no file and no row of theirs is left."""
        query = self._cluster.query

        def list_remains():
            # A sweep looks a second time for the file of a killed writer, but only after an hour.
            query("UPDATE litter SET not_before = 0")
            self._client._services.sweep()
            files = map(PurePosixPath, self._cluster.store.list_files())
            tables = ("jobs", "tasks", "sources", "fits", "objects", "uses", "litter")
            return [str(file) for file in files if not file.name.startswith(MARKER)] + [
                f"rows of {table}" for table in tables if query(f"SELECT 1 FROM {table} LIMIT 1")
            ]

        for job in self._client.jobs():
            job.delete()
        with suppress(AssertionError):  # the next line says more
            until(lambda: not list_remains())
        assert not (remains := list_remains()), f"left after deleting every job: {remains}"

    def _wait_for_submit(self):
        """Wait for the latest submit, and raise its error if it had one."""
        if self._submit is not None:
            self._submit.result()

    def _submit_job(self, shape):
        """Submit a job. Some have a twin, which shares their files and is deleted while it runs."""
        data, options, calm_hash = self.make_input(shape)
        number = len(self.expected)

        def submit(key):
            return repeat_through_outages(lambda: self._client.submit(data, key=key, **options))

        with mock.patch.multiple(file_groups, SPLIT_BYTES=_SPLIT_BYTES, PACK_BYTES=_SPLIT_BYTES):
            twin = submit(f"twin {number}") if number % _TWIN_EVERY == 0 else None
            self.expected[submit(str(number)).id] = calm_hash
        if twin:
            repeat_through_outages(twin.delete)
