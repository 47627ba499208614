"""The commands that create a job: fit, which runs it here, and submit, which queues it."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from bulkfit.cli.commands.job_control import wait_for_job
from bulkfit.cli.context import open_client, open_results
from bulkfit.cli.options.common import (
    combine_options,
    settings_options,
    text_option,
)
from bulkfit.cli.options.input_flags import column_options, parsing_options
from bulkfit.cli.options.model_flags import model_options
from bulkfit.cli.options.output_flags import output_options
from bulkfit.cli.output import OutputTarget
from bulkfit.cli.stderr import progress_bar, report_outcome
from bulkfit.errors import UsageError

_job_options = combine_options(
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    column_options,
    model_options,
    parsing_options,
    text_option("--name", "NAME", "A name to find the job by."),
)


@click.command()
@_job_options
@click.option("--no-store", is_flag=True, help="Only print the fits: keep no job and no file.")
@output_options
@settings_options
def fit(
    files: list[str], no_store: bool, format_: str | None, output: Path | None, **options: Any
) -> int:
    """Fit here and now, store the job, and print its results.

    FILE is a file, a folder, a quoted glob, a URL, or - for standard input. How to read it is
    guessed, and the options from --missing on override the guesses.

    \b
      bulkfit fit calibration.csv --degree 2
      bulkfit fit spectra.xlsx --layout columns --degree auto -o fits.parquet
      bulkfit fit 'logs/2024-*.csv' --x t --y volts --by sensor --combine --no-store
    """
    target = OutputTarget.from_options(format_, output)
    target.check_is_not_input(files)
    if no_store:
        return _fit_without_storing(list(files), target, options)
    with progress_bar("Reading") as show_progress:
        job = open_client(resident=True).fit(list(files), on_progress=show_progress, **options)
    status = job.status()
    if status.series_done:
        target.write_fits(open_results(job.id, quiet=True))
    return report_outcome(status)


def _fit_without_storing(files: list[str], target: OutputTarget, options: dict[str, Any]) -> int:
    """Fit files in memory for `--no-store`, write the fits, and return the exit status."""
    from bulkfit.api import memory_job
    from bulkfit.inputs.job_input import inspect_input
    from bulkfit.results.query.result_set import ResultSet
    from bulkfit.spec import Spec

    if options.pop("name") is not None:
        raise UsageError("--name is for a job that is stored: leave it out, or --no-store")
    with TemporaryDirectory(prefix="bulkfit-") as scratch:
        with progress_bar("Reading") as show_progress:
            results = memory_job.fit_in_memory(
                inspect_input(files, Spec.from_options(options), Path(scratch)), show_progress
            )
        status = results.status()
        if status.series_done:
            target.write_fits(ResultSet(results))
    return report_outcome(status)


@click.command()
@_job_options
@text_option("--key", "KEY", "Make a repeat of this submit return the same job.")
@click.option("--wait", is_flag=True, help="Stay until the job ends. Ctrl-C leaves it running.")
@settings_options
def submit(files: list[str], wait: bool, **options: Any) -> int:
    """Hand files to the workers, and print the job's id.

    \b
      bulkfit submit readings/ --x t --y volts --by sensor --degree 3 --name june --wait
    """
    with progress_bar("Storing the files", may_compile=False):
        job = open_client().submit(list(files), **options)
    print(job.id, flush=True)
    return report_outcome(wait_for_job(job)) if wait else 0
