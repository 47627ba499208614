"""From the blocks of a table to numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bulkfit.ingest.columns.quantities import MarkInDoubt, Quantities
from bulkfit.ingest.columns.selection import Selection
from bulkfit.ingest.columns.times import Times
from bulkfit.ingest.table import PLACE, Table, shown
from bulkfit.ingest.values import marks
from bulkfit.ingest.values.dates import Instants
from bulkfit.spec import ReadOptions

__all__ = ["DECIMAL_MARKS", "MarkInDoubt", "Points", "read"]

DECIMAL_MARKS = "decimal marks"
_AN_X = re.compile(r"^[xt]\b|time|sec|min|hour|day|week|month|year|step|epoch", re.IGNORECASE)
_SPELLED = ("text", "xlsx", "xls", "ods")  # formats whose numbers may be written by hand


@dataclass(frozen=True)
class Points:
    block: pl.DataFrame
    x: np.ndarray | Instants  # one a row; in the rows layout one a column; with `xs`, ys × rows
    y: np.ndarray  # rows × columns
    w: np.ndarray | None


def read(
    table: Table, chosen: Selection, read_options: ReadOptions, undecided: bool
) -> Iterator[Points]:
    """While the decimal mark is `undecided` it is taken to be a point, until MarkInDoubt."""
    numeric = sorted(chosen.numbers)
    decided = [read_options.decimal or "."] * len(numeric)
    if not read_options.decimal:
        if not undecided:
            decided = table.settled(DECIMAL_MARKS, lambda: _marks(table, numeric, read_options))
        if table.guesses["input-format"] in _SPELLED:
            table.guesses["decimal"] = " and ".join(sorted(set(decided))) or "."
    is_open = undecided and not read_options.decimal
    by_column = dict(zip(numeric, decided, strict=True))
    parse = Quantities(table, by_column, read_options, is_open, chosen.x).parse

    x_of = _x_reader(table, chosen, read_options, parse)
    is_first = read_options.x is None and not table.is_split
    for block in table.blocks(
        chosen.used, chosen.numbers, decided[0] if len(set(decided)) == 1 else ""
    ):
        if block.is_empty():
            continue
        x = x_of(block)
        if is_first and isinstance(x, np.ndarray):
            _note_row_numbers(table, chosen, x)
        is_first = False
        y = parse(block, chosen.ys).T
        yield Points(block, x, y, None if chosen.w is None else parse(block, [chosen.w])[0])


def _x_reader(
    table: Table,
    chosen: Selection,
    read_options: ReadOptions,
    parse: Callable[[pl.DataFrame, Sequence[int]], np.ndarray],
) -> Callable[[pl.DataFrame], np.ndarray | Instants]:
    if (x := chosen.x) is None:
        header = _header_x(table, chosen, read_options)
        return lambda _: header
    if not chosen.xs:
        return (
            Times(table, chosen, read_options).of
            if chosen.is_time
            else lambda it: parse(it, [x])[0]
        )
    columns, places = np.unique(chosen.xs, return_inverse=True)
    if not chosen.is_time:
        return lambda block: parse(block, columns.tolist())[places]
    clocks = [Times(table, replace(chosen, x=it), read_options) for it in columns.tolist()]

    def times(block: pl.DataFrame) -> np.ndarray | Instants:
        found: np.ndarray = np.array([clock.of(block) for clock in clocks])[places]
        return Instants(found[:, 0], found[:, 1]) if chosen.dated else found

    return times


def _note_row_numbers(table: Table, chosen: Selection, x: np.ndarray) -> None:
    if chosen.x is None or not chosen.ys or x.ndim > 1 or len(x) < 2:
        return
    name = chosen.labels[chosen.x]
    if x[0] in (0, 1) and not _AN_X.search(name) and (np.diff(x) == 1).all():
        table.note(f"x is {shown(name)}, which only counts the rows: if that is wrong, give --x.")


def _marks(table: Table, numeric: Sequence[int], read_options: ReadOptions) -> list[str]:
    blocks = table.blocks(numeric, numeric, "") if numeric else ()
    found = marks.decide(table, numeric, blocks, alike=read_options.layout == "rows")
    return [found[index] for index in numeric]


def _header_x(table: Table, chosen: Selection, read_options: ReadOptions) -> np.ndarray | Instants:
    """The headers of the rows layout, read as if they stood in a column of their own."""
    names = [table.columns[index].name for index in chosen.ys]
    block = pl.DataFrame({"0": names, PLACE: [index + 1 for index in chosen.ys]})
    header = replace(
        table,
        columns=[replace(table.columns[0], name="the header")],
        blocks=lambda *_: iter([block]),
        place="field",
        facts={},
        is_split=False,
    )
    read_options = replace(read_options, missing=())
    if chosen.is_time:
        return Times(header, replace(chosen, x=0, by=()), read_options).of(block)
    mark = read_options.decimal or marks.decide(header, [0], [block])[0]
    return Quantities(header, {0: mark}, read_options).parse(block, [0]).ravel()
