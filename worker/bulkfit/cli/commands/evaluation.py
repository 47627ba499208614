"""The commands that evaluate stored fits: predict, invert and residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bulkfit.cli.context import open_results
from bulkfit.cli.options.common import (
    CommandT,
    combine_options,
    job_and_settings,
    repeatable_option,
    text_option,
)
from bulkfit.cli.options.input_flags import parsing_options
from bulkfit.cli.options.output_flags import filter_options, output_options
from bulkfit.cli.output import OutputTarget
from bulkfit.cli.stderr import progress_bar
from bulkfit.errors import UsageError
from bulkfit.render import terminal_tables

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.evaluate.eval_request import EvalRequest
    from bulkfit.results.query.result_set import ResultSet


def _request_options(role: str, at_help: str) -> Callable[[CommandT], CommandT]:
    """Declare the options of predict and invert. `role` is what the user supplies: "x" or "y"."""
    return combine_options(
        repeatable_option("--at", role.upper(), at_help),
        click.option(
            "--points", metavar="FILE", help=f"A table of {role}, with or without the key columns."
        ),
        filter_options,
        click.option("--level", type=float, default=0.95, help="Of the intervals; default 0.95."),
        click.option(
            "--derivative", type=int, default=0, metavar="K", help="y is the K-th derivative."
        ),
        output_options,
        text_option(f"--{role}", "COL", f"Column of {role} in --points; default: the job's."),
        text_option("--by", "COL", "Key column in --points; likewise.", multiple=True),
        parsing_options,
        job_and_settings,
    )


def _evaluate(
    build_request: Callable[[ResultSet], EvalRequest],
    job: str,
    at: tuple[str, ...] | None,
    points: str | None,
    format_: str | None,
    output: Path | None,
    series: tuple[str, ...] | None,
    source: str | None,
    where: tuple[str, ...] | None,
    **points_options: Any,
) -> None:
    """Evaluate a job's fits at `--at` or `--points`, and write the rows.

    `build_request` says what to compute. `points_options` say how to read the `--points` file.
    """
    from bulkfit.api.result_methods import evaluate_request

    target = OutputTarget.from_options(format_, output)
    if points and output and output.exists() and Path(points).exists() and output.samefile(points):
        raise UsageError(f"-o {output} would overwrite --points: choose another name")
    result_set = open_results(job)
    query = result_set.build_query(series=series, source=source, where=where)
    batches = evaluate_request(build_request(result_set), query, at, points, points_options)
    formatter = partial(
        terminal_tables.format_evaluations, key_count=len(result_set.provider.roles.by)
    )
    target.write_rows(_await_first_batch(batches), formatter)


def _await_first_batch(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Compute the first batch under a progress bar, since that may have to compile a kernel."""
    with progress_bar("Working"):
        return chain([next(batches)], batches)


@click.command()
@text_option("--time", "COL", "Column of the time of day in --points; default: the job's.")
@_request_options("x", "A number, or a date or duration if x was one")
def predict(level: float, derivative: int, **options: Any) -> None:
    """Evaluate fits or their rates, with confidence and prediction intervals.

    \b
      bulkfit predict last --at 20 --at 25 --series probe-0007
      bulkfit predict calibration --points new_readings.csv -o corrected.csv
    """
    from bulkfit.results.evaluate import prediction

    _evaluate(lambda result_set: prediction.build_request(result_set, level, derivative), **options)


@click.command()
@text_option("--within", "LOW..HIGH", "Where to look for x; default: the fitted range.")
@click.option("--replicates", type=int, metavar="M", help="y is the mean of M new readings.")
@click.option("--mean", is_flag=True, help="y is exact: the interval is that of the curve alone.")
@_request_options("y", "A value of y")
def invert(
    level: float,
    derivative: int,
    within: str | None,
    replicates: int | None,
    mean: bool,
    **options: Any,
) -> None:
    """Find the x at which fits have a given y, with an interval.

    \b
      bulkfit invert calibration --points unknowns.csv -o concentrations.csv
      bulkfit invert growth --derivative 1 --at 0
    """
    from bulkfit.results.evaluate import inversion

    def build_request(result_set: ResultSet) -> EvalRequest:
        return inversion.build_request(result_set, level, derivative, within, replicates, mean)

    _evaluate(build_request, **options)


@click.command()
@filter_options
@click.option(
    "--fitted", "wants_fitted", is_flag=True, help="With several y: the fit in place of each."
)
@output_options
@job_and_settings
def residuals(
    job: str, wants_fitted: bool, format_: str | None, output: Path | None, **filters: Any
) -> None:
    """Give back the input, with each point's fitted value and residual.

    \b
      bulkfit residuals last -o checked.csv
      bulkfit residuals spectra --fitted -o baselines.parquet
    """
    from bulkfit.results.evaluate import residuals

    target = OutputTarget.from_options(format_, output)
    result_set = open_results(job)
    batches = residuals.iter_residuals(result_set, result_set.build_query(**filters), wants_fitted)
    target.write_rows(_await_first_batch(batches))
