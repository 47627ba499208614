"""The command that runs submitted jobs: worker."""

from __future__ import annotations

import click

from bulkfit.cli.context import get_setting_flags
from bulkfit.cli.options.common import (
    settings_options,
)


@click.command()
@click.option(
    "--concurrency",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Tasks to run at once. Default: one per core.",
)
@click.option("--burst", is_flag=True, help="Exit once every job has finished.")
@click.option("--check", is_flag=True, help="Only check that a worker on this host is alive.")
@settings_options
def worker(concurrency: int | None, burst: bool, check: bool) -> None:
    """Run submitted jobs. With no broker set, start the embedded one.

    \b
      bulkfit worker --concurrency 4
    """
    from bulkfit import system
    from bulkfit.queue import logs, supervisor
    from bulkfit.settings import Settings

    system.check_can_run_workers()
    settings = Settings.load(**get_setting_flags())
    if check:
        supervisor.check_alive(settings)
        return
    logs.configure(settings)
    supervisor.run(settings, concurrency or system.usable_cores(), burst)
