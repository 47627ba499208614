"""The commands that free storage space: delete, prune and adopt."""

from __future__ import annotations

import click

from bulkfit.cli.context import get_services, open_client
from bulkfit.cli.options.common import (
    decode_utf8,
    settings_options,
    text_option,
)
from bulkfit.cli.stderr import print_message
from bulkfit.render import terminal_tables


@click.command()
@click.argument("jobs", nargs=-1, required=True, type=decode_utf8, metavar="JOB...")
@settings_options
def delete(jobs: list[str]) -> None:
    """Remove jobs, their fits, and the files that no other job uses.

    \b
      bulkfit delete june july
    """
    client, services = open_client(), get_services()
    services.open_to_delete(jobs)
    # Look them all up first, so that nothing is deleted if one name is mistyped.
    job_ids = list(dict.fromkeys(client.job(job).id for job in jobs))
    services.delete(job_ids)
    for job_id in job_ids:
        print_message(f"job {job_id} is deleted")


@click.command()
@text_option("--older-than", "AGE", "Since it ended, in s, min, h or d.", required=True)
@click.option("--dry-run", is_flag=True, help="List the jobs, and delete none.")
@settings_options
def prune(older_than: str, dry_run: bool) -> None:
    """Delete the jobs that ended long enough ago, and list them.

    \b
      bulkfit prune --older-than 30d --dry-run
    """
    old_jobs = open_client().prune(older_than, dry_run=dry_run)
    if old_jobs:
        print(terminal_tables.format_jobs(old_jobs))
    count = "1 job" if len(old_jobs) == 1 else f"{len(old_jobs):,} jobs"
    print_message(f"{count} would be deleted" if dry_run else f"{count} deleted")


@click.command()
@settings_options
def adopt() -> None:
    """Let this copy of a database, such as a restored backup, remove files from the dataset store.

    The database that it was copied from must be out of use: its jobs may lose their files.

    \b
      bulkfit adopt
    """
    services = get_services()
    services.adopt()
    print_message(f"{services.datasets.location} now belongs to this database")
