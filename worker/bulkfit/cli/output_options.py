"""The options that choose fits, and say where they go."""

from collections.abc import Callable
from pathlib import Path

import click

from bulkfit.cli.options import F, option, together

FORMATS = ("table", "csv", "json", "jsonl", "parquet")

series_option = option("--series", "KEY", "Only this series; repeats.", multiple=True)

output_options = together(
    click.option("--format", "format_", type=click.Choice(FORMATS), help="Default: table."),
    click.option(
        "-o",
        "--output",
        type=click.Path(path_type=Path, readable=False),
        metavar="FILE",
        help="Write here. The extension picks the format.",
    ),
)


def picture_option(kinds: str) -> Callable[[F], F]:
    path = click.Path(path_type=Path, readable=False)
    return click.option("-o", "--output", type=path, metavar=f"FILE.{kinds}", required=True)
