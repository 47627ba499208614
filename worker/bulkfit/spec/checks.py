"""Checks that the parts of a spec share."""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterable
from typing import Any

from bulkfit.errors import UsageError


def settle(frozen: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def whole(option: str, value: Any, least: int, most: int, otherwise: str = "") -> int:
    try:
        number = int(value) if isinstance(value, str) else operator.index(value)
    except (TypeError, ValueError):
        number = least - 1
    if not least <= number <= most or isinstance(value, bool):
        raise UsageError(
            f"--{option} must be a whole number from {least} to {most}{otherwise}, not {value!r}"
        )
    return number


def one_of(option: str, value: object, choices: Collection[str], optional: bool = False) -> None:
    if value not in tuple(choices) and not (optional and value is None):
        raise UsageError(f"--{option} must be one of {' '.join(choices)}, not {value!r}")


def texts(values: object) -> tuple[str, ...]:
    """An option that repeats may be given as one value or as several."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(map(str, values))
    return (str(values),)
