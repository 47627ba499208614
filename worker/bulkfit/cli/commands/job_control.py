"""The commands that watch and control jobs: jobs, status, cancel and retry."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import click

from bulkfit.cli.context import get_services, open_client
from bulkfit.cli.options.common import (
    job_and_settings,
    settings_options,
)
from bulkfit.cli.stderr import print_message, progress_bar, report_outcome
from bulkfit.render import terminal_tables
from bulkfit.status import status_as_json

if TYPE_CHECKING:
    from bulkfit.api.job import Job
    from bulkfit.status import JobStatus

_DEFAULT_TABLE_JOBS = 50

_wait_option = click.option("--wait", is_flag=True, help="Stay until the job ends; fail if it did.")
_format_option = click.option("--format", "format_", type=click.Choice(["table", "json", "jsonl"]))


def wait_for_job(job: Job) -> JobStatus:
    """Wait for a job under a progress bar, and return its status. Ctrl-C leaves it running."""
    try:
        with progress_bar("Waiting for a worker", may_compile=False) as show_progress:
            return job.wait(on_progress=show_progress).status()
    except KeyboardInterrupt:
        print_message(f"job {job.id} goes on: `bulkfit cancel {job.id}` would stop it")
        raise


@click.command()
@click.option(
    "--limit",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help=f"Default {_DEFAULT_TABLE_JOBS}, for a table.",
)
@_format_option
@settings_options
def jobs(limit: int | None, format_: str | None) -> None:
    """List the jobs, the latest first.

    \b
      bulkfit jobs --limit 5
    """
    if format_ in (None, "table"):
        limit = limit or _DEFAULT_TABLE_JOBS
        statuses = get_services().list_jobs(limit + 1)  # one more shows whether there are others
        print(terminal_tables.format_jobs(statuses[:limit]))
        if len(statuses) > limit:
            print(f"\nThese are the latest {limit}. --limit or --format json gives more.")
        return
    records = [status_as_json(status) for status in get_services().list_jobs(limit)]
    if format_ == "json":
        print(json.dumps(records))
    else:
        for record in records:
            print(json.dumps(record))


@click.command()
@_wait_option
@_format_option
@job_and_settings
def status(job: str, wait: bool, format_: str | None) -> int:
    """Show a job's progress, counts, failures, guesses and workers.

    \b
      bulkfit status last --wait
    """
    stored_job = open_client().job(job)
    job_status = wait_for_job(stored_job) if wait else stored_job.status()
    if format_ in (None, "table"):
        print(terminal_tables.format_status(job_status))
    else:
        print(json.dumps(status_as_json(job_status)))
    return 1 if wait and job_status.state != "succeeded" else 0


@click.command()
@job_and_settings
def cancel(job: str) -> None:
    """Stop a job. The fits that it has stored stay.

    \b
      bulkfit cancel june
    """
    stored_job = open_client().job(job)
    outcome = "is cancelled" if stored_job.cancel() else "had already ended"
    print_message(f"job {stored_job.id} {outcome}")


@click.command()
@_wait_option
@job_and_settings
def retry(job: str, wait: bool) -> int:
    """Hand what failed or was cancelled back to the workers.

    \b
      bulkfit retry june --wait
    """
    stored_job = open_client().job(job)
    outcome = "is queued again" if stored_job.retry() else "has nothing to retry"
    print_message(f"job {stored_job.id} {outcome}")
    return report_outcome(wait_for_job(stored_job)) if wait else 0
