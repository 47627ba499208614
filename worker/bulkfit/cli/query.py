"""The commands that use stored fits: results, predict, invert, residuals, plot and report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bulkfit.cli import options
from bulkfit.cli.options import F
from bulkfit.cli.output import Output
from bulkfit.cli.output_options import (
    choice_options,
    output_options,
    picture_option,
    repeated,
)
from bulkfit.cli.reading_options import reading_options
from bulkfit.cli.terminal import progress_bar
from bulkfit.errors import UsageError
from bulkfit.render import terminal_tables

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.evaluate.eval_request import EvalRequest
    from bulkfit.results.query.result_set import ResultSet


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
    fitted = options.fitted(job)
    target.fits(fitted, fitted.build_query(**filters), columns or ())


def _question_options(role: str, values: str) -> Callable[[F], F]:
    return options.together(
        repeated("--at", role.upper(), values),
        click.option(
            "--points", metavar="FILE", help=f"A table of {role}, with or without the key columns."
        ),
        choice_options,
        click.option("--level", type=float, default=0.95, help="Of the intervals; default 0.95."),
        click.option(
            "--derivative", type=int, default=0, metavar="K", help="y is the K-th derivative."
        ),
        output_options,
        options.option(f"--{role}", "COL", f"Column of {role} in --points; default: the job's."),
        options.option("--by", "COL", "Key column in --points; likewise.", multiple=True),
        reading_options,
        options.job_argument,
    )


def _ask(
    pose: Callable[[ResultSet], EvalRequest],
    job: str,
    at: tuple[str, ...] | None,
    points: str | None,
    format_: str | None,
    output: Path | None,
    **rest: Any,
) -> None:
    from bulkfit.api.result_methods import evaluate_request

    target = Output.of(format_, output)
    if points and output and output.exists() and Path(points).exists() and output.samefile(points):
        raise UsageError(f"-o {output} would overwrite --points: choose another name")
    fitted = options.fitted(job)
    query = fitted.build_query(**{name: rest.pop(name) for name in ("series", "source", "where")})
    batches = evaluate_request(pose(fitted), query, at, points, rest)
    table = partial(terminal_tables.answers, keys=len(fitted.provider.roles.by))
    target.rows(_started(batches), table)


def _started(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Show the wait for the first batch, which may include that for a kernel."""
    with progress_bar("Working"):
        return chain([next(batches)], batches)


@click.command()
@options.option("--time", "COL", "Column of the time of day in --points; default: the job's.")
@_question_options("x", "A number, or a date or duration if x was one")
def predict(level: float, derivative: int, **rest: Any) -> None:
    """Evaluate fits or their rates, with confidence and prediction intervals.

    \b
      bulkfit predict last --at 20 --at 25 --series probe-0007
      bulkfit predict calibration --points new_readings.csv -o corrected.csv
    """
    from bulkfit.results.evaluate import prediction

    _ask(lambda fitted: prediction.build_request(fitted, level, derivative), **rest)


@click.command()
@options.option("--within", "LOW..HIGH", "Where to look for x; default: the fitted range.")
@click.option("--replicates", type=int, metavar="M", help="y is the mean of M new readings.")
@click.option("--mean", is_flag=True, help="y is exact: the interval is that of the curve alone.")
@_question_options("y", "A value of y")
def invert(
    level: float,
    derivative: int,
    within: str | None,
    replicates: int | None,
    mean: bool,
    **rest: Any,
) -> None:
    """Find the x at which fits have a given y, with an interval.

    \b
      bulkfit invert calibration --points unknowns.csv -o concentrations.csv
      bulkfit invert growth --derivative 1 --at 0
    """
    from bulkfit.results.evaluate import inversion

    _ask(
        lambda it: inversion.build_request(it, level, derivative, within, replicates, mean), **rest
    )


@click.command()
@choice_options
@click.option("--fitted", "curve", is_flag=True, help="With several y: the fit in place of each.")
@output_options
@options.job_argument
def residuals(
    job: str, curve: bool, format_: str | None, output: Path | None, **choice: Any
) -> None:
    """Give back the input, with each point's fitted value and residual.

    \b
      bulkfit residuals last -o checked.csv
      bulkfit residuals spectra --fitted -o baselines.parquet
    """
    from bulkfit.results.evaluate import residuals

    target = Output.of(format_, output)
    fitted = options.fitted(job)
    target.rows(_started(residuals.iter_residuals(fitted, fitted.build_query(**choice), curve)))


@click.command()
@choice_options
@picture_option("png|svg|pdf")
@options.job_argument
def plot(job: str, output: Path, **choice: Any) -> None:
    """Draw a series with its fit and residuals, or else the worst fits.

    \b
      bulkfit plot last --series probe-0007 -o probe.png
    """
    with progress_bar("Drawing"):
        options.client().job(job).plot(output, **choice)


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
