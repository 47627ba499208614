"""Strike running tasks with faults, and check that no job is lost or doubled. Run `make soak`.

There is a round for each kind of dataset store. It begins with a rolling upgrade. Then, again and
again, a trap holds a task at a chosen point and a fault strikes it there. A task counts as rescued
if its lease then ran out, a worker took it back, and a later attempt finished it.
"""

import argparse
import logging
import os
import random
import sys
import time

from tests.soak.cluster import WORKERS, start_cluster
from tests.soak.faults import LEASE_FAULTS, OTHER_FAULTS, Faults
from tests.soak.stores import Bucket, Mount
from tests.soak.tally import TARGETS, Strike, Tally, record_outcomes
from tests.soak.upgrade import run_rolling_upgrade
from tests.soak.workload import SHAPES, SHAPES_WITH, Workload

STORES = {"s3": Bucket, "directory": Mount}

_OTHER_FAULTS_SHARE = 0.25
# A round gives up after this many strikes for each rescue that it wants, and each target.
_STRIKES_PER_RESCUE = 3
_SUBMIT_PAUSE_SECONDS = 0.5


class Round:
    """The strikes on one cluster."""

    def __init__(self, cluster, tally, rng, is_verbose):
        self._cluster, self._tally, self._rng, self._is_verbose = cluster, tally, rng, is_verbose
        self._workload = Workload(cluster)
        self._history = run_rolling_upgrade(cluster, self._workload)
        self._faults = Faults(cluster, self._workload, self._history, rng)
        self._strikes = []

    def strike_until(self, rescues, is_last):
        """Strike until the whole soak has this many rescues, and every fault has been used.

        The last round also goes on until no target is missed.
        """
        tally = self._tally
        faults = [*LEASE_FAULTS, *OTHER_FAULTS, *self._cluster.store.faults]
        wanted = max(rescues - tally.count_rescued(), 0)
        for _ in range(_STRIKES_PER_RESCUE * (wanted + len(TARGETS))):
            unused, has_enough = tally.list_unused(faults), tally.count_rescued() >= rescues
            missed = tally.list_missed_targets() if is_last else []
            if has_enough and not unused and not missed:
                return
            if unused and (has_enough or self._rng.random() < 0.5):
                fault = self._rng.choice(unused)
            else:
                fault = self._choose_fault(must_cost_lease=has_enough)
            self._strike(fault, self._choose_target(fault, missed if has_enough else []))

    def check(self):
        """Let the jobs end, check all that was promised, and return a summary."""
        workload, history = self._workload, self._history
        workload.finish()
        history.check(workload.pruned)
        record_outcomes(self._strikes, history)
        workload.delete_everything()
        removed_unseen = workload.expected.keys() - workload.compared
        return (
            f"{len(self._strikes)} faults, {history.count_finished()} tasks, "
            f"{len(workload.expected)} jobs. {len(workload.compared)} had the fits of a calm run, "
            f"and {len(removed_unseen)} were deleted or pruned before they could be compared. "
            f"Prune took {len(workload.pruned)} in all, and {workload.retries} failed and were "
            "retried. With every job deleted, no file is left."
        )

    def _choose_fault(self, must_cost_lease):
        """Return the name of a random fault."""
        weights = LEASE_FAULTS
        if not must_cost_lease and self._rng.random() < _OTHER_FAULTS_SHARE:
            store = self._cluster.store
            weights = dict.fromkeys(OTHER_FAULTS, 1) | dict.fromkeys(store.faults, store.weight)
        return self._rng.choices(list(weights), list(weights.values()))[0]

    def _choose_target(self, fault, preferred):
        """Return one of the targets that faults like this one have struck least often."""
        targets = preferred or TARGETS
        if fault in self._cluster.store.faults:  # aim at tasks that still need the store
            points = ("work",) if fault == "break_downloads" else ("work", "write")
            targets = [
                target
                for target in TARGETS
                if target.point in points and target.kind != "divide" and target != ("fit", "write")
            ]
        earlier = [
            strike.target
            for strike in self._tally.strikes
            if (strike.fault in LEASE_FAULTS) == (fault in LEASE_FAULTS)
        ]
        return min(targets, key=lambda target: (earlier.count(target), self._rng.random()))

    def _strike(self, fault, target):
        """Wait for a task to reach a target, and strike it with a fault."""
        cluster, workload = self._cluster, self._workload
        workload.retry_failed()
        trap = cluster.site.trap(f"{target.point}_{target.kind}")
        next_look = 0

        def find_victim():
            nonlocal next_look
            if not trap.victim() and time.monotonic() > next_look:
                next_look = time.monotonic() + _SUBMIT_PAUSE_SECONDS
                if len(cluster.query("SELECT 1 FROM tasks WHERE state = 'queued'")) < WORKERS:
                    workload.start_submit(self._rng.choice(SHAPES_WITH.get(target.kind, SHAPES)))
            return trap.victim()

        strike = Strike(fault, target, cluster.wait_until(find_victim))
        if self._is_verbose:
            print(time.strftime("%X"), fault, *target, strike.victim, flush=True)
        if fault not in LEASE_FAULTS:  # so that a submit meets the fault too
            workload.start_submit(self._rng.choice(SHAPES))
        getattr(self._faults, fault)(trap)
        trap.release()
        self._strikes.append(strike)
        self._tally.strikes.append(strike)
        self._history.check(workload.pruned)
        record_outcomes(self._strikes, self._history)


def parse_arguments():
    """Return the options of the command line."""
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--rescues", type=int, default=300, help="fail with fewer (default: 300)")
    parser.add_argument("--lease", type=float, default=2, help="in seconds; raise it under load")
    parser.add_argument("--store", choices=STORES, help="run only the round on this kind of store")
    parser.add_argument("--seed", type=int, default=1, help="of the choices; timing still varies")
    parser.add_argument("--verbose", action="store_true", help="print each fault as it strikes")
    return parser.parse_args()


def main():
    """Run the soak. Exit with an error if it finds a fault, or has proved too little."""
    options = parse_arguments()
    for name in [name for name in os.environ if name.startswith("BULKFIT_")]:
        del os.environ[name]  # the soak must never reach a developer's own services
    logging.getLogger("bulkfit").setLevel(logging.ERROR)
    rng, tally, started = random.Random(options.seed), Tally(), time.monotonic()
    stores = [options.store] if options.store else list(STORES)
    for number, store in enumerate(stores, start=1):
        with start_cluster(store, options.lease) as cluster:
            soak_round = Round(cluster, tally, rng, options.verbose)
            print(f"{store}: today's workers finished the second release's jobs.", flush=True)
            soak_round.strike_until(options.rescues * number // len(stores), number == len(stores))
            print(f"{store}: {soak_round.check()}", flush=True)

    tally.print_tables()
    store_faults = [fault for store in stores for fault in STORES[store].faults]
    faults = [*LEASE_FAULTS, *OTHER_FAULTS, *store_faults]
    if shortfalls := tally.list_shortfalls(options.rescues, faults):
        sys.exit(f"The soak proved too little: {'; '.join(shortfalls)}.")
    minutes = (time.monotonic() - started) / 60
    print(f"{tally.count_rescued()} tasks rescued in {minutes:.1f} min, none lost or doubled.")


if __name__ == "__main__":
    main()
