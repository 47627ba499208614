"""Checks that the parts of a spec share."""

from __future__ import annotations

import math
import operator
from collections.abc import Collection, Iterable
from typing import Any

from bulkfit.errors import UsageError


def settle(frozen: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def whole(option: str, value: Any, least: int, most: int, otherwise: str = "") -> int:
    try:
        found = int(value) if isinstance(value, str) else operator.index(value)
    except (TypeError, ValueError):
        found = least - 1
    if not least <= found <= most or isinstance(value, bool):
        raise UsageError(
            f"--{option} must be a whole number from {least} to {most}{otherwise}, not {value!r}"
        )
    return found


def number(value: Any) -> float | None:
    """None unless it is, or spells, a finite number."""
    try:
        return found if math.isfinite(found := float(value)) else None
    except (TypeError, ValueError, OverflowError):
        return None


def one_of(option: str, value: object, choices: Collection[str], optional: bool = False) -> None:
    if value not in tuple(choices) and not (optional and value is None):
        raise UsageError(f"--{option} must be one of {' '.join(choices)}, not {value!r}")


def texts(values: object) -> tuple[str, ...]:
    """An option that repeats may be given as one value or as several."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(map(str, values))
    return (str(values),)


def spans(option: str, given: Any) -> tuple[str, ...]:
    """One range or several, each as LOW..HIGH. One may be given as a pair, with None for no end."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    items = list(given)
    if len(items) == 2 and not any(isinstance(it, list | tuple) or ".." in str(it) for it in items):
        items = [items]
    found = []
    for item in items:
        if isinstance(item, list | tuple):
            item = "..".join(
                "" if end is None or str(end).endswith("inf") else str(end) for end in item
            )
        if str(item).count("..") != 1 or "..." in item:
            raise UsageError(f"--{option} takes LOW..HIGH, such as 0.5..20 or 100.., not {item!r}")
        low, high = map(number, ends(item))
        if low is not None and high is not None and low > high:
            raise UsageError(f"--{option} {item!r} is empty: give the lower end first")
        found.append(item)
    return tuple(found)


def ends(span: str) -> list[str]:
    return [end.strip() for end in span.split("..")]
