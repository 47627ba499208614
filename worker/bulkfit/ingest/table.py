"""What every file format is opened as."""

from __future__ import annotations

import io
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.values.cells import Kind

# What was guessed about a file, by the name of the option that would override it.
Guesses = dict[str, str]

PLACE = "place"

Blocks = Callable[[Sequence[int], Collection[int], str], Iterator[pl.DataFrame]]
_Fact = TypeVar("_Fact")


class Unsplittable(Exception):
    """A split holds something that only reading the file from its top can judge."""


class Split(NamedTuple):
    """A stretch of a file, in its format's own unit: bytes, say, or row groups."""

    start: int
    end: int


@dataclass(frozen=True)
class File:
    name: str
    content: Path | bytes | Callable[[], BinaryIO]
    part: str | None = None  # which of several tables, as `detection.parts` names them
    folders: tuple[tuple[str, str], ...] = ()  # the name=value folders that it lay in
    # If it is no file but a frame in memory, whose `content` is then empty.
    frame: pl.DataFrame | None = field(default=None, compare=False)

    def open(self) -> BinaryIO:
        """A stream that can seek. It may be remote, so that each read is a request."""
        if isinstance(self.content, bytes):
            return io.BytesIO(self.content)
        return self.content.open("rb") if isinstance(self.content, Path) else self.content()

    def pieces(self) -> Iterator[bytes]:
        with self.open() as stream:
            yield from iter(lambda: stream.read(4 << 20), b"")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_quoted: bool = False  # it starts with a quote


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    aliases: tuple[str, ...] = ()  # from further header rows
    own: str | None = None  # its cell of the header, where the name is not simply that


@dataclass(frozen=True)
class Table:
    """`blocks(used, numbers, mark)` reads the file from the top, a bounded stretch at a time.

    A block has the `used` columns, each named by its index, and PLACE, the number of the line or
    row. Cells are text or as the file types them. The `numbers` among them may come as floats, if
    a `mark` is given to be read as the decimal one.

    A format that can be read in parts offers `splits(size)`, each of about `size` bytes, and
    `stretch(split)`, the `blocks` of one. There PLACE may count from anywhere, for after any
    refusal, note or `Unsplittable`, or where the splits' `facts` differ, the file is read whole.
    """

    columns: list[Column]
    blocks: Blocks
    place: str  # the word for PLACE in a message
    guesses: Guesses  # grows as blocks are read, as do the notes and the facts
    suggests_decimal_comma: bool = False
    notes: list[str] = field(default_factory=list)  # sentences for the user
    facts: dict[str, Any] = field(default_factory=dict)  # JSON that holds throughout the file
    options: dict[str, Any] = field(default_factory=dict)  # of reading, as its format settles them
    splits: Callable[[int], list[Split]] | None = None
    stretch: Callable[[Split], Blocks] | None = None
    is_split: bool = False  # `blocks` is a stretch, which knows nothing of the rows above it

    def settled(self, name: str, decide: Callable[[], _Fact]) -> _Fact:
        """A fact that may take the whole file to decide. Splits are told it, and do not look."""
        if name not in self.facts:
            self.facts[name] = decide()
        fact: _Fact = self.facts[name]
        return fact

    def refusal(self, block: pl.DataFrame, row: int, column: int, fault: str) -> InputError:
        return InputError(f"{self.cell(block, row, column)} {fault}")

    def cell(self, block: pl.DataFrame, row: int, column: int) -> str:
        """Where a cell is and what it holds, for a message."""
        cell = block[str(column)].slice(row, 1)
        if cell.dtype in (pl.Date, pl.Datetime, pl.Duration):
            cell = cell.to_physical()  # it may be more than Python's times can hold
        name = shown(self.columns[column].name)
        return f"{self.place} {block[PLACE][row]}, column {name}: {shown(str(cell[0]))}"

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)


def check_width(count: int) -> None:
    if count > limits.COLUMNS:
        raise InputError(
            f"it has more than the limit of {limits.COLUMNS:,} columns: "
            "split it, or use the long layout"
        )


def shown(text: str) -> str:
    """A user's text as a message quotes it: short, and with control characters spelled out."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
