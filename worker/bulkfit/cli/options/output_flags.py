"""The options that select fits, and that say where and in which format to write them."""

from collections.abc import Callable
from pathlib import Path

import click

from bulkfit.cli.options.common import (
    CommandT,
    combine_options,
    repeatable_option,
    text_option,
)

FORMATS = ("table", "csv", "tsv", "json", "jsonl", "parquet", "xlsx", "netcdf")


filter_options = combine_options(
    repeatable_option("--series", "KEY", "Only this series"),
    text_option("--source", "NAME", "Only the series of this file."),
    repeatable_option(
        "--where", "TEST", "Only the fits that pass, such as 'p1 < 0.05 or r2 > 0.9'"
    ),
)

output_options = combine_options(
    click.option("--format", "format_", type=click.Choice(FORMATS), help="Default: table."),
    click.option(
        "-o",
        "--output",
        type=click.Path(path_type=Path, readable=False),
        metavar="FILE",
        help="Write here. The extension picks the format.",
    ),
)


def required_output_option(extensions: str) -> Callable[[CommandT], CommandT]:
    """Declare an `-o` that must be given. `extensions` is for `--help`, such as "png|svg"."""
    path_type = click.Path(path_type=Path, readable=False)
    metavar = f"FILE.{extensions}"
    return click.option("-o", "--output", type=path_type, metavar=metavar, required=True)
