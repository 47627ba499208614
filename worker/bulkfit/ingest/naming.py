"""Make the names of columns and files unique."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable


def make_unique(names: Iterable[str]) -> list[str]:
    """Return the names with their repeats numbered: v, v (2), v (3).

    A number is skipped if it would give a name that is in the list already.
    """
    names = list(names)
    taken = set(names)
    last_number = Counter[str]()
    unique_names = []
    for name in names:
        last_number[name] += 1
        unique_name = name
        if last_number[name] > 1:
            while (unique_name := f"{name} ({last_number[name]})") in taken:
                last_number[name] += 1
        taken.add(unique_name)
        unique_names.append(unique_name)
    return unique_names
