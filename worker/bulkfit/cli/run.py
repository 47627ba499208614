"""The commands that do the fitting: fit, submit and worker."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from bulkfit.cli import options
from bulkfit.cli.model_options import model_options
from bulkfit.cli.operate import conclude, follow
from bulkfit.cli.output import Output
from bulkfit.cli.output_options import output_options
from bulkfit.cli.reading_options import column_options, reading_options
from bulkfit.cli.terminal import progress_bar
from bulkfit.errors import UsageError

fit_options = options.together(
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    column_options,
    model_options,
    reading_options,
    options.option("--name", "NAME", "A name to find the job by."),
)


@click.command()
@fit_options
@click.option("--no-store", is_flag=True, help="Only print the fits: keep no job and no file.")
@output_options
@options.settings_options
def fit(
    files: list[str], no_store: bool, format_: str | None, output: Path | None, **chosen: Any
) -> int:
    """Fit here and now, store the job, and print its results.

    FILE is a file, a folder, a quoted glob, a URL, or - for standard input. How to read it is
    guessed, and the options from --missing on override the guesses.

    \b
      bulkfit fit calibration.csv --degree 2
      bulkfit fit spectra.xlsx --layout columns --degree auto -o fits.parquet
      bulkfit fit 'logs/2024-*.csv' --x t --y volts --by sensor --combine --no-store
    """
    target = Output.of(format_, output)
    target.spare(files)
    if no_store:
        return _fit_unstored(list(files), target, chosen)
    with progress_bar("Reading") as move:
        job = options.client(resident=True).fit(list(files), on_progress=move, **chosen)
    status = job.status()
    if status.series_done:
        target.fits(options.fitted(job.id, quiet=True))
    return conclude(status)


def _fit_unstored(files: list[str], target: Output, chosen: dict[str, Any]) -> int:
    from bulkfit.api import memory_job
    from bulkfit.inputs.job_input import inspect_input
    from bulkfit.results.query.result_set import ResultSet
    from bulkfit.spec import Spec

    if chosen.pop("name") is not None:
        raise UsageError("--name is for a job that is stored: leave it out, or --no-store")
    with TemporaryDirectory(prefix="bulkfit-") as scratch:
        with progress_bar("Reading") as move:
            held = memory_job.fit_in_memory(
                inspect_input(files, Spec.from_options(chosen), Path(scratch)), move
            )
        status = held.status()
        if status.series_done:
            target.fits(ResultSet(held))
    return conclude(status)


@click.command()
@fit_options
@options.option("--key", "KEY", "Make a repeat of this submit return the same job.")
@click.option("--wait", is_flag=True, help="Stay until the job ends. Ctrl-C leaves it running.")
@options.settings_options
def submit(files: list[str], wait: bool, **chosen: Any) -> int:
    """Hand files to the workers, and print the job's id.

    \b
      bulkfit submit readings/ --x t --y volts --by sensor --degree 3 --name june --wait
    """
    with progress_bar("Storing the files", compiles=False):
        job = options.client().submit(list(files), **chosen)
    print(job.id, flush=True)
    return conclude(follow(job)) if wait else 0


@click.command()
@click.option(
    "--concurrency", type=click.IntRange(1, 1024), metavar="N", help="Default: one a core."
)
@click.option("--burst", is_flag=True, help="Exit when no job is unfinished.")
@click.option(
    "--check", is_flag=True, help="Start none; succeed if a worker on this host is alive."
)
@options.settings_options
def worker(concurrency: int | None, burst: bool, check: bool) -> None:
    """Run submitted jobs. With no broker set, start the embedded one.

    \b
      bulkfit worker --concurrency 4
    """
    from bulkfit import system
    from bulkfit.queue import logs, supervisor
    from bulkfit.settings import Settings

    system.check_can_run_workers()
    settings = Settings.load(**options.settings())
    if check:
        supervisor.check_alive(settings)
        return
    logs.configure(settings)
    supervisor.run(settings, concurrency or system.usable_cores(), burst)
