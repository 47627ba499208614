"""Format values as text that is safe to print, and lay such text out in columns."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from os.path import commonprefix
from typing import Any

# Control characters, characters that change the direction of what follows, and lone surrogates.
_UNSAFE = re.compile("[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def escape_controls(text: str) -> str:
    """Replace each character that a terminal would act on with its Python escape sequence."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def format_cell(value: object, exact: bool = False) -> str:
    """Format a value for a table. Floats get six digits, or all of them if `exact`."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return repr(value) if exact else f"{value:.6g}"
    if isinstance(value, list):
        return ", ".join(format_cell(item, exact) for item in value)
    return escape_controls(str(value)) or '""'


def align_columns(rows: Sequence[Sequence[str]], right_aligned: Collection[int] = ()) -> str:
    """Lay out rows of cells in padded columns. `right_aligned` holds column indices.

    No cell is ever cut, so a narrow terminal wraps a line and loses no digit.
    """
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def pad(index: int, text: str) -> str:
        padding = " " * (widths[index] - cell_len(text))
        return padding + text if index in right_aligned else text + padding

    lines = ("  ".join(pad(index, text) for index, text in enumerate(row)) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


def format_flags(options: Mapping[str, Any]) -> str:
    """Format options as they would be typed on the command line."""
    words = []
    for name, value in options.items():
        flag = "--weight" if name == "weight_formula" else f"--{name.replace('_', '-')}"
        if name == "through":
            value = "{},{}".format(*value)
        for item in value if isinstance(value, list) else [value]:
            words.append(flag)
            if item is not True:
                words.append(shlex.quote(escape_controls(str(item))))
    return " ".join(words)


def shorten_labels(texts: Sequence[str], width: int) -> list[str]:
    """Format texts as cells of about `width` characters, with "…" for what is cut out.

    Each keeps its start, its end, and the places where it first differs from each of the others,
    so that the labels can still be told apart.
    """
    labels = list(map(format_cell, texts))

    def shorten(label: str) -> str:
        if len(label) <= width:
            return label
        others = (other for other in labels if other != label)
        differences = {len(commonprefix([label, other])) for other in others}  # noqa: RUF071
        margin = max(2, width // (4 * len(differences) or 1))
        kept = {*range(width // 3), *range(len(label) - width // 4, len(label))}
        for position in differences:
            kept.update(range(position - margin, position + margin))
        # A formatted cell contains no NUL, so that can mark the characters to cut.
        marked = "".join(char if index in kept else "\0" for index, char in enumerate(label))
        return re.sub("\0+", "…", marked)

    return list(map(shorten, labels))
