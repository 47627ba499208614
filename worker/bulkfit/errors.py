"""The exceptions that bulkfit raises on purpose.

Each message says what is wrong, where, and what to do about it.
"""

import re
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


class BulkfitError(Exception):
    """The base class of every error that bulkfit raises on purpose.

    Attributes
    ----------
    with_flags : str or None
        The message as the command line words it, with ``--max-degree`` in place of
        ``max_degree``. None if the message was never reworded for Python.

    Examples
    --------
    >>> import bulkfit
    >>> try:
    ...     bulkfit.fit([0, 1, 2], [1, 3, 5], max_degree=4)
    ... except bulkfit.BulkfitError as error:
    ...     print(error)
    `max_degree` is for `degree` auto: add that, or leave it out
    """

    with_flags: str | None = None


class UsageError(BulkfitError, ValueError):
    """An option, argument, column name, path or setting is wrong. It is also a `ValueError`.

    Examples
    --------
    >>> import bulkfit
    >>> bulkfit.fit([0, 1, 2], [1, 3, 5], degree=-1)
    Traceback (most recent call last):
        ...
    bulkfit.errors.UsageError: `degree` must be a whole number from 0 to 30 or auto, not -1
    """


class MissingExtraError(UsageError):
    """An optional library is not installed. The file that needs it may be perfectly sound."""


class InputError(BulkfitError):
    """A file or data frame cannot be read as the options describe it.

    Examples
    --------
    >>> import bulkfit, pathlib
    >>> _ = pathlib.Path("empty.csv").write_text("")
    >>> bulkfit.fit_table("empty.csv")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    bulkfit.errors.InputError: empty.csv: ...
    """


class NotFoundError(BulkfitError, LookupError):
    """There is no such job, series or source. It is also a `LookupError`.

    Examples
    --------
    >>> import bulkfit
    >>> bulkfit.Client().job("june")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    bulkfit.errors.NotFoundError: there is no job 'june': ...
    """


class ConflictError(BulkfitError):
    """A request contradicts what is stored, as when a job's `key` is reused for other content.

    Examples
    --------
    >>> import bulkfit, polars as pl
    >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
    >>> client = bulkfit.Client()
    >>> job = client.submit(data, key="june")
    >>> client.submit(data, key="june", degree=2)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    bulkfit.errors.ConflictError: ...'june'...
    """


class StoreError(BulkfitError):
    """The database or the dataset store cannot be used.

    Examples
    --------
    >>> import bulkfit, pathlib
    >>> pathlib.Path("not-a-folder").touch()
    >>> bulkfit.Client(home="not-a-folder").jobs()  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    bulkfit.errors.StoreError: cannot create ...
    """


class BrokerError(BulkfitError):
    """The broker, which wakes the workers, cannot be started or reached.

    `Client.submit` and `Job.retry` log this as a warning and do not raise it. The job is already
    stored by then, and it starts when the broker is back.

    Examples
    --------
    >>> import bulkfit, pathlib, polars as pl
    >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
    >>> client = bulkfit.Client(broker_url=f"redis+socket://{pathlib.Path.cwd()}/absent.sock")
    >>> client.submit(data).status().state
    'queued'
    """


class WaitTimeoutError(BulkfitError, TimeoutError):
    """`Job.wait` ran out of time, and the job goes on. It is also a `TimeoutError`.

    Examples
    --------
    >>> import bulkfit, polars as pl
    >>> job = bulkfit.Client().submit(pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]}))
    >>> job.wait(timeout=0)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    bulkfit.errors.WaitTimeoutError: job ... is unfinished after 0 s, and goes on
    """


# Matches a flag such as --max-degree, and captures its name. The first three alternatives match
# quoted text and commands in backticks, so that a flag inside them is left alone. The final
# lookahead does the same for a file name such as --x.csv.
_FLAG = re.compile(r"""(?<!\w)'[^']*'|"[^"]*"|`[^`]*`|(?<![^\s(])--([a-z][a-z-]*)\b(?!\.\w)""")


def reword_flags_as_keywords(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Decorate a public function so that its errors name options as Python keywords.

    Messages are written once, with the command line's flags. This rewrites ``--max-degree`` as
    `max_degree`, and keeps the original message in the error's `with_flags`.
    """

    @wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return function(*args, **kwargs)
        except BulkfitError as error:
            error.with_flags = error.with_flags or str(error)
            error.args = (_FLAG.sub(_spell_as_keyword, str(error)),)
            raise

    return wrapper


def _spell_as_keyword(match: re.Match[str]) -> str:
    """Return the keyword for a matched flag, or the matched text itself if it was quoted."""
    flag = match[1]
    return f"`{flag.replace('-', '_')}`" if flag else match[0]
