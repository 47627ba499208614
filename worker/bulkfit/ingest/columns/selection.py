"""Decide which columns of a table are x, y, the keys and the weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest.columns import layouts
from bulkfit.ingest.columns.column_finder import ColumnFinder
from bulkfit.ingest.columns.layouts import XYColumns
from bulkfit.ingest.structure.row_cells import UNNAMED_INDEX
from bulkfit.ingest.table import Table, quote_text
from bulkfit.ingest.values.cells import CellKind, normalize_name
from bulkfit.spec import ReadOptions

# What to do about a table of only one column, by its format.
_ONE_COLUMN_ADVICE = {
    "text": "if its cells were not told apart, give --delimiter",
    "jsonl": "if the records lie within it, save them as a JSON array of their own",
}


@dataclass(frozen=True)
class ColumnSelection:
    """The columns that have a role in the fit, as indices from 0."""

    x: int | None  # None in the rows layout, where the headers of the `ys` are x
    ys: tuple[int, ...]
    by: tuple[int, ...]  # the key columns
    w: int | None  # the column of --weight or --sigma
    column_names: list[str]  # a unique name for every column of the table, selected or not
    is_dated: bool  # whether x holds dates
    is_duration: bool = False  # whether x holds durations, which become numbers in the time unit
    time: int | None = None  # the column of --time: the time of day that completes x's date
    xs: tuple[int, ...] = ()  # the x column of each y, if there are several x columns

    @property
    def is_time(self) -> bool:
        """Whether x holds dates or durations."""
        return self.is_dated or self.is_duration

    @property
    def numeric_columns(self) -> set[int]:
        """The columns that are parsed as numbers."""
        xs = () if self.is_time else (self.x, *self.xs)
        return {index for index in (*xs, *self.ys, self.w) if index is not None}

    @property
    def used_columns(self) -> list[int]:
        """The columns that must be read, from left to right."""
        indices = (self.x, self.time, *self.xs, *self.numeric_columns, *self.by)
        return sorted({index for index in indices if index is not None})


def select_columns(table: Table, options: ReadOptions) -> ColumnSelection:
    """Return the columns that the options name, completed by the rules of the layout.

    What had to be guessed is added to the table's guesses and notes. Options that do not suit the
    table raise UsageError, and a table of one column raises InputError.
    """
    finder = ColumnFinder(table)
    options = replace(options, **table.format_options)
    if len(table.columns) < 2:
        advice = _ONE_COLUMN_ADVICE.get(table.guesses["input-format"], "write it again with both")
        raise InputError(
            f"it has only the column {quote_text(finder.column_names[0])}, "
            f"and a fit needs x and y: {advice}"
        )

    by = [finder.require_one("by", name) for name in options.by]
    w = _find_weight_column(finder, options)
    time = None if options.time is None else finder.require_one("time", options.time)
    x = None if options.x is None else finder.require_some("x", options.x)[0]
    ys = [index for name in options.y for index in finder.require_some("y", name)]
    first = _find_first_column(table)
    claimed = {x, w, time, *by, *ys, *_find_unnamed_index(finder)}
    free = sorted(set(range(first, len(table.columns))) - claimed)

    if options.layout == "rows":
        xy = layouts.choose_rows_layout(table, finder, free, options)
        if not by and first not in xy.ys:
            by = [first]
            table.guesses["by"] = finder.column_names[first]
    else:
        if options.layout == "columns":
            xy = layouts.choose_columns_layout(
                table, finder, x=x, ys=ys, free=free, options=options
            )
        else:
            xy = layouts.choose_long_layout(table, finder, x=x, ys=ys, free=free)
        if options.x is not None and not xy.xs:
            finder.require_one("x", options.x)  # only paired x columns may share the name
        _record_guesses(table, finder, xy, options)
        x = xy.x

    is_dated = xy.x_kind is CellKind.DATE or options.date_format is not None or time is not None
    is_duration = xy.x_kind is CellKind.DURATION and not is_dated
    if xy.x_kind is CellKind.DATE and x is not None and x + 1 in free and x + 1 not in xy.ys:
        _note_if_time_of_day(table, finder, x + 1)
    _check_time_options(options, is_dated=is_dated, is_duration=is_duration)
    if fitted_keys := set(by) & {x, w, *xy.ys}:
        name = quote_text(finder.column_names[fitted_keys.pop()])
        raise UsageError(f"column {name} cannot be both --by and a number to fit: choose another")

    # A column that the options name twice counts once.
    unique_ys, unique_by = tuple(dict.fromkeys(xy.ys)), tuple(dict.fromkeys(by))
    xs = tuple(dict(zip(xy.ys, xy.xs, strict=True)).values()) if xy.xs else ()
    return ColumnSelection(
        x=x,
        ys=unique_ys,
        by=unique_by,
        w=w,
        column_names=finder.column_names,
        is_dated=is_dated,
        is_duration=is_duration,
        time=time,
        xs=xs,
    )


def select_query_columns(
    table: Table, options: ReadOptions, is_dated: bool = False
) -> ColumnSelection:
    """Return the x and key columns of a table of query points, such as those to predict at.

    `options` names the columns that the job had, and `is_dated` says whether its x held dates. The
    table must have all of the job's key columns or none. If it has only one column, that is x.
    """
    finder = ColumnFinder(table)
    has_keys = all(map(finder.find_matches, options.by))
    if not has_keys and any(map(finder.find_matches, options.by)):
        names = ", ".join(map(quote_text, options.by))
        raise UsageError(
            f"it must have all of the key columns {names}, or none; {finder.describe_columns()}"
        )
    by = [finder.require_one("by", name) for name in options.by] if has_keys else []
    x = 0 if len(table.columns) == 1 else finder.require_one("x", options.x or "x")
    is_duration = table.columns[x].kind is CellKind.DURATION and not is_dated
    time = None
    if options.time and is_dated:
        time = next(iter(finder.find_matches(options.time)), None)
    return ColumnSelection(
        x=x,
        ys=(),
        by=tuple(by),
        w=None,
        column_names=finder.column_names,
        is_dated=is_dated,
        is_duration=is_duration,
        time=time,
    )


def _find_weight_column(finder: ColumnFinder, options: ReadOptions) -> int | None:
    """Return the column that --sigma or --weight names, if either is given."""
    if options.sigma is not None:
        return finder.require_one("sigma", options.sigma)
    return None if options.weight is None else finder.require_one("weight", options.weight)


def _find_first_column(table: Table) -> int:
    """Return the first column that has a name or any cells, or 0 if none has."""
    for index, column in enumerate(table.columns):
        if column.kind is not CellKind.EMPTY or column.name != f"column {index + 1}":
            return index
    return 0


def _find_unnamed_index(finder: ColumnFinder) -> list[int]:
    """Return the column of a pandas index of unnamed integers, which comes last, or nothing."""
    return finder.find_matches(UNNAMED_INDEX) if finder.column_names[-1] == UNNAMED_INDEX else []


def _record_guesses(
    table: Table, finder: ColumnFinder, xy: XYColumns, options: ReadOptions
) -> None:
    """Record the x and y that no option named, in the long or the columns layout."""
    assert xy.x is not None
    if options.x is None:
        name = finder.column_names[xy.x]
        table.guesses["x"] = name
        if _find_unnamed_index(finder) and normalize_name(name) != "x":
            table.add_note(
                f"x is the column {quote_text(name)}, and the frame's unnamed index was "
                "passed over: give --x index to fit against that."
            )
    if not options.y and options.layout == "long":
        table.guesses["y"] = ", ".join(finder.column_names[index] for index in xy.ys)


def _note_if_time_of_day(table: Table, finder: ColumnFinder, index: int) -> None:
    """Suggest --time if this unused column, which follows the dates, holds times of day."""
    if table.columns[index].kind is CellKind.DURATION:
        name = quote_text(finder.column_names[index])
        table.add_note(
            f"The column {name} was not used: if it completes the date, give it as --time."
        )


def _check_time_options(options: ReadOptions, *, is_dated: bool, is_duration: bool) -> None:
    """Raise UsageError if --time-origin or --time-unit does not apply to what x holds."""
    if is_duration and options.time_origin:
        raise UsageError("--time-origin is for dates, and x holds durations: leave it out")
    if not is_dated and not is_duration and (options.time_unit or options.time_origin):
        raise UsageError(
            "--time-unit and --time-origin are for dates, and x holds none: leave them out, or "
            "describe the dates with --date-format"
        )
