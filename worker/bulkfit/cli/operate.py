"""The commands that follow and steer jobs: jobs, status, cancel and retry."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import click

from bulkfit.cli import options
from bulkfit.cli.terminal import progress_bar, say
from bulkfit.render import terminal_tables
from bulkfit.status import status_as_json

if TYPE_CHECKING:
    from bulkfit.api.job import Job
    from bulkfit.status import JobStatus

_LATEST = 50
_wait_option = click.option("--wait", is_flag=True, help="Stay until the job ends; fail if it did.")
_format_option = click.option("--format", "format_", type=click.Choice(["table", "json", "jsonl"]))


def follow(job: Job) -> JobStatus:
    try:
        with progress_bar("Waiting for a worker", compiles=False) as move:
            return job.wait(on_progress=move).status()
    except KeyboardInterrupt:
        say(f"job {job.id} goes on: `bulkfit cancel {job.id}` would stop it")
        raise


def conclude(status: JobStatus) -> int:
    """Say what went wrong, and which guesses a person should check. Return the exit status."""
    for line in (*terminal_tables.doubts(status), *terminal_tables.notes(status)):
        say(f"note: {line}")
    if status.state != "succeeded" and status.id:
        say(f"job {status.id} ended as {status.state}, with {status.series_done:,} fits stored")
    for line in terminal_tables.failures(status):
        say(f"error: {line}")
    return int(status.state != "succeeded")


@click.command()
@click.option(
    "--limit", type=click.IntRange(1, 10**9), metavar="N", help=f"Default {_LATEST}, for a table."
)
@_format_option
@options.settings_options
def jobs(limit: int | None, format_: str | None) -> None:
    """List the jobs, the latest first.

    \b
      bulkfit jobs --limit 5
    """
    if format_ in (None, "table"):
        limit = limit or _LATEST
        statuses = options.services().list_jobs(limit + 1)
        print(terminal_tables.jobs(statuses[:limit]))
        if statuses[limit:]:
            print(f"\nThese are the latest {limit}. --limit or --format json gives more.")
        return
    records = [status_as_json(status) for status in options.services().list_jobs(limit)]
    for line in records if format_ == "jsonl" else [records]:
        print(json.dumps(line))


@click.command()
@_wait_option
@_format_option
@options.job_argument
def status(job: str, wait: bool, format_: str | None) -> int:
    """Show a job's progress, counts, failures, guesses and workers.

    \b
      bulkfit status last --wait
    """
    found = options.client().job(job)
    now = follow(found) if wait else found.status()
    print(
        terminal_tables.status(now)
        if format_ in (None, "table")
        else json.dumps(status_as_json(now))
    )
    return int(wait and now.state != "succeeded")


@click.command()
@options.job_argument
def cancel(job: str) -> None:
    """Stop a job. The fits that it has stored stay.

    \b
      bulkfit cancel june
    """
    found = options.client().job(job)
    say(f"job {found.id} " + ("is cancelled" if found.cancel() else "had already ended"))


@click.command()
@_wait_option
@options.job_argument
def retry(job: str, wait: bool) -> int:
    """Hand what failed or was cancelled back to the workers.

    \b
      bulkfit retry june --wait
    """
    found = options.client().job(job)
    say(f"job {found.id} " + ("is queued again" if found.retry() else "has nothing to retry"))
    return conclude(follow(found)) if wait else 0
