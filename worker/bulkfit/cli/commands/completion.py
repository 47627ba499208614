"""Tab completion for bash, zsh and fish, and the command that prints its script: completion."""

from __future__ import annotations

from functools import partial

import click
from click.shell_completion import CompletionItem, get_completion_class

from bulkfit.errors import BulkfitError

_MAX_JOBS = 50  # the latest jobs, whose names and ids are offered


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that makes a shell complete commands, options and jobs.

    \b
      eval "$(bulkfit completion bash)"
      bulkfit completion fish > ~/.config/fish/completions/bulkfit.fish
    """
    completion_class = get_completion_class(shell)
    assert completion_class is not None
    root = click.get_current_context().find_root().command
    print(completion_class(root, {}, "bulkfit", "_BULKFIT_COMPLETE").source())


def install_completers(group: click.Group) -> None:
    """Add completion to every text parameter of a group and its commands.

    Click itself completes parameters of the other types, such as choices and paths.
    """
    for command in (group, *group.commands.values()):
        for parameter in command.params:
            if isinstance(parameter.type, click.types.FuncParamType | click.types.StringParamType):
                parameter.shell_complete = partial(_complete_value, parameter)  # type: ignore[method-assign]


def _complete_value(
    parameter: click.Parameter, ctx: click.Context, incomplete: str
) -> list[CompletionItem]:
    """Return the completions of a parameter's value, judging by its placeholder in `--help`.

    FILE, DIR and JOB stand for those things. In a placeholder such as "N|auto", the lower-case
    words are literal values.
    """
    metavar = parameter.metavar or str(parameter.name).upper()
    if metavar.startswith(("FILE", "DIR")):
        return [CompletionItem(incomplete, "dir" if metavar == "DIR" else "file")]
    if metavar.startswith("JOB"):
        words = ["last", *_list_job_names(ctx)]
    else:
        words = [word for word in metavar.split("|") if word.islower()]
    return [CompletionItem(word) for word in dict.fromkeys(words) if word.startswith(incomplete)]


def _list_job_names(context: click.Context) -> list[str]:
    """Return the names and ids of the latest jobs, without creating a home or printing an error."""
    from bulkfit.api.client import Client
    from bulkfit.settings import Settings

    setting_flags = context.ensure_object(dict)
    try:
        settings = Settings.load(**setting_flags)
        if settings.database_url is None and not (settings.home / "bulkfit.db").exists():
            return []
        with Client(**setting_flags) as client:
            names = [name for job in client.jobs(_MAX_JOBS) for name in (job.name, job.id) if name]
    except (BulkfitError, OSError):
        return []
    # A shell inserts a completion without quoting it, so a name must be one plain word.
    return [name for name in names if name.replace("-", "_").replace(".", "_").isidentifier()]
