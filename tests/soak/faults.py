"""The faults of the soak. Each strikes while a trap holds a task at a chosen point."""

import os
import signal
import time
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from unittest import mock

from bulkfit import NotFoundError
from bulkfit.store.db import job_changes
from tests.soak.workload import run_in_background

# These cost a task its lease. The numbers are their shares, which favour the quickest.
LEASE_FAULTS = {"kill_pool_child": 7, "kill_worker": 2, "freeze_worker": 2}
# Each kind of store adds its own to these.
OTHER_FAULTS = (
    "terminate_worker",
    "pause_worker",
    "kill_redis",
    "flush_redis",
    "freeze_redis",
    "restart_postgres",
    "cancel_and_retry",
    "delete_job",
    "prune_and_retry",
)

_LOCK_WAIT_SECONDS = 0.5
_RACE_SECONDS = 0.05


@contextmanager
def stopped(send_signal):
    """Suspend some processes for the length of a block, given the function that signals them."""
    send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        send_signal(signal.SIGCONT)


class Faults:
    """Each public method is a fault. It takes a trap that holds a process, and may release it."""

    def __init__(self, cluster, workload, history, rng):
        self._cluster, self._workload, self._history, self._rng = cluster, workload, history, rng
        self._client = cluster.site.client

    def kill_pool_child(self, trap):
        """Kill the process that runs the task."""
        os.kill(trap.caught(), signal.SIGKILL)

    def kill_worker(self, trap):
        """Kill all processes of the task's worker."""
        worker = self._cluster.find_worker(trap.caught())
        os.killpg(worker.pid, signal.SIGKILL)
        worker.wait()

    def freeze_worker(self, trap):
        """Suspend the worker until its task is taken back, and then let it try to go on."""
        with self._worker_stopped(trap):
            trap.release()
            self._cluster.wait_until(lambda: self._history.has_ended(trap.victim()))
            self._sleep(leases=0.5)  # the next attempt may be queued, running or done

    def pause_worker(self, trap):
        """Suspend the worker for about a lease, so that it races its rescue."""
        with self._worker_stopped(trap):
            trap.release()
            self._sleep(leases=1.5)

    def terminate_worker(self, trap):
        """Stop the worker with SIGTERM. It finishes its task, or has to hand it back."""
        worker = self._cluster.find_worker(trap.caught())
        os.killpg(worker.pid, signal.SIGTERM)
        if self._rng.random() < 0.5:
            trap.release()
        assert worker.wait(60) == 0, "a worker did not end cleanly on SIGTERM"

    def kill_redis(self, trap):
        """Kill Redis, and start it again empty."""
        self._cluster.broker.stop()
        trap.release()
        self._sleep(leases=0.5)
        self._cluster.broker.start()

    def flush_redis(self, trap):
        """Wipe Redis."""
        self._cluster.broker.client().flushall()

    def freeze_redis(self, trap):
        """Suspend Redis for a while."""
        with stopped(self._cluster.broker.process.send_signal):
            trap.release()
            self._sleep(leases=1.5)

    def restart_postgres(self, trap):
        """Crash PostgreSQL, and start it again."""
        self._cluster.disconnect()
        self._cluster.postgres.stop()
        trap.release()
        self._cluster.postgres.start()

    def take_store_down(self, trap):
        """Make S3 drop every connection for a while."""
        self._release_during(trap, self._cluster.store.misbehaving(lambda *_: "down"))

    def break_downloads(self, trap):
        """Make S3 send only half of each download for a while."""
        outage = self._cluster.store.misbehaving(lambda verb, _: "cut" if verb == "GET" else None)
        self._release_during(trap, outage)

    def unmount_store(self, trap):
        """Leave only the store's empty mount point for a while."""
        self._release_during(trap, self._cluster.store.unmounted())

    def cancel_and_retry(self, trap):
        """Cancel the task's job and retry it, so that the old attempt races a new one."""
        self._race(trap, lambda job: (job.cancel(), job.retry()))

    def delete_job(self, trap):
        """Delete the task's job."""
        self._workload.deleted.add(trap.victim().job_id)
        self._race(trap, lambda job: job.delete())

    def prune_and_retry(self, trap):
        """Cancel the task's job, prune all ended jobs, and retry it once prune has listed it."""
        self._workload.compare_succeeded()  # while they are there
        self._race(trap, self._prune_and_retry)

    def _prune_and_retry(self, job):
        """Let a retry race the deletion of a job by prune. Just one of them may succeed."""
        delete, retries = job_changes.delete, []
        head_start = self._rng.choice([None, self._rng.uniform(0, _RACE_SECONDS)])

        def retry_and_delete(database, job_id, ended_seconds_ago=None):
            if job_id == job.id and ended_seconds_ago is not None:
                retries.append(run_in_background(job.retry))
                wait(retries, head_start)
            return delete(database, job_id, ended_seconds_ago)

        job.cancel()
        with mock.patch.object(job_changes, "delete", retry_and_delete):
            self._workload.pruned |= {status.id for status in self._client.prune("0s")}
        for retry in retries:
            retry.result()
        job.retry()  # in case that prune did not list it

    def _race(self, trap, action):
        """Act on the task's job as its user, and release the task during that or just after.

        A task that is held inside a transaction makes the action wait for its locks.
        """
        with suppress(NotFoundError):  # the job was a twin, and has just been deleted
            job = self._client.job(trap.victim().job_id)
            acting = run_in_background(lambda: action(job))
            wait([acting], self._rng.uniform(0, _LOCK_WAIT_SECONDS))
            trap.release()
            self._cluster.wait_until(acting.done)
            acting.result()

    def _release_during(self, trap, outage):
        """Let the task go on in an outage of the store, which lasts until its attempt has ended.

        The S3 client's own retries would hide a shorter one.
        """
        with outage:
            trap.release()
            self._cluster.wait_until(lambda: self._history.has_ended(trap.victim()))
            self._sleep(leases=0.5)

    def _worker_stopped(self, trap):
        """Return a context in which the worker that a trap holds is suspended."""
        worker = self._cluster.find_worker(trap.caught())
        return stopped(lambda number: os.killpg(worker.pid, number))

    def _sleep(self, leases):
        """Sleep for a random time, of up to this many leases."""
        time.sleep(self._rng.uniform(0.1, 1) * leases * self._cluster.lease)
