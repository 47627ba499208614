"""The command that fits a moving window: rolling."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from bulkfit.cli.options.common import (
    text_option,
)
from bulkfit.cli.options.input_flags import column_options, parsing_options
from bulkfit.cli.options.output_flags import output_options
from bulkfit.cli.output import OutputTarget
from bulkfit.cli.stderr import progress_bar, report_outcome
from bulkfit.render import terminal_tables


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@text_option("--window", "N", "Rows in a window.")
@text_option("--span", "W", "Or its stretch of x: a number, or for times a duration such as 7d.")
@click.option(
    "--center", is_flag=True, help="A window surrounds its point, and does not end at it."
)
@text_option(
    "--min-points", "N", "Usable rows that a fit needs (default: the window, or degree + 1)."
)
@text_option("--degree", "N", "Highest power (default 1).", default="1")
@column_options
@parsing_options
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
    **options: Any,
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

    target = OutputTarget.from_options(format_, output)
    target.check_is_not_input(files)
    window_spec = build_window(window, span, degree, center, min_points)
    with TemporaryDirectory(prefix="bulkfit-") as scratch:
        with progress_bar("Reading") as show_progress:
            job_input = inspect_input(list(files), Spec.from_options(options), Path(scratch))
            rolling_fits = RollingFiles.read(job_input, window_spec, span, show_progress)
        if rolling_fits.has_series:
            key_count = len(job_input.roles.by)
            formatter = partial(terminal_tables.format_evaluations, key_count=key_count)
            target.write_rows(rolling_fits.batches(), formatter)
        return report_outcome(rolling_fits.status())
