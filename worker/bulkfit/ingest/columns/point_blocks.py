"""Parse the selected columns of a table into x, y and weights, one block of rows at a time."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bulkfit.ingest.columns.number_columns import NumberColumnParser
from bulkfit.ingest.columns.selection import ColumnSelection
from bulkfit.ingest.columns.time_columns import TimeColumnParser
from bulkfit.ingest.table import PLACE, Table, quote_text
from bulkfit.ingest.values.dates import Instants
from bulkfit.ingest.values.decimal_marks import find_decimal_marks
from bulkfit.spec import ReadOptions

# The file property that lists the decimal mark of each numeric column, from left to right.
DECIMAL_MARKS = "decimal marks"

_USUAL_X_NAME = re.compile(
    r"^[xt]\b|time|sec|min|hour|day|week|month|year|step|epoch", re.IGNORECASE
)
_FORMATS_WITH_DECIMAL_MARKS = ("text", "xlsx", "xls", "ods")  # a person may type their numbers

_XParser = Callable[[pl.DataFrame], np.ndarray | Instants]


@dataclass(frozen=True)
class PointBlock:
    """A block of a table's rows, and the points that were parsed from it."""

    block: pl.DataFrame
    # One x for each row. In the rows layout there is one for each y column instead. Where each y
    # has its own x column, the shape is y columns × rows.
    x: np.ndarray | Instants
    y: np.ndarray  # rows × y columns
    w: np.ndarray | None  # the column of --weight or --sigma


def read_points(
    table: Table, selection: ColumnSelection, options: ReadOptions, assume_decimal_point: bool
) -> Iterator[PointBlock]:
    """Yield the points of each block that has rows. An unreadable cell raises InputError.

    Finding the decimal marks takes a pass of its own, which `assume_decimal_point` skips. A
    number with a comma or two points then raises DecimalMarkInDoubt, and the caller must start
    again with `assume_decimal_point=False`.
    """
    numeric = sorted(selection.numeric_columns)
    decimal_marks = _choose_decimal_marks(table, numeric, options, assume_decimal_point)
    parser = NumberColumnParser(
        table,
        dict(zip(numeric, decimal_marks, strict=True)),
        options,
        are_marks_assumed=assume_decimal_point and not options.decimal,
        x_column=selection.x,
    )
    parse_x = _make_x_parser(table, selection, options, parser)
    # An empty mark tells the reader that the columns have no mark in common.
    common_mark = decimal_marks[0] if len(set(decimal_marks)) == 1 else ""
    should_check_x = options.x is None and not table.is_split  # only the first block is checked
    for block in table.blocks(selection.used_columns, selection.numeric_columns, common_mark):
        if block.is_empty():
            continue
        x = parse_x(block)
        if should_check_x and isinstance(x, np.ndarray):
            _note_if_x_counts_rows(table, selection, x)
        should_check_x = False
        y = parser.parse(block, selection.ys).T
        w = None if selection.w is None else parser.parse(block, [selection.w])[0]
        yield PointBlock(block, x, y, w)


def _choose_decimal_marks(
    table: Table, numeric: Sequence[int], options: ReadOptions, assume_decimal_point: bool
) -> list[str]:
    """Return the decimal mark of each numeric column, and record it if it is a guess."""
    if options.decimal:
        return [options.decimal] * len(numeric)

    def find_marks() -> list[str]:
        blocks = table.blocks(numeric, numeric, "") if numeric else ()
        by_column = find_decimal_marks(
            table, numeric, blocks, are_one_quantity=options.layout == "rows"
        )
        return [by_column[index] for index in numeric]

    if assume_decimal_point:
        decimal_marks = ["."] * len(numeric)
    else:
        decimal_marks = table.decide_property(DECIMAL_MARKS, find_marks)
    if table.guesses["input-format"] in _FORMATS_WITH_DECIMAL_MARKS:
        table.guesses["decimal"] = " and ".join(sorted(set(decimal_marks))) or "."
    return decimal_marks


def _make_x_parser(
    table: Table,
    selection: ColumnSelection,
    options: ReadOptions,
    number_parser: NumberColumnParser,
) -> _XParser:
    """Return a function that gives a block's x, in the shape that `PointBlock` describes."""
    x_column = selection.x
    if x_column is None:
        header_x = _parse_header_x(table, selection, options)
        return lambda _: header_x
    if selection.xs:
        return _make_paired_x_parser(table, selection, options, number_parser)
    if selection.is_time:
        return TimeColumnParser(table, selection, options).parse
    return lambda block: number_parser.parse(block, [x_column])[0]


def _make_paired_x_parser(
    table: Table,
    selection: ColumnSelection,
    options: ReadOptions,
    number_parser: NumberColumnParser,
) -> _XParser:
    """Return a function that gives the x of each y, in a table that has several x columns."""
    x_columns, x_of_each_y = np.unique(selection.xs, return_inverse=True)
    if not selection.is_time:
        return lambda block: number_parser.parse(block, x_columns.tolist())[x_of_each_y]
    parsers = [
        TimeColumnParser(table, replace(selection, x=index), options)
        for index in x_columns.tolist()
    ]

    def parse_times(block: pl.DataFrame) -> np.ndarray | Instants:
        # For dates, the array has a middle axis for the seconds and the nanoseconds.
        times: np.ndarray = np.array([parser.parse(block) for parser in parsers])[x_of_each_y]
        return Instants(times[:, 0], times[:, 1]) if selection.is_dated else times

    return parse_times


def _parse_header_x(
    table: Table, selection: ColumnSelection, options: ReadOptions
) -> np.ndarray | Instants:
    """Parse the headers of the rows layout as x, by treating them as a table of one column."""
    names = [table.columns[index].name for index in selection.ys]
    block = pl.DataFrame({"0": names, PLACE: [index + 1 for index in selection.ys]})
    header_table = replace(
        table,
        columns=[replace(table.columns[0], name="the header")],
        blocks=lambda *_: iter([block]),
        place_name="field",
        properties={},
        is_split=False,
    )
    options = replace(options, missing=())
    if selection.is_time:
        return TimeColumnParser(header_table, replace(selection, x=0, by=()), options).parse(block)
    mark = options.decimal
    if not mark:
        mark = find_decimal_marks(header_table, [0], [block])[0]
    return NumberColumnParser(header_table, {0: mark}, options).parse(block, [0]).ravel()


def _note_if_x_counts_rows(table: Table, selection: ColumnSelection, x: np.ndarray) -> None:
    """Add a note if the column that was guessed to be x looks like mere row numbers."""
    if selection.x is None or not selection.ys or x.ndim > 1 or len(x) < 2:
        return
    name = selection.column_names[selection.x]
    if x[0] in (0, 1) and not _USUAL_X_NAME.search(name) and (np.diff(x) == 1).all():
        table.add_note(
            f"x is {quote_text(name)}, which only counts the rows: if that is wrong, give --x."
        )
