"""The commands that show a job's fits: results, plot and report."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bulkfit.cli.context import open_client, open_results
from bulkfit.cli.options.common import (
    job_and_settings,
    repeatable_option,
)
from bulkfit.cli.options.output_flags import filter_options, output_options, required_output_option
from bulkfit.cli.output import OutputTarget
from bulkfit.cli.stderr import progress_bar

if TYPE_CHECKING:
    pass


@click.command()
@filter_options
@repeatable_option("--status", "STATUS", "Only this status")
@repeatable_option("--sort", "FIELD", "Ascending, or -FIELD for descending")
@repeatable_option("--columns", "FIELD,...", "Only these fields")
@click.option("--limit", type=int, metavar="N", help="At most this many fits.")
@output_options
@job_and_settings
def results(
    job: str,
    format_: str | None,
    output: Path | None,
    columns: tuple[str, ...] | None,
    **filters: Any,
) -> None:
    """Print or export a job's fits.

    \b
      bulkfit results last --where 'r2 < 0.9' --sort -max_residual --limit 10
      bulkfit results june -o fits.parquet
    """
    target = OutputTarget.from_options(format_, output)
    result_set = open_results(job)
    target.write_fits(result_set, result_set.build_query(**filters), columns or ())


@click.command()
@filter_options
@required_output_option("png|svg|pdf")
@job_and_settings
def plot(job: str, output: Path, **filters: Any) -> None:
    """Draw a series with its fit and residuals, or else the worst fits.

    \b
      bulkfit plot last --series probe-0007 -o probe.png
    """
    with progress_bar("Drawing"):
        open_client().job(job).plot(output, **filters)


@click.command()
@required_output_option("html")
@job_and_settings
def report(job: str, output: Path) -> None:
    """Write one self-contained HTML page about a job.

    \b
      bulkfit report last -o report.html
    """
    with progress_bar("Drawing"):
        open_client().job(job).report(output)
