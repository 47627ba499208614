"""Completion for bash, zsh and fish. What an option takes is read from its own help."""

from __future__ import annotations

from functools import partial

import click
from click.shell_completion import CompletionItem, get_completion_class

from bulkfit.errors import BulkfitError

_JOBS = 50


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that makes a shell complete commands, options and jobs.

    \b
      eval "$(bulkfit completion bash)"
      bulkfit completion fish > ~/.config/fish/completions/bulkfit.fish
    """
    kind = get_completion_class(shell)
    assert kind is not None
    root = click.get_current_context().find_root().command
    print(kind(root, {}, "bulkfit", "_BULKFIT_COMPLETE").source())


def teach(group: click.Group) -> None:
    for command in (group, *group.commands.values()):
        for parameter in command.params:
            if isinstance(parameter.type, click.types.FuncParamType | click.types.StringParamType):
                parameter.shell_complete = partial(_candidates, parameter)  # type: ignore[method-assign]


def _candidates(
    parameter: click.Parameter, ctx: click.Context, incomplete: str
) -> list[CompletionItem]:
    value = parameter.metavar or str(parameter.name).upper()
    if value.startswith(("FILE", "DIR")):
        return [CompletionItem(incomplete, "dir" if value == "DIR" else "file")]
    words = [word for word in value.split("|") if word.islower()]
    if value.startswith("JOB"):
        words = ["last", *_jobs(ctx)]
    return [CompletionItem(word) for word in dict.fromkeys(words) if word.startswith(incomplete)]


def _jobs(context: click.Context) -> list[str]:
    """Pressing Tab must neither create a home nor print an error."""
    from bulkfit.api.client import Client
    from bulkfit.settings import Settings

    given = context.ensure_object(dict)
    try:
        settings = Settings.load(**given)
        if settings.database_url is None and not (settings.home / "bulkfit.db").exists():
            return []
        with Client(**given) as client:
            names = [word for job in client.jobs(_JOBS) for word in (job.name, job.id) if word]
    except (BulkfitError, OSError):
        return []
    # A shell inserts a candidate as it is, so a name must be one plain word.
    return [name for name in names if name.replace("-", "_").replace(".", "_").isidentifier()]
