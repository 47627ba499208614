"""Loaded into the processes under test, to stop them at the worst moment.

A test arms a trap by creating a file under $TRAPS that is named after a function of
the ledger. The first process to get there leaves its process id, and waits until it is released.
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

    def replacement(*arguments):
        action(*arguments)
        return original(*arguments)

    setattr(owner, name, replacement)


def install():
    from bulkfit import pipeline
    from bulkfit.ingest import grouping
    from bulkfit.store import ledger

    grouping.GROUP_POINTS = pipeline.GROUP_POINTS = 1000  # many chunks from little data
    before(pipeline, "fit_batch", lambda _, model: poison(model))
    for point in ("accept", "finish_prepare", "finish_fit"):
        before(ledger, point, lambda *_, point=point: spring(point))


if "bulkfit.queue.consumer" in sys.orig_argv:
    os.register_at_fork(after_in_child=install)
elif {"submit", "fit"} & set(sys.orig_argv):
    install()
