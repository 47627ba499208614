"""The commands that give space back: delete, prune and adopt."""

from __future__ import annotations

import click

from bulkfit.cli import options
from bulkfit.cli.terminal import say
from bulkfit.render import terminal_tables


@click.command()
@click.argument("jobs", nargs=-1, required=True, type=options.utf8, metavar="JOB...")
@options.settings_options
def delete(jobs: list[str]) -> None:
    """Remove jobs, their fits, and the files that no other job uses.

    \b
      bulkfit delete june july
    """
    client, services = options.client(), options.services()
    services.open_to_delete(jobs)
    ids = list(dict.fromkeys(client.job(job).id for job in jobs))  # a typo deletes none
    services.delete(ids)
    for job_id in ids:
        say(f"job {job_id} is deleted")


@click.command()
@options.option("--older-than", "AGE", "Since it ended, in s, min, h or d.", required=True)
@click.option("--dry-run", is_flag=True, help="List the jobs, and delete none.")
@options.settings_options
def prune(older_than: str, dry_run: bool) -> None:
    """Delete the jobs that ended long enough ago, and list them.

    \b
      bulkfit prune --older-than 30d --dry-run
    """
    if found := options.client().prune(older_than, dry_run=dry_run):
        print(terminal_tables.jobs(found))
    count = f"{len(found):,} job{'s' * (len(found) != 1)}"
    say(f"{count} would be deleted" if dry_run else f"{count} deleted")


@click.command()
@options.settings_options
def adopt() -> None:
    """Let this copy of a database, such as a restored backup, remove files from the dataset store.

    The database that it was copied from must be out of use: its jobs may lose their files.

    \b
      bulkfit adopt
    """
    services = options.services()
    services.adopt()
    say(f"{services.datasets.location} now belongs to this database")
