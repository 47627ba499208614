"""The types that all formats share: a `File` goes in, and is opened as a `Table`."""

from __future__ import annotations

import io
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeVar

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.values.cells import CellKind

# What was guessed about a file, by the name of the option that would override it.
Guesses = dict[str, str]

# The name of the column of a block that tells where each row is in the file: the number of its
# line, row, record or cell, counted from 1.
PLACE = "place"

# About how many cells a block of a typed format holds.
BLOCK_CELLS = 1_500_000

_PIECE_BYTES = 4 << 20
_MAX_QUOTED_LENGTH = 60

_Value = TypeVar("_Value")


class Unsplittable(Exception):
    """A split holds something whose meaning is clear only if the whole file is read in order."""


class Split(NamedTuple):
    """A part of a file that is read by itself, in its format's unit: bytes, rows or row groups."""

    start: int
    end: int  # exclusive


@dataclass(frozen=True)
class File:
    """An input file, or one of the tables in it."""

    name: str  # as messages and results show it
    content: Path | bytes | Callable[[], BinaryIO]  # a function returns a new, seekable stream
    part: str | None = None  # which table of a file with several: see `detection.list_sources`
    folders: tuple[tuple[str, str], ...] = ()  # names and values of its name=value folders
    # Set if the input is a data frame in memory. `content` is then empty.
    frame: pl.DataFrame | None = field(default=None, compare=False)

    def open(self) -> BinaryIO:
        """Return a new, seekable stream. It may be remote, so that each read is a request."""
        if isinstance(self.content, bytes):
            return io.BytesIO(self.content)
        return self.content.open("rb") if isinstance(self.content, Path) else self.content()

    def read_pieces(self) -> Iterator[bytes]:
        """Yield the file's bytes as they are stored, a few megabytes at a time."""
        with self.open() as stream:
            while piece := stream.read(_PIECE_BYTES):
                yield piece


class Row(NamedTuple):
    """One row of a text file or a sheet, split into cells."""

    line: int  # counted from 1
    cells: list[str]
    is_quoted: bool = False  # whether the row starts with a quote


@dataclass(frozen=True)
class Column:
    """A column of a table, as the first rows of the file show it."""

    name: str
    kind: CellKind  # what most of its cells hold
    aliases: tuple[str, ...] = ()  # other names for it, such as those in further header rows
    header_cell: str | None = None  # its cell in the header, if that differs from `name`


class ReadBlocks(Protocol):
    """A function that reads a table, or one split of it, as blocks of bounded size."""

    def __call__(
        self, columns: Sequence[int], numeric_columns: Collection[int], decimal_mark: str, /
    ) -> Iterator[pl.DataFrame]:
        """Yield the rows from the first on, a block at a time. Each call starts again.

        Parameters
        ----------
        columns
            The indices in `Table.columns` of the columns to read.
        numeric_columns
            The columns that the caller will parse as numbers. A format that stores text may
            deliver these columns as floats already.
        decimal_mark
            The mark with which `numeric_columns` may be parsed: "." or ",". If it is empty, the
            mark is not known or differs between columns, and text stays text.

        Yields
        ------
        polars.DataFrame
            The requested columns, each named ``str(index)``, and the column PLACE. Cells are
            text, or have the type that the file gives them.
        """


@dataclass(frozen=True)
class Table:
    """An opened file of any format: its columns, and the means to read its rows.

    `guesses`, `notes` and `properties` grow as blocks are read.

    A format that can be read in splits sets `plan_splits` and `split_blocks`. Within a split,
    PLACE may count from anywhere. No user sees such a number, because the file is read again whole
    after any refusal, note or `Unsplittable`, and if the splits' `properties` differ.
    """

    columns: list[Column]
    blocks: ReadBlocks
    place_name: str  # what a message calls PLACE, such as "line" or "row"
    guesses: Guesses
    suggests_decimal_comma: bool = False  # true of text whose delimiter is a semicolon
    notes: list[str] = field(default_factory=list)  # warnings for the user
    # File properties: JSON values that hold throughout the file, such as its decimal marks.
    properties: dict[str, Any] = field(default_factory=dict)
    # Fields of ReadOptions that the format has decided, and that replace the user's.
    format_options: dict[str, Any] = field(default_factory=dict)
    plan_splits: Callable[[int], list[Split]] | None = None  # plans splits of about this many bytes
    split_blocks: Callable[[Split], ReadBlocks] | None = None  # returns the `blocks` of one split
    is_split: bool = False  # whether `blocks` reads one split, and so misses the rows above it

    def decide_property(self, name: str, decide: Callable[[], _Value]) -> _Value:
        """Return a file property, calling `decide` only if it is not known yet.

        Deciding may read the whole file. A split is given the properties in advance.
        """
        if name not in self.properties:
            self.properties[name] = decide()
        value: _Value = self.properties[name]
        return value

    def make_refusal(self, block: pl.DataFrame, row: int, column: int, fault: str) -> InputError:
        """Return the error that refuses the file for one cell. `fault` ends its sentence."""
        return InputError(f"{self.describe_cell(block, row, column)} {fault}")

    def describe_cell(self, block: pl.DataFrame, row: int, column: int) -> str:
        """Describe a cell of a block for a message, as in "line 4, column 'y': 'ten'"."""
        cell = block[str(column)].slice(row, 1)
        if cell.dtype in (pl.Date, pl.Datetime, pl.Duration):
            cell = cell.to_physical()  # the value may be beyond the range of Python's times
        name = quote_text(self.columns[column].name)
        return f"{self.place_name} {block[PLACE][row]}, column {name}: {quote_text(str(cell[0]))}"

    def add_note(self, sentence: str) -> None:
        """Add a note for the user, unless the table has it already."""
        if sentence not in self.notes:
            self.notes.append(sentence)


def check_width(count: int) -> None:
    """Refuse a table if its `count` of columns exceeds the limit."""
    if count > limits.COLUMNS:
        raise InputError(
            f"it has more than the limit of {limits.COLUMNS:,} columns: "
            "split it, or use the long layout"
        )


def quote_text(text: str) -> str:
    """Quote a user's text for a message, shortened and with control characters escaped."""
    if len(text) > _MAX_QUOTED_LENGTH:
        text = text[: _MAX_QUOTED_LENGTH - 3] + "..."
    return repr(text)
