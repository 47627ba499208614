"""The command that fits a moving window."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from bulkfit.cli.operate import conclude
from bulkfit.cli.options import option
from bulkfit.cli.output import Output
from bulkfit.cli.output_options import output_options
from bulkfit.cli.reading_options import column_options, reading_options
from bulkfit.cli.terminal import progress_bar
from bulkfit.render import terminal_tables


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@option("--window", "N", "Rows in a window.")
@option("--span", "W", "Or its stretch of x: a number, or for times a duration such as 7d.")
@click.option(
    "--center", is_flag=True, help="A window surrounds its point, and does not end at it."
)
@option("--min-points", "N", "Usable rows that a fit needs (default: the window, or degree + 1).")
@option("--degree", "N", "Highest power (default 1).", default="1")
@column_options
@reading_options
@output_options
def rolling(
    files: list[str],
    window: str | None,
    span: str | None,
    center: bool,
    min_points: str | None,
    degree: str,
    format_: str | None,
    output: Path | None,
    **chosen: Any,
) -> int:
    """Fit the window at each point, print one row a point, and store nothing.

    The coefficients are about the point's own x: c0 is the smoothed value, and c1 the slope. x must
    ascend within each series.

    \b
      bulkfit rolling spectrum.csv --window 11 --center --degree 2
      bulkfit rolling readings.csv --x time --y volts --by sensor --span 7d -o trends.parquet
    """
    from bulkfit.api.arrays.rolling_arrays import build_window
    from bulkfit.api.rolling_files import RollingFiles
    from bulkfit.inputs.job_input import inspect_input
    from bulkfit.spec import Spec

    target = Output.of(format_, output)
    target.spare(files)
    shape = build_window(window, span, degree, center, min_points)
    with TemporaryDirectory(prefix="bulkfit-") as scratch:
        with progress_bar("Reading") as move:
            job_input = inspect_input(list(files), Spec.from_options(chosen), Path(scratch))
            found = RollingFiles.read(job_input, shape, span, move)
        if found.has_series:
            target.rows(
                found.batches(),
                table=partial(terminal_tables.answers, keys=len(job_input.roles.by)),
            )
        return conclude(found.status())
