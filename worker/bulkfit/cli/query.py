"""The commands that use stored fits: results, predict, plot and report."""

from __future__ import annotations

from itertools import chain
from pathlib import Path
from typing import Any

import click

from bulkfit.cli import options
from bulkfit.cli.output import Output
from bulkfit.cli.output_options import (
    choice_options,
    output_options,
    picture_option,
    repeated,
    series_option,
)
from bulkfit.cli.reading_options import reading_options
from bulkfit.cli.terminal import progress_bar
from bulkfit.render import tables


@click.command()
@choice_options
@repeated("--status", "STATUS", "Only this status")
@repeated("--sort", "FIELD", "Ascending, or -FIELD for descending")
@repeated("--columns", "FIELD,...", "Only these fields")
@click.option("--limit", type=int, metavar="N", help="At most this many fits.")
@output_options
@options.job_argument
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
    target = Output.of(format_, output)
    fitted = options.client().job(job)._fitted()
    target.fits(fitted, fitted.query(**filters), columns or ())


@click.command()
@options.option("--at", "X", "A number, or a date if x was one; repeats.", multiple=True)
@click.option(
    "--points", metavar="FILE", help="A table of x, with or without the job's key columns."
)
@series_option
@click.option("--level", type=float, default=0.95, help="Of the intervals; default 0.95.")
@output_options
@options.option("--x", "COL", "Column of x in --points; default: named as in the job.")
@options.option("--by", "COL", "Key column in --points; likewise.", multiple=True)
@reading_options
@options.job_argument
def predict(
    job: str,
    at: tuple[str, ...],
    points: str | None,
    series: tuple[str, ...],
    level: float,
    format_: str | None,
    output: Path | None,
    **reading: Any,
) -> None:
    """Evaluate fits, with confidence and prediction intervals.

    \b
      bulkfit predict last --at 20 --at 25 --series probe-0007
      bulkfit predict calibration --points new_readings.csv -o corrected.csv
    """
    from bulkfit.answers import prediction
    from bulkfit.client.inputs import as_files

    target = Output.of(format_, output)
    fitted = options.client().job(job)._fitted()
    with fitted.keeper.scratch() as scratch:
        with progress_bar("Predicting"):
            files = as_files(points, Path(scratch)) if points else None
            batches = prediction.predict(
                fitted, fitted.query(series), at or None, files, level, reading
            )
            first = next(batches)
        target.rows(chain([first], batches), fitted, tables.predictions)


@click.command()
@series_option
@picture_option("png|svg|pdf")
@options.job_argument
def plot(job: str, series: tuple[str, ...], output: Path) -> None:
    """Draw a series with its fit and residuals, or else the worst fits.

    \b
      bulkfit plot last --series probe-0007 -o probe.png
    """
    with progress_bar("Drawing"):
        options.client().job(job).plot(output, series)


@click.command()
@picture_option("html")
@options.job_argument
def report(job: str, output: Path) -> None:
    """Write one self-contained HTML page about a job.

    \b
      bulkfit report last -o report.html
    """
    with progress_bar("Drawing"):
        options.client().job(job).report(output)
