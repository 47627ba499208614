"""Hold a process under test at a chosen point, so that a fault can strike it there.

Python loads this file at start-up, through PYTHONPATH. A test arms a trap by creating a file under
$TRAPS. The first process to get there says who it is, and waits until it is released.

The trap `accept` holds a submit just before it commits its job. The others are named
`<point>_<kind>`. The kinds are `divide` (the scan that divides a file into splits), `scan`, `plan`,
`merge` and `fit`. The points are:

    work     It has read some of its input.
    write    Its artifact is partly written. The artifact of `divide` is only a row, which it is
             about to insert. A fit has marked its task done, and is about to insert its fits.
    finish   It is about to begin the transaction that ends its task.
    commit   That transaction has made all its changes, and is about to commit.
    done     It has committed, and has not yet woken any worker for the tasks that follow.

`work` and `write` assume one task at a time in a process, as in a worker. The second release has
only `finish`, and counts `divide` as `scan`.
"""

import os
import runpy
import signal
import sys
import threading
import time
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

# This file takes the place of the one that makes our own deprecated calls errors.
runpy.run_path(str(Path(__file__).parents[1] / "strict/sitecustomize.py"))

POISON_DEGREE = 7

# Sizes that make many splits, chunks and merges of little data.
GROUP_POINTS, SPLIT_BYTES, SLICES = 1000, 30_000, 3

running_task = None
this_thread = threading.local()  # `finishing` is the task that it is ending, if any


def spring(name, task=None):
    """Wait here until released, if the trap of this name is armed."""
    trap = Path(os.environ["TRAPS"], name)
    try:
        trap.rename(held := trap.with_suffix(f".{os.getpid()}"))
    except FileNotFoundError:
        return
    attempt = f"{task.job_id} {task.id} {task.attempt}" if task else "- 0 0"
    trap.with_suffix(".caught").write_text(f"{os.getpid()} {attempt}")
    while held.exists():
        time.sleep(0.02)


def kind_of(task):
    """Return a task's kind, which is `divide` for the first scan of a large file."""
    return "divide" if task.kind == "scan" and task.step.params.split_bytes else task.kind


def spring_at(point, task):
    """Spring the trap for a task's kind at this point. Outside a task, do nothing."""
    if task is not None:
        spring(f"{point}_{kind_of(task)}", task)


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


def trap_work_and_write():
    """Add the points `work` and `write`, but for the `write` of a fit."""
    from bulkfit.executors.attempt import Attempt
    from bulkfit.store.blobs.checksums import ChecksumWriter
    from bulkfit.store.blobs.dataset_store import DatasetStore
    from bulkfit.store.db import objects

    read = DatasetStore.read

    def remember_task(attempt):
        global running_task
        running_task = attempt._task

    def read_and_spring(*arguments):
        content = read(*arguments)
        spring_at("work", running_task)
        return content

    def spring_if_dividing(*_):
        if running_task and kind_of(running_task) == "divide":
            spring_at("write", running_task)

    call_before(Attempt, "run", remember_task)
    DatasetStore.read = read_and_spring
    call_before(ChecksumWriter, "finish", lambda _: spring_at("write", running_task))
    call_before(objects, "register", spring_if_dividing)


def trap_commits():
    """Add the points `finish`, `commit` and `done`, and the `write` of a fit."""
    import sqlalchemy as sa

    from bulkfit.store.db import ledger

    finish, finish_fit = ledger.finish, ledger.finish_fit

    def finish_with_traps(transition, database, task, result):
        spring_at("finish", task)
        this_thread.finishing = task
        try:
            queued = transition(database, task, result)
        finally:
            this_thread.finishing = None
        spring_at("done", task)
        return queued

    def finish_fit_with_traps(database, task, fits):
        def insert(connection):
            spring_at("write", task)
            fits.insert(connection)

        finish_with_traps(finish_fit, database, task, replace(fits, insert=insert))

    def spring_if_finishing(_connection):
        spring_at("commit", getattr(this_thread, "finishing", None))

    ledger.finish = lambda *arguments: finish_with_traps(finish, *arguments)
    ledger.finish_fit = finish_fit_with_traps
    sa.event.listen(sa.Engine, "commit", spring_if_finishing)  # called before the driver's commit


def install():
    """Shrink the units of work, and add the points at which traps can be armed."""
    if find_spec("bulkfit.steps.lots"):
        install_in_second_release()
        return
    from bulkfit.ingest import grouping
    from bulkfit.steps import file_groups, partition, solve
    from bulkfit.store.db import job_changes

    grouping.GROUP_POINTS, partition.SLICES = GROUP_POINTS, SLICES
    file_groups.SPLIT_BYTES = file_groups.PACK_BYTES = SPLIT_BYTES
    call_before(solve, "fit_batch", lambda _, model: poison(model))
    call_before(job_changes, "accept", lambda *_: spring("accept"))
    trap_work_and_write()
    trap_commits()


def install_in_second_release():
    """Shrink the units of work and add the point `finish`, under the names of that release."""
    from bulkfit.ingest import grouping
    from bulkfit.steps import dealing, lots
    from bulkfit.store import ledger

    grouping.GROUP_POINTS, dealing.SLICES = GROUP_POINTS, SLICES
    lots.SPLIT_BYTES = lots.PACK_BYTES = SPLIT_BYTES
    for transition in ("finish", "finish_fit"):
        call_before(ledger, transition, lambda _, task, *rest: spring(f"finish_{task.kind}", task))


if "bulkfit.queue.consumer" in sys.orig_argv:
    os.register_at_fork(after_in_child=install)
elif {"submit", "fit"} & set(sys.orig_argv):
    install()
