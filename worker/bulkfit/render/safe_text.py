"""Text that is safe to show."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from operator import eq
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
        name = "weight" if name == "weight_formula" else name
        if name == "through":
            value = "{},{}".format(*value)
        for item in value if isinstance(value, list) else [value]:
            text = visible(str(item))
            words += [f"--{name.replace('_', '-')}", *[shlex.quote(text)] * (item is not True)]
    return " ".join(words)


def shortened(texts: Sequence[str], width: int) -> list[str]:
    """Each as a cell of about this width. What tells it from the others is never cut out."""
    cells = list(map(cell, texts))

    def short(text: str) -> str:
        if len(text) <= width:
            return text
        forks = {sum(takewhile(bool, map(eq, text, other))) for other in cells if other != text}
        reach = max(2, width // (4 * len(forks) or 1))
        kept = {*range(width // 3), *range(len(text) - width // 4, len(text))}
        kept |= {place for fork in forks for place in range(fork - reach, fork + reach)}
        return re.sub("\0+", "…", "".join(c if i in kept else "\0" for i, c in enumerate(text)))

    return list(map(short, cells))
