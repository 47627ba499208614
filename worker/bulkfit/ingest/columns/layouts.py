"""Choose the x and y columns that the options leave open, by the rules of each --layout.

Columns are given by their indices. `free` always lists the columns that no option has claimed,
from left to right.
"""

from __future__ import annotations

import re
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from bulkfit.errors import UsageError
from bulkfit.ingest.columns.column_finder import ColumnFinder
from bulkfit.ingest.structure.row_cells import classify_with_options
from bulkfit.ingest.table import Column, Table, quote_text
from bulkfit.ingest.values.cells import FLAG, CellKind, normalize_name
from bulkfit.spec import ReadOptions

_MAX_LISTED = 10  # the most column names that a note lists


@dataclass(frozen=True)
class XYColumns:
    """The columns that hold the points."""

    x: int | None  # None in the rows layout
    ys: list[int]
    x_kind: CellKind
    xs: list[int] = field(default_factory=list)  # the x column of each y, if there are several


def choose_long_layout(
    table: Table, finder: ColumnFinder, x: int | None, ys: list[int], free: list[int]
) -> XYColumns:
    """Complete x and y with the columns named x and y, or else with the only columns left."""
    if x is None and set(finder.find_matches("x")) & set(free):
        x = finder.require_one("x", "x")
    if not ys:
        ys = [index for index in finder.find_matches("y") if index in free]
    free = sorted(set(free) - {x, *ys})
    open_role_count = int(x is None) + int(not ys)
    if len(free) > open_role_count:  # pass over the columns that have no name
        free = [index for index in free if table.columns[index].header_cell != ""]
    if len(free) == open_role_count:
        if x is None:
            x = free[0]
        if not ys:
            ys = free[-1:]
    if x is None or not ys:
        raise UsageError(f"say which columns to fit with --x and --y; {finder.describe_columns()}")
    return XYColumns(x, ys, table.columns[x].kind)


def choose_columns_layout(
    table: Table,
    finder: ColumnFinder,
    x: int | None,
    ys: list[int],
    free: list[int],
    options: ReadOptions,
) -> XYColumns:
    """Complete x with the first free column, and y with all other columns of numbers.

    Where x's name recurs, as in t,a,t,b, each y takes the nearest x on its left.
    """
    if x is None and free:
        x, *free = free
    is_explicit = ys and options.x and len(finder.find_matches(options.x)) == 1
    x_columns = [] if x is None or is_explicit else _find_repeated_x(table.columns, x)
    if not ys:
        if x_columns:
            free = [i for i in free if i not in x_columns and not _is_spacer(table.columns[i])]
        ys = [
            index
            for index in free
            if table.columns[index].kind in (CellKind.NUMBER, CellKind.EMPTY)
        ]
        if skipped := sorted(set(free) - set(ys)):
            table.guesses["y"] = "all but " + ", ".join(
                finder.column_names[index] for index in skipped
            )
    if x is None or not ys:
        raise UsageError(
            f"no column of numbers stands beside x: give --x and --y; {finder.describe_columns()}"
        )
    if not x_columns:
        return XYColumns(x, ys, table.columns[x].kind)
    first_name, second_name = (
        quote_text(finder.column_names[x]),
        quote_text(finder.column_names[x_columns[1]]),
    )
    table.add_note(
        f"The column {first_name} comes again as {second_name}, so each y was fitted against the "
        "x on its left: to choose, give --y, and --x by position."
    )
    xs = [x_columns[max(0, bisect(x_columns, y) - 1)] for y in ys]
    return XYColumns(x, ys, table.columns[x].kind, xs)


def choose_rows_layout(
    table: Table, finder: ColumnFinder, free: list[int], options: ReadOptions
) -> XYColumns:
    """Take as y the columns whose headers are values of x: all numbers, or all times."""
    header_kinds = {}
    for index in free:
        header = re.sub(rf"(?<=[0-9]){FLAG}$", "", table.columns[index].name.strip())
        kind = classify_with_options(header, options)
        if kind.is_value:
            header_kinds[index] = CellKind.NUMBER if kind is CellKind.MARKED else kind
    distinct_kinds = set(header_kinds.values())
    if len(distinct_kinds) != 1:
        raise UsageError(
            "--layout rows takes x from headers that are all numbers or all dates: rename them, or "
            f"give --date-format or --header-line; {finder.describe_columns()}"
        )
    candidates = free if options.by else free[1:]  # without --by, the first column is the key
    left_out = [
        quote_text(finder.column_names[index])
        for index in candidates
        if index not in header_kinds and table.columns[index].kind is CellKind.NUMBER
    ]
    if left_out:
        names = ", ".join(left_out[:_MAX_LISTED])
        if len(left_out) > _MAX_LISTED:
            names += " and more"
        table.add_note(f"Columns whose header is no x were left out: {names}.")
    return XYColumns(None, list(header_kinds), distinct_kinds.pop())


def _is_spacer(column: Column) -> bool:
    """Return whether a column has neither a name nor any cells."""
    return column.kind is CellKind.EMPTY and column.header_cell == ""


def _find_repeated_x(columns: Sequence[Column], x: int) -> list[int]:
    """Return x and the later columns that are named like it, as in t,a,t,b or x1,y1,x2,y2.

    The result is empty unless there are several, and each has a column for y on its right.
    """
    x_stem = _find_name_stem(columns, x)
    if not any(x_stem):
        return []
    x_words = _split_name(columns[x])
    repeats = [
        index
        for index in range(x, len(columns))
        if columns[index].kind is columns[x].kind
        and (_split_name(columns[index]) == x_words or _find_name_stem(columns, index) == x_stem)
    ]
    each_has_y = all(right - left > 1 for left, right in pairwise([*repeats, len(columns)]))
    return repeats if len(repeats) > 1 and each_has_y else []


def _split_name(column: Column) -> list[str]:
    """Return the runs of letters in a column's header. Case is kept, since t is not T."""
    return re.findall(
        r"[^\W_0-9]+", column.name if column.header_cell is None else column.header_cell
    )


def _find_name_stem(columns: Sequence[Column], index: int) -> list[str]:
    """Return the words of a column's header, with "" for each that the next header has too.

    In time_a,a,time_b,b both time columns then have the stem ["time", ""].
    """
    next_words = _split_name(columns[index + 1]) if index + 1 < len(columns) else []
    shared = set(map(normalize_name, next_words))
    return ["" if normalize_name(word) in shared else word for word in _split_name(columns[index])]
