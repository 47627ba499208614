"""The command for monitoring systems: metrics."""

from contextlib import closing

import click

from bulkfit.cli import options


@click.command()
@options.settings_options
def metrics() -> None:
    """Print the backlog and the number of workers, as Prometheus text.

    \b
      bulkfit metrics > bulkfit.prom
    """
    from bulkfit.settings import Settings
    from bulkfit.store.db.database import Database
    from bulkfit.store.db.metrics import prometheus_text

    with closing(Database(Settings.load(**options.settings()))) as database:
        print(prometheus_text(database), end="")
