"""Every exception that bulkfit raises on purpose. A message says what, where and what to do."""

import re
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


class BulkfitError(Exception):
    """The root: catch this to catch them all."""

    with_flags: str | None = None  # the message as it was before `naming_keywords`


class UsageError(BulkfitError, ValueError):
    """An option, argument or setting is wrong."""


class MissingExtraError(UsageError):
    """This installation lacks an optional library. That says nothing about the file at hand."""


class InputError(BulkfitError):
    """A file cannot be read as the options describe it."""


class NotFoundError(BulkfitError, LookupError):
    """There is no such job or series."""


class ConflictError(BulkfitError):
    """The request contradicts what is already stored."""


class StoreError(BulkfitError):
    """The database or the dataset store cannot be used."""


class BrokerError(BulkfitError):
    """The broker cannot be started or reached."""


class WaitTimeoutError(BulkfitError, TimeoutError):
    """The job was still unfinished when the time to wait ran out. It goes on."""


# A flag, unless it stands in a user's quoted text, in a command or in a file's name.
_FLAG = re.compile(r"""(?<!\w)'[^']*'|"[^"]*"|`[^`]*`|(?<![^\s(])--([a-z][a-z-]*)\b(?!\.\w)""")


def naming_keywords(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Messages name options by their flags. Those that leave the Python API name keywords."""

    def keyword(found: re.Match[str]) -> str:
        return f"`{found[1].replace('-', '_')}`" if found[1] else found[0]

    @wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return function(*args, **kwargs)
        except BulkfitError as error:
            error.with_flags = error.with_flags or str(error)
            error.args = (_FLAG.sub(keyword, str(error)),)
            raise

    return wrapper
