"""Start a cluster on the second release, and upgrade it while its workers are in mid-task."""

import os
import signal

from bulkfit import StoreError
from tests.soak.history import History
from tests.soak.workload import OPTIONS
from tests.support import releases
from tests.support.servers import until

# Two need merges, so that one still gets there while a scan of the other is held.
_SHAPES = ("grouped", "shuffled", "combined", "shuffled")
_REFUSAL = "an older bulkfit is still using it"
# Long enough that no live worker's heartbeat lapses on a busy machine.
_OLD_LEASE_SECONDS = 10
_START_SECONDS = 600  # the old release may have to compile its kernels


def run_rolling_upgrade(cluster, workload):
    """Hand jobs in flight from old workers to today's, and return the cluster's History.

    The three old workers are held just before a commit. One is stopped and finishes its fit, one
    is stopped and hands its merge back, and the last is killed with its scan.
    """
    site = cluster.site
    folders = site.environment["PYTHONPATH"].split(os.pathsep)
    folders.insert(1, releases.environment_of(releases.SECOND)["PYTHONPATH"])  # after the saboteur
    old = {
        "PYTHONPATH": os.pathsep.join(folders),
        "BULKFIT_LEASE_SECONDS": str(_OLD_LEASE_SECONDS),
    }
    _submit_with_old_release(cluster, workload, old)
    history = History(cluster)
    traps = fit, merge, scan = [site.trap(f"finish_{kind}") for kind in ("fit", "merge", "scan")]
    for _ in traps:
        site.worker(environment=old | {"BULKFIT_SHUTDOWN_SECONDS": "3"})
    until(lambda: all(trap.victim() for trap in traps), _START_SECONDS)

    assert _REFUSAL in site.run("worker", status=1).stderr
    for trap, number in ((fit, signal.SIGTERM), (merge, signal.SIGTERM), (scan, signal.SIGKILL)):
        assert not _can_open(site), "the database was migrated under an old worker"
        worker = cluster.find_worker(trap.caught())
        os.killpg(worker.pid, number)
        if trap is fit:
            trap.release()
        worker.wait(60)

    # Today's workers are refused until the killed worker's heartbeat ends. Then one migrates.
    cluster.wait_until(lambda: history.has_ended(scan.victim()))
    workload.finish()
    return history


def _submit_with_old_release(cluster, workload, environment):
    """Create the database and some jobs with the old release's command."""
    flags = [f"--{name}={value}" for name, value in OPTIONS.items()]
    for shape in _SHAPES:
        folder, options, calm_hash = workload.make_input(shape)
        combine = ["--combine"] if options["combine"] else []
        submitted = cluster.site.run("submit", folder, *flags, *combine, environment=environment)
        workload.expected[submitted.stdout.strip()] = calm_hash
    assert cluster.query("SELECT version_num FROM alembic_version") == [("0002",)]


def _can_open(site):
    """Tell whether today's client may use the database, or is refused because of old workers."""
    try:
        site.client.jobs()
    except StoreError as error:
        assert _REFUSAL in str(error), error
        return False
    return True
