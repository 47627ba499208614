"""From the blocks of a table to numbers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bulkfit.ingest import dates, numbers
from bulkfit.ingest.dates import DateReader, Instants
from bulkfit.ingest.selection import Selection
from bulkfit.ingest.table import PLACE, Table
from bulkfit.spec import Reading


class MarkInDoubt(Exception):
    """A number holds a comma or two points: decide the decimal mark, and read the file again."""


@dataclass(frozen=True)
class Points:
    block: pl.DataFrame
    x: np.ndarray | Instants  # one a row; in the rows layout, one a column
    y: np.ndarray  # rows × columns
    w: np.ndarray | None


def read(table: Table, chosen: Selection, reading: Reading, undecided: bool) -> Iterator[Points]:
    """While the decimal mark is `undecided` it is taken to be a point, until MarkInDoubt."""
    if reading.decimal or undecided:
        marks = dict.fromkeys(chosen.numbers, reading.decimal or ".")
    else:
        blocks = table.blocks(chosen.numbers, chosen.numbers, False)
        marks = numbers.decimal_marks(table, chosen.numbers, blocks)
    if not reading.decimal and table.guesses["input-format"] in ("text", "xlsx"):
        table.guesses["decimal"] = " and ".join(sorted(set(marks.values()))) or "."

    def parse(block: pl.DataFrame, index: int) -> np.ndarray:
        cells = block[str(index)]
        is_open = undecided and not reading.decimal and cells.dtype == pl.String
        if is_open and cells.str.contains(r",|[0-9]\.[0-9]{3}\.").any():
            raise MarkInDoubt
        return _numbers(table, block, index, marks[index], reading)

    header_x = _header_x(table, chosen, reading) if chosen.x is None else None
    clock = (
        _date_reader(table, chosen.x, reading) if chosen.dated and chosen.x is not None else None
    )
    for block in table.blocks(chosen.used, chosen.numbers, "," not in marks.values()):
        if block.is_empty():
            continue
        if chosen.x is None:
            assert header_x is not None
            x = header_x
        else:
            x = _instants(table, block, chosen.x, clock) if clock else parse(block, chosen.x)
        ys = [parse(block, index) for index in chosen.ys]
        y = ys[0][:, None] if len(ys) == 1 else np.array(ys).T
        yield Points(block, x, y, None if chosen.w is None else parse(block, chosen.w))


def _numbers(
    table: Table, block: pl.DataFrame, index: int, mark: str, reading: Reading
) -> np.ndarray:
    values, unreadable = numbers.parse(block[str(index)], mark, reading.missing)
    if unreadable is None:
        return values
    other = "," if mark == "." else "."
    if numbers.parse(block[str(index)].slice(unreadable, 1), other, ())[1] is None:
        fault = f"is not a number with the decimal mark '{mark}': mend it, or give --decimal"
    else:
        fault = "is not a number: mend it, or give it as --missing if it marks a missing value"
    raise table.refusal(block, unreadable, index, fault)


def _date_reader(table: Table, index: int, reading: Reading) -> DateReader:
    order = reading.date_order
    if order is None and reading.date_format is None:
        order = dates.date_order(table, index, table.blocks([index], (), False))
        if order:
            table.guesses["date-order"] = order
    return DateReader(reading, order)


def _instants(table: Table, block: pl.DataFrame, index: int, clock: DateReader) -> Instants:
    found = clock.parse(block[str(index)])
    if isinstance(found, Instants):
        return found
    raise table.refusal(block, found.row, index, found.text)


def _header_x(table: Table, chosen: Selection, reading: Reading) -> np.ndarray | Instants:
    """The headers of the rows layout, read as if they stood in a column of their own."""
    names = [table.columns[index].name for index in chosen.ys]
    block = pl.DataFrame({"0": names, PLACE: [index + 1 for index in chosen.ys]})
    header = replace(
        table,
        columns=[replace(table.columns[0], name="the header")],
        blocks=lambda *_: iter([block]),
        place="field",
    )
    if chosen.dated:
        return _instants(header, block, 0, _date_reader(header, 0, reading))
    mark = reading.decimal or numbers.decimal_marks(header, [0], [block])[0]
    return _numbers(header, block, 0, mark, replace(reading, missing=()))
