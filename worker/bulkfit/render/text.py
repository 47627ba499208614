"""Text that is safe to show."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from typing import Any

# Control characters, and those that reverse the direction of what follows.
_UNSAFE = re.compile("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def visible(text: str) -> str:
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def cell(value: object, exact: bool = False) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return repr(value) if exact else f"{value:.6g}"
    if isinstance(value, list):
        return ", ".join(cell(item, exact) for item in value)
    return visible(str(value)) or '""'


def aligned(rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> str:
    """Columns are padded and never cut: a narrow terminal wraps a line, and loses no digit."""
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(index: int, text: str) -> str:
        padding = " " * (widths[index] - cell_len(text))
        return padding + text if index in right else text + padding

    return "\n".join("  ".join(padded(*pair) for pair in enumerate(row)).rstrip() for row in rows)


def flags(options: Mapping[str, Any]) -> str:
    """Options as one would type them."""
    words = []
    for name, value in options.items():
        if name == "through":
            value = "{},{}".format(*value)
        for item in value if isinstance(value, list) else [value]:
            text = visible(str(item))
            words += [f"--{name.replace('_', '-')}", shlex.quote(text)]
    return " ".join(words)
