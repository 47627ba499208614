"""From the blocks of a table to numbers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import polars as pl

from bulkfit.ingest.columns.selection import Selection
from bulkfit.ingest.table import PLACE, Table
from bulkfit.ingest.values import dates, numbers
from bulkfit.ingest.values.dates import DateReader, Instants
from bulkfit.spec import Reading

DECIMAL_MARKS = "decimal marks"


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
    numeric = sorted(chosen.numbers)
    if reading.decimal or undecided:
        marks = dict.fromkeys(numeric, reading.decimal or ".")
    else:
        decided = table.settled(DECIMAL_MARKS, lambda: _marks(table, numeric))
        marks = dict(zip(numeric, decided, strict=True))
    if not reading.decimal and table.guesses["input-format"] in ("text", "xlsx"):
        table.guesses["decimal"] = " and ".join(sorted(set(marks.values()))) or "."
    is_open = undecided and not reading.decimal
    parse = _Parser(table, marks, reading.missing, is_open, chosen.x).parse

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
            x = _instants(table, block, chosen.x, clock) if clock else parse(block, [chosen.x])[0]
        y = parse(block, chosen.ys).T
        yield Points(block, x, y, None if chosen.w is None else parse(block, [chosen.w])[0])
    if clock and clock.zoned is not None:
        table.facts["zoned"] = clock.zoned


def _marks(table: Table, numeric: Sequence[int]) -> list[str]:
    marks = numbers.decimal_marks(table, numeric, table.blocks(numeric, numeric, False))
    return [marks[index] for index in numeric]


@dataclass(frozen=True)
class _Parser:
    table: Table
    marks: Mapping[int, str]  # each column's decimal mark
    missing: Sequence[str]
    is_open: bool = False  # the marks are only assumed
    x: int | None = None

    def parse(self, block: pl.DataFrame, columns: Sequence[int]) -> np.ndarray:
        """One row a column. Neighbours of one kind are parsed as one: there may be thousands."""
        if not columns:
            return np.empty((0, len(block)))
        cells = block[list(map(str, columns))]
        if not self.missing and all(isinstance(kind, pl.Float64) for kind in cells.dtypes):
            return cells.to_numpy().T
        pairs = zip(columns, cells, strict=True)
        found = []
        for (mark, _), alike in groupby(pairs, lambda it: (self.marks[it[0]], it[1].dtype)):
            indices, parts = zip(*alike, strict=True)
            values = self._parse_as_one(block, indices, pl.concat(parts), mark)
            found.append(values.reshape(len(indices), -1))
        return found[0] if len(found) == 1 else np.concatenate(found)

    def _parse_as_one(
        self, block: pl.DataFrame, columns: Sequence[int], cells: pl.Series, mark: str
    ) -> np.ndarray:
        may_doubt = self.is_open and cells.dtype == pl.String
        if may_doubt and cells.str.contains(r",|[0-9]\.[0-9]{3}\.").any():
            raise MarkInDoubt
        values, unreadable = numbers.parse(cells, mark, self.missing)
        if unreadable is None:
            return values
        column, row = divmod(unreadable, len(block))
        other = "," if mark == "." else "."
        if numbers.parse(cells.slice(unreadable, 1), other, ())[1] is None:
            fault = f"is not a number with the decimal mark '{mark}': mend it, or give --decimal"
        elif columns[column] == self.x:
            fault = "is not a number or a date: mend it, or give --missing or --date-format"
        else:
            fault = "is not a number: mend it, or give it as --missing if it marks a missing value"
        raise self.table.refusal(block, row, columns[column], fault)


def _date_reader(table: Table, index: int, reading: Reading) -> DateReader:
    order = reading.date_order
    if order is None and reading.date_format is None:
        order = table.settled(
            "date order", lambda: dates.date_order(table, index, table.blocks([index], (), False))
        )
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
    return _Parser(header, {0: mark}, ()).parse(block, [0]).ravel()
