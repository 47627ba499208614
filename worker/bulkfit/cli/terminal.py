"""Everything that goes to stderr: notes, and progress where a person is watching."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bulkfit.render.safe_text import visible

if TYPE_CHECKING:
    from bulkfit.status import Progress


def say(text: str) -> None:
    print(f"bulkfit: {visible(text)}", file=sys.stderr, flush=True)


class Notes(logging.Handler):
    """Prints bulkfit's warnings, except the log of tasks, whose failures the job's status gives."""

    def emit(self, record: logging.LogRecord) -> None:
        is_note = record.name.startswith("bulkfit.") and not hasattr(record, "task_id")
        if is_note or record.exc_info:
            print(f"bulkfit: {self.format(record)}", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(doing: str, compiles: bool = True) -> Iterator[Callable[[Progress], None] | None]:
    """Yield the function that moves the bar, or None if stderr is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.TextColumn("{task.description}"), bars.BarColumn(), bars.TimeElapsedColumn())
    display = bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    bar = display.add_task(doing, total=None)

    def move(now: Progress) -> None:
        if now.state == "queued":
            display.update(bar, description="Waiting for a worker")
        elif not now.series:
            read_options = f"Reading {now.files:,} file{'s' * (now.files > 1)}"
            display.update(bar, description=read_options, total=1, completed=now.share_read / 2)
        else:
            share = now.share_read * (1 + now.series_done / now.series) / 2
            display.update(
                bar, description=f"Fitted {now.series_done:,} series", total=1, completed=share
            )

    @contextmanager
    def compiling(kernel: str) -> Iterator[None]:
        step = display.add_task(f"Compiling the {kernel} kernel, once for this machine", total=None)
        yield
        display.remove_task(step)

    with display:
        if compiles:
            from bulkfit.solvers import native

            native.compilation_watchers[:] = [compiling]
        yield move
