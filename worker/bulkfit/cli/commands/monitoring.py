"""The command for monitoring systems: metrics."""

from contextlib import closing

import click

from bulkfit.cli.context import get_setting_flags
from bulkfit.cli.options.common import (
    settings_options,
)


@click.command()
@settings_options
def metrics() -> None:
    """Print the backlog and the number of workers, as Prometheus text.

    \b
      bulkfit metrics > bulkfit.prom
    """
    from bulkfit.settings import Settings
    from bulkfit.store.db.database import Database
    from bulkfit.store.db.metrics import prometheus_text

    with closing(Database(Settings.load(**get_setting_flags()))) as database:
        print(prometheus_text(database), end="")
