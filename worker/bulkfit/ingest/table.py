"""What every file format is opened as."""

from __future__ import annotations

import io
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.values.cells import Kind

# What was guessed about a file, by the name of the option that would override it.
Guesses = dict[str, str]

PLACE = "place"


@dataclass(frozen=True)
class File:
    name: str
    content: Path | bytes

    def open(self) -> BinaryIO:
        return (
            io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content.open("rb")
        )


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    aliases: tuple[str, ...] = ()  # from further header rows


@dataclass(frozen=True)
class Table:
    """`blocks(used, numbers, point)` reads the file from the top, a bounded stretch at a time.

    A block has the `used` columns, each named by its index, and PLACE, the number of the line or
    row. Cells are text or as the file types them. The `numbers` among them may come as floats, if
    `point` allows a point to be read as the decimal mark.
    """

    columns: list[Column]
    blocks: Callable[[Sequence[int], Collection[int], bool], Iterator[pl.DataFrame]]
    place: str  # the word for PLACE in a message
    guesses: Guesses  # grows as blocks are read
    suggests_decimal_comma: bool = False

    def refusal(self, block: pl.DataFrame, row: int, column: int, fault: str) -> InputError:
        value = shown(str(block[str(column)][row]))
        return InputError(
            f"{self.place} {block[PLACE][row]}, column {shown(self.columns[column].name)}: "
            f"{value} {fault}"
        )


def check_width(count: int) -> None:
    if count > limits.COLUMNS:
        raise InputError(
            f"it has more than the limit of {limits.COLUMNS:,} columns: "
            "split it, or use the long layout"
        )


def shown(text: str) -> str:
    """A user's text as a message quotes it: short, and with control characters spelled out."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
