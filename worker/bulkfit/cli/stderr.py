"""Write to stderr: notes, errors, and a progress bar if it is a terminal. Stdout is for data."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bulkfit.render import terminal_tables
from bulkfit.render.safe_text import escape_controls

if TYPE_CHECKING:
    from bulkfit.status import JobStatus, Progress


def print_message(text: str) -> None:
    """Print one line for the user, with any control characters in it escaped."""
    print(f"bulkfit: {escape_controls(text)}", file=sys.stderr, flush=True)


def report_outcome(status: JobStatus) -> int:
    """Print a job's uncertain guesses, notes and failures, and return the exit status."""
    for line in (
        *terminal_tables.list_uncertain_guesses(status),
        *terminal_tables.list_notes(status),
    ):
        print_message(f"note: {line}")
    has_succeeded = status.state == "succeeded"
    if status.id and not has_succeeded:
        print_message(
            f"job {status.id} ended as {status.state}, with {status.series_done:,} fits stored"
        )
    for line in terminal_tables.list_failures(status):
        print_message(f"error: {line}")
    return 0 if has_succeeded else 1


class NoteHandler(logging.Handler):
    """A log handler that prints bulkfit's own warnings, and any record with a traceback.

    It skips the warnings about tasks, because the job's status reports their failures.
    """

    def emit(self, record: logging.LogRecord) -> None:
        """Print a record if it is meant for the user."""
        is_note = record.name.startswith("bulkfit.") and not hasattr(record, "task_id")
        if is_note or record.exc_info:
            print(f"bulkfit: {self.format(record)}", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(
    description: str, may_compile: bool = True
) -> Iterator[Callable[[Progress], None] | None]:
    """Show a progress bar, and yield the callback that moves it. Without a terminal, yield None.

    With `may_compile`, a second line appears while a kernel is being compiled. That imports the
    solvers, so a command that runs no kernel turns it off.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as rich_progress
    from rich.console import Console

    display = rich_progress.Progress(
        rich_progress.TextColumn("{task.description}"),
        rich_progress.BarColumn(),
        rich_progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar = display.add_task(description, total=None)

    def show_progress(progress: Progress) -> None:
        """Move the bar. Reading fills its first half, and fitting its second."""
        if progress.state == "queued":
            display.update(bar, description="Waiting for a worker")
            return
        if progress.series:
            label = f"Fitted {progress.series_done:,} series"
            share = progress.share_read * (1 + progress.series_done / progress.series) / 2
        else:
            label = f"Reading {progress.files:,} {'files' if progress.files > 1 else 'file'}"
            share = progress.share_read / 2
        display.update(bar, description=label, total=1, completed=share)

    @contextmanager
    def show_compilation(kernel: str) -> Iterator[None]:
        line = display.add_task(f"Compiling the {kernel} kernel, once for this machine", total=None)
        yield
        display.remove_task(line)

    with display:
        if may_compile:
            from bulkfit.solvers import native

            native.compilation_watchers[:] = [show_compilation]
        yield show_progress
