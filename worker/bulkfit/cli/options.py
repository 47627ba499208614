"""The options that several commands share. `spec` checks their values."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from bulkfit import spec

if TYPE_CHECKING:
    from bulkfit.client.client import Client

F = TypeVar("F", bound=Callable[..., Any])

FORMATS = ("table", "csv", "json", "jsonl", "parquet")


def _together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def utf8(argument: str) -> str:
    """Under an ASCII locale, Python leaves the other bytes of an argument undecoded."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")


def option(name: str, value: str | tuple[str, ...], text: str, **more: Any) -> Callable[[F], F]:
    metavar = value if isinstance(value, str) else "|".join(value)
    more.setdefault("type", utf8)
    return click.option(name, metavar=metavar, help=text, **more)


def _setting(name: str, value: str, text: str) -> Callable[[F], F]:
    def remember(context: click.Context, parameter: click.Parameter, given: str | None) -> None:
        if given is not None:
            context.ensure_object(dict)[parameter.name] = given

    return option(name, value, text, type=str, expose_value=False, callback=remember)


def settings() -> dict[str, str]:
    """The settings given as flags, before or after the command's name."""
    return click.get_current_context().ensure_object(dict)


def client() -> Client:
    from bulkfit.client.client import Client

    return click.get_current_context().with_resource(Client(**settings()))


settings_options = _together(
    _setting("--home", "DIR", "Folder of the embedded database, datasets and broker."),
    _setting("--database-url", "URL", "PostgreSQL or SQLite database."),
    _setting("--broker-url", "URL", "Redis server."),
    _setting("--data-url", "URL", "Dataset store: a directory or s3://bucket/prefix."),
    _setting("--config", "FILE", "TOML file of settings."),
)

job_argument = _together(click.argument("job", type=utf8), settings_options)

reading_options = _together(
    option("--missing", "TEXT", "One more marker of a missing value; repeats.", multiple=True),
    option("--timezone", "ZONE", "Zone of the times that name none, such as Europe/Paris."),
    option("--date-order", spec.DATE_ORDERS, "Order of the parts of dates such as 01/02/2024."),
    option("--date-format", "FORMAT", "Spelling of dates, in strptime codes such as %Y%m%d."),
    option("--input-format", spec.INPUT_FORMATS, "Format of the files."),
    option("--sheet", "NAME", "Sheet of a workbook, by name or position."),
    option("--encoding", "NAME", "Text encoding, such as cp1252."),
    option("--delimiter", "MARK", f"One character, or one of {', '.join(spec.DELIMITERS)}."),
    option("--decimal", ".|,", "Decimal mark. The other one then separates thousands."),
    option("--comment", "TEXT", "Start of the lines to skip; '' for none."),
    option("--header-line", "N", "Line that holds the column names; 0 for none."),
    option("--data-line", "N", "First line of data."),
    option("--footer-lines", "N", "Lines to leave out at the end, empty ones aside."),
)

fit_options = _together(
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    option("--x", "COL", "Column of x: a name or a 1-based position."),
    option("--y", "COL", "Column of y; repeats, for one series each.", multiple=True),
    option("--by", "COL", "One series per value of this column; repeats.", multiple=True),
    option(
        "--layout", spec.LAYOUTS, "A point a row (default), a series a column, or a series a row."
    ),
    option("--degree", "N|auto", "Highest power, 0 to 30 (default 1), or the one of lowest BIC."),
    option("--max-degree", "N", "Highest degree that auto tries (default 8)."),
    option("--solver", spec.SOLVERS, "Default auto: the fastest one that vouches for 15 digits."),
    option("--weight", "COL", "Multiplies the squared residual."),
    option("--sigma", "COL", "Absolute uncertainty of y."),
    click.option("--no-intercept", is_flag=True, help="Pass through the origin."),
    option("--through", "X,Y", "Pass through this point."),
    option("--robust", spec.LOSSES, "Resist outliers."),
    option("--time-unit", tuple(spec.SECONDS_IN), "Unit of x for dates (default d)."),
    option("--time-origin", "TIME", "Date that is x = 0 (default: each series' earliest)."),
    reading_options,
    option("--name", "NAME", "A name to find the job by."),
)

series_option = option("--series", "KEY", "Only this series; repeats.", multiple=True)

output_options = _together(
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
