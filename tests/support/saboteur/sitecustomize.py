"""Hold a process under test at a chosen point, so that a fault can strike it there.

Python loads this file at start-up, through PYTHONPATH. A test arms a trap by creating a file under
$TRAPS that is named after a point in `install`. The first process to get there leaves its process
id, and waits until it is released.
"""

import os
import signal
import sys
import time
from pathlib import Path

POISON_DEGREE = 7


def spring(point):
    """Wait here until released, if a trap is armed at this point."""
    trap = Path(os.environ["TRAPS"], point)
    try:
        trap.rename(held := trap.with_suffix(".held"))
    except FileNotFoundError:
        return
    trap.with_suffix(".pid").write_text(str(os.getpid()))
    while held.exists():
        time.sleep(0.02)


def spring_at_finish(_database, task, result):
    """Spring the trap before a commit. The scan that divides a file has a trap of its own."""
    spring("finish_divide" if task.kind == "scan" and result.next_steps else f"finish_{task.kind}")


def poison(model):
    """Make a fit of POISON_DEGREE go wrong in the way that the file $TRAPS/poison names."""
    recipe = Path(os.environ["TRAPS"], "poison")
    if model.degree == POISON_DEGREE and recipe.exists():
        match recipe.read_text():
            case "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            case "memory":
                bytearray(1 << 60)
            case "hang":
                time.sleep(600)


def call_before(owner, name, action):
    """Patch a function so that `action` is called first, with its positional arguments."""
    original = getattr(owner, name)

    def replacement(*arguments, **keywords):
        action(*arguments)
        return original(*arguments, **keywords)

    setattr(owner, name, replacement)


def install():
    """Shrink the units of work, and add the points at which traps can be armed."""
    from bulkfit.ingest import grouping
    from bulkfit.steps import file_groups, partition, solve
    from bulkfit.store.blobs import checksums
    from bulkfit.store.db import job_changes, ledger

    # Many splits, chunks and merges from little data.
    grouping.GROUP_POINTS = 1000
    file_groups.SPLIT_BYTES = file_groups.PACK_BYTES = 30_000
    partition.SLICES = 3
    call_before(solve, "fit_batch", lambda _, model: poison(model))
    call_before(job_changes, "accept", lambda *_: spring("accept"))
    call_before(ledger, "finish", spring_at_finish)
    call_before(ledger, "finish_fit", lambda *_: spring("finish_fit"))
    call_before(checksums.ChecksumWriter, "finish", lambda *_: spring("write"))


if "bulkfit.queue.consumer" in sys.orig_argv:
    os.register_at_fork(after_in_child=install)
elif {"submit", "fit"} & set(sys.orig_argv):
    install()
