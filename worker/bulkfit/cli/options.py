"""The options that several commands share. `spec` checks their values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from bulkfit.client.client import Client

F = TypeVar("F", bound=Callable[..., Any])


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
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


def client(resident: bool = False) -> Client:
    from bulkfit.client.client import Client

    opened = Client(**settings())
    opened._services.resident = resident
    return click.get_current_context().with_resource(opened)


settings_options = together(
    _setting("--home", "DIR", "Folder of the embedded database, datasets and broker."),
    _setting("--database-url", "URL", "PostgreSQL or SQLite database."),
    _setting("--broker-url", "URL", "Redis server."),
    _setting("--data-url", "URL", "Dataset store: a directory or s3://bucket/prefix."),
    _setting("--config", "FILE", "TOML file of settings."),
)

job_argument = together(click.argument("job", type=utf8), settings_options)
