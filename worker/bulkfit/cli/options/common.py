"""Functions that declare options, and the settings and JOB argument that most commands take."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

CommandT = TypeVar("CommandT", bound=Callable[..., Any])


def combine_options(*decorators: Callable[[Any], Any]) -> Callable[[CommandT], CommandT]:
    """Combine click decorators into one. `--help` lists their options in the order given."""

    def decorate(command: CommandT) -> CommandT:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def decode_utf8(argument: str) -> str:
    """Decode an argument as UTF-8. In an ASCII locale, Python leaves its other bytes undecoded."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")


def text_option(
    name: str, metavar: str | tuple[str, ...], help_text: str, **attributes: Any
) -> Callable[[CommandT], CommandT]:
    """Declare an option whose value is passed on as text.

    `metavar` is the value's placeholder in `--help`, or a tuple of its choices. Shell completion
    offers those choices, but click does not enforce them.
    """
    if not isinstance(metavar, str):
        metavar = "|".join(metavar)
    attributes.setdefault("type", decode_utf8)
    return click.option(name, metavar=metavar, help=help_text, **attributes)


def repeatable_option(name: str, metavar: str, help_text: str) -> Callable[[CommandT], CommandT]:
    """Declare a text option that may be repeated, and whose value is None if it is left out.

    Click's own default is an empty tuple, which as a list of series would select none.
    """
    return text_option(
        name,
        metavar,
        f"{help_text}; repeats.",
        multiple=True,
        callback=lambda _context, _parameter, values: values or None,
    )


def _setting_option(name: str, metavar: str, help_text: str) -> Callable[[CommandT], CommandT]:
    """Declare an option that overrides a setting.

    Its value goes into the click context and not to the command, so that it works both before and
    after the command's name. `context.get_setting_flags` reads it back.
    """

    def remember(context: click.Context, parameter: click.Parameter, value: str | None) -> None:
        if value is not None:
            context.ensure_object(dict)[parameter.name] = value

    return text_option(name, metavar, help_text, type=str, expose_value=False, callback=remember)


settings_options = combine_options(
    _setting_option("--home", "DIR", "Folder of the embedded database, datasets and broker."),
    _setting_option("--database-url", "URL", "PostgreSQL or SQLite database."),
    _setting_option("--broker-url", "URL", "Redis server."),
    _setting_option("--data-url", "URL", "Dataset store: a directory or s3://bucket/prefix."),
    _setting_option("--config", "FILE", "TOML file of settings."),
)

job_and_settings = combine_options(click.argument("job", type=decode_utf8), settings_options)
