"""Parse and check the values of options.

An `option` argument is the option's flag without its dashes, for use in the error message.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Collection, Iterable
from typing import Any

from bulkfit.errors import UsageError


def set_fields(instance: object, **values: object) -> None:
    """Assign fields of a frozen dataclass, so that its `__post_init__` can normalise them."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def parse_int(option: str, value: Any, least: int, most: int, otherwise: str = "") -> int:
    """Return an integer or its text as an int, and refuse it unless it is from `least` to `most`.

    `otherwise` is added to the message, to name any other value that the option takes.
    """
    try:
        integer = int(value) if isinstance(value, str) else operator.index(value)
    except (TypeError, ValueError):
        integer = None
    if integer is None or isinstance(value, bool) or not least <= integer <= most:
        raise UsageError(
            f"--{option} must be a whole number from {least} to {most}{otherwise}, not {value!r}"
        )
    return integer


def parse_finite_float(value: Any) -> float | None:
    """Return a finite number or its text as a float, and None for anything else."""
    try:
        parsed = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return parsed if math.isfinite(parsed) else None


def check_choice(
    option: str, value: object, choices: Collection[str], optional: bool = False
) -> None:
    """Refuse a value that is not one of the choices. An `optional` one may also be None."""
    # A tuple is searched by equality, so an unhashable value is refused like any other.
    if value not in tuple(choices) and not (optional and value is None):
        raise UsageError(f"--{option} must be one of {' '.join(choices)}, not {value!r}")


def to_strings(values: object) -> tuple[str, ...]:
    """Return one value or several as a tuple of strings, for an option that may repeat."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(map(str, values))
    return (str(values),)


def parse_ranges(option: str, value: Any) -> tuple[str, ...]:
    """Return one range or several as a tuple of ``LOW..HIGH`` strings.

    Each range is either such a string or a pair of ends, with None or infinity for an open end.
    """
    is_single = isinstance(value, str) or not isinstance(value, Iterable)
    items = [value] if is_single else list(value)
    if len(items) == 2 and not any(map(_is_range, items)):
        items = [items]  # these are the two ends of one range
    return tuple(_parse_range(option, item) for item in items)


def split_range(span: str) -> list[str]:
    """Split ``LOW..HIGH`` into its two ends. An open end is the empty string."""
    return [end.strip() for end in span.split("..")]


def _is_range(item: object) -> bool:
    """Tell whether an item is a whole range, as opposed to one end of a range."""
    return isinstance(item, list | tuple) or ".." in str(item)


def _parse_range(option: str, item: Any) -> str:
    """Return one range as ``LOW..HIGH``. Its order is checked only if both ends are numbers."""
    text: str = item
    if isinstance(item, list | tuple):
        text = "..".join(
            "" if end is None or str(end).endswith("inf") else str(end) for end in item
        )
    if str(text).count("..") != 1 or "..." in text:
        raise UsageError(f"--{option} takes LOW..HIGH, such as 0.5..20 or 100.., not {text!r}")
    low, high = map(parse_finite_float, split_range(text))
    if low is not None and high is not None and low > high:
        raise UsageError(f"--{option} {text!r} is empty: give the lower end first")
    return text
