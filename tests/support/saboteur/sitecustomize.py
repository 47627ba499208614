"""Loaded into the processes under test, to stop them at the worst moment.

A test arms a trap by creating a file under $TRAPS that is named after a point in `install`.
The first process to get there leaves its process id, and waits until it is released.
"""

import os
import signal
import sys
import time
from pathlib import Path

POISON_DEGREE = 7


def spring(point):
    trap = Path(os.environ["TRAPS"], point)
    try:
        trap.rename(held := trap.with_suffix(".held"))
    except FileNotFoundError:
        return
    trap.with_suffix(".pid").write_text(str(os.getpid()))
    while held.exists():
        time.sleep(0.02)


def spring_at_end(_database, task, result):
    """A large file's first scan only cuts it into splits."""
    spring("finish_cut" if task.kind == "scan" and result.next_steps else f"finish_{task.kind}")


def poison(model):
    recipe = Path(os.environ["TRAPS"], "poison")
    if model.degree == POISON_DEGREE and recipe.exists():
        match recipe.read_text():
            case "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            case "memory":
                bytearray(1 << 60)
            case "hang":
                time.sleep(600)


def before(owner, name, action):
    original = getattr(owner, name)

    def replacement(*arguments, **keywords):
        action(*arguments)
        return original(*arguments, **keywords)

    setattr(owner, name, replacement)


def install():
    from bulkfit.ingest import grouping
    from bulkfit.steps import file_groups, partition, solve
    from bulkfit.store.blobs import checksums
    from bulkfit.store.db import job_changes, ledger

    # Many splits, chunks and merges from little data.
    grouping.GROUP_POINTS, file_groups.SPLIT_BYTES, file_groups.PACK_BYTES, partition.SLICES = (
        1000,
        30_000,
        30_000,
        3,
    )
    before(solve, "fit_batch", lambda _, model: poison(model))
    before(job_changes, "accept", lambda *_: spring("accept"))
    before(ledger, "finish", spring_at_end)
    before(ledger, "finish_fit", lambda *_: spring("finish_fit"))
    before(checksums.ChecksumWriter, "finish", lambda *_: spring("write"))


if "bulkfit.queue.consumer" in sys.orig_argv:
    os.register_at_fork(after_in_child=install)
elif {"submit", "fit"} & set(sys.orig_argv):
    install()
