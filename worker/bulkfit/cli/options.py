"""The options that several commands share. `spec` checks their values."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from bulkfit.api.client import Client
    from bulkfit.api.services import Services
    from bulkfit.results.query.result_set import ResultSet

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


def services() -> Services:
    """Those of this command, which are closed when it ends."""
    from bulkfit.api.services import Services
    from bulkfit.settings import Settings

    context = click.get_current_context()
    if __name__ not in context.meta:
        context.meta[__name__] = context.with_resource(
            closing(Services(Settings.load(**settings())))
        )
    opened: Services = context.meta[__name__]
    return opened


def client(resident: bool = False) -> Client:
    from bulkfit.api.client import build_client

    services().resident = resident
    return build_client(services())


def fitted(job: str, quiet: bool = False) -> ResultSet:
    from bulkfit.api import stored_results
    from bulkfit.store.db import job_status

    return stored_results.open_result_set(
        services(), job_status.find_job(services().database, job), quiet
    )


settings_options = together(
    _setting("--home", "DIR", "Folder of the embedded database, datasets and broker."),
    _setting("--database-url", "URL", "PostgreSQL or SQLite database."),
    _setting("--broker-url", "URL", "Redis server."),
    _setting("--data-url", "URL", "Dataset store: a directory or s3://bucket/prefix."),
    _setting("--config", "FILE", "TOML file of settings."),
)

job_argument = together(click.argument("job", type=utf8), settings_options)
