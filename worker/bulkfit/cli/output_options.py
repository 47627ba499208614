"""The options that choose fits, and say where they go."""

from collections.abc import Callable
from pathlib import Path

import click

from bulkfit.cli.options import F, option, together

FORMATS = ("table", "csv", "tsv", "json", "jsonl", "parquet", "xlsx", "netcdf")


def repeated(name: str, value: str | tuple[str, ...], text: str) -> Callable[[F], F]:
    """None unless it is given, since to choose among no series is to choose none."""
    return option(
        name, value, f"{text}; repeats.", multiple=True, callback=lambda _, __, it: it or None
    )


choice_options = together(
    repeated("--series", "KEY", "Only this series"),
    option("--source", "NAME", "Only the series of this file."),
    repeated("--where", "TEST", "Only the fits that pass, such as 'p1 < 0.05 or r2 > 0.9'"),
)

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
