"""Which columns are x, y, the keys and the weights."""

from __future__ import annotations

import re
import unicodedata
from bisect import bisect
from dataclasses import dataclass, replace
from itertools import pairwise

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest.naming import distinct
from bulkfit.ingest.structure.shape import UNNAMED_INDEX, kind_in
from bulkfit.ingest.table import Column, Table, shown
from bulkfit.ingest.values.cells import FLAG, Kind, folded
from bulkfit.spec import ReadOptions

_LISTED = 40
_ONE_COLUMN = {
    "text": "if its cells were not told apart, give --delimiter",
    "jsonl": "if the records lie within it, save them as a JSON array of their own",
}


@dataclass(frozen=True)
class Selection:
    """Indices of columns. In the rows layout there is no `x`: the names of the `ys` are x."""

    x: int | None
    ys: tuple[int, ...]
    by: tuple[int, ...]
    w: int | None
    labels: list[str]  # of all the table's columns, distinct
    dated: bool  # x is a date
    elapsed: bool = False  # x is a duration, which becomes a number in the time unit
    time: int | None = None  # the time of day, beside a date
    xs: tuple[int, ...] = ()  # one for each y, where they have x columns of their own

    @property
    def is_time(self) -> bool:
        return self.dated or self.elapsed

    @property
    def numbers(self) -> set[int]:
        xs = () if self.is_time else (self.x, *self.xs)
        return {index for index in (*xs, *self.ys, self.w) if index is not None}

    @property
    def used(self) -> list[int]:
        indices = (self.x, self.time, *self.xs, *self.numbers, *self.by)
        return sorted({index for index in indices if index is not None})


class Finder:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._names = [unicodedata.normalize("NFC", it.name.strip()) for it in table.columns]
        self.labels = distinct(self._names)

    def matches(self, name: str) -> list[int]:
        """By name as written, else despite case and form, else in another header row, or place."""
        columns, wanted = self._table.columns, folded(name)
        places = range(len(columns))
        return (
            [i for i in places if self._names[i] == name.strip()]
            or [i for i in places if wanted in (folded(self._names[i]), folded(self.labels[i]))]
            or [i for i in places if wanted in map(folded, columns[i].aliases)]
            or [i for i in places if str(i + 1) == wanted]
        )

    def all(self, option: str, name: str) -> list[int]:
        if found := self.matches(name):
            return found
        raise UsageError(f"--{option} {shown(name)} names no column; {self.listing()}")

    def one(self, option: str, name: str) -> int:
        first, *others = self.all(option, name)
        if others:
            places = " or ".join(str(index + 1) for index in (first, *others))
            raise UsageError(
                f"--{option} {shown(name)} names several columns: give {places} instead"
            )
        return first

    def listing(self) -> str:
        more = f" and {len(self.labels) - _LISTED} more" if len(self.labels) > _LISTED else ""
        if self._table.guesses.get("header-line") == "0":
            more += " (no header was found: if there is one, give its --header-line)"
        return f"the columns are {', '.join(map(shown, self.labels[:_LISTED]))}{more}"


def select(table: Table, read_options: ReadOptions) -> Selection:
    find, read_options = Finder(table), replace(read_options, **table.options)
    if len(table.columns) < 2:
        advice = _ONE_COLUMN.get(table.guesses["input-format"], "write it again with both")
        raise InputError(
            f"it has only the column {shown(find.labels[0])}, and a fit needs x and y: {advice}"
        )
    by = [find.one("by", name) for name in read_options.by]
    option, name = (
        ("weight", read_options.weight)
        if read_options.sigma is None
        else ("sigma", read_options.sigma)
    )
    w = None if name is None else find.one(option, name)
    time = None if read_options.time is None else find.one("time", read_options.time)
    x = None if read_options.x is None else find.all("x", read_options.x)[0]
    ys = [index for name in read_options.y for index in find.all("y", name)]
    margin = _margin(table)
    index = find.matches(UNNAMED_INDEX) if find.labels[-1] == UNNAMED_INDEX else []
    free = sorted(set(range(margin, len(table.columns))) - {x, w, time, *by, *ys, *index})

    xs: list[int] = []
    if read_options.layout == "rows":
        ys, kind = _header_points(table, free, find, read_options)
        if not by and margin not in ys:
            by, table.guesses["by"] = [margin], find.labels[margin]
    else:
        if read_options.layout == "columns":
            x, ys, xs = _columns_layout(table, x, ys, free, find, read_options)
        else:
            x, ys = _long_layout(table, x, ys, free, find)
        if read_options.x is None:
            table.guesses["x"] = find.labels[x]
            if index and folded(find.labels[x]) != "x":
                table.note(
                    f"x is the column {shown(find.labels[x])}, and the frame's unnamed index was "
                    "passed over: give --x index to fit against that."
                )
        elif not xs:
            find.one("x", read_options.x)
        if not read_options.y and read_options.layout == "long":
            table.guesses["y"] = ", ".join(find.labels[index] for index in ys)
        kind = table.columns[x].kind
    dated = kind is Kind.DATE or read_options.date_format is not None or time is not None
    elapsed = kind is Kind.DURATION and not dated
    if kind is Kind.DATE and x is not None and x + 1 in free and x + 1 not in ys:
        _note_clock(table, x + 1, find)
    if elapsed and read_options.time_origin:
        raise UsageError("--time-origin is for dates, and x holds durations: leave it out")
    if not dated and not elapsed and (read_options.time_unit or read_options.time_origin):
        raise UsageError(
            "--time-unit and --time-origin are for dates, and x holds none: leave them out, or "
            "describe the dates with --date-format"
        )
    if clash := set(by) & {x, w, *ys}:
        label = shown(find.labels[clash.pop()])
        raise UsageError(f"column {label} cannot be both --by and a number to fit: choose another")
    own = dict(zip(ys, xs or ys, strict=True))
    keys, paired = tuple(dict.fromkeys(by)), tuple(own.values()) if xs else ()
    return Selection(x, tuple(own), keys, w, find.labels, dated, elapsed, time, paired)


def _note_clock(table: Table, index: int, find: Finder) -> None:
    if table.columns[index].kind is Kind.DURATION:
        name = shown(find.labels[index])
        table.note(f"The column {name} was not used: if it completes the date, give it as --time.")


def _margin(table: Table) -> int:
    """How many columns on the left have neither a name nor anything in them."""
    for index, column in enumerate(table.columns):
        if column.kind is not Kind.EMPTY or column.name != f"column {index + 1}":
            return index
    return 0


def select_probes(table: Table, read_options: ReadOptions, dated: bool = False) -> Selection:
    """For a file of points to predict at. `reading` names the columns that the job had."""
    find = Finder(table)
    has_keys = all(map(find.matches, read_options.by))
    if not has_keys and any(map(find.matches, read_options.by)):
        names = ", ".join(map(shown, read_options.by))
        raise UsageError(f"it must have all of the key columns {names}, or none; {find.listing()}")
    by = [find.one("by", name) for name in read_options.by] if has_keys else []
    x = 0 if len(table.columns) == 1 else find.one("x", read_options.x or "x")
    elapsed = table.columns[x].kind is Kind.DURATION and not dated
    time = (
        next(iter(find.matches(read_options.time)), None) if read_options.time and dated else None
    )
    return Selection(x, (), tuple(by), None, find.labels, dated, elapsed, time)


def _long_layout(
    table: Table, x: int | None, ys: list[int], free: list[int], find: Finder
) -> tuple[int, list[int]]:
    if x is None and set(find.matches("x")) & set(free):
        x = find.one("x", "x")
    ys = ys or [index for index in find.matches("y") if index in free]
    free = sorted(set(free) - {x, *ys})
    if len(free) > (x is None) + (not ys):
        free = [index for index in free if table.columns[index].own != ""]
    if len(free) == (x is None) + (not ys):
        x, ys = free[0] if x is None else x, ys or free[-1:]
    if x is None or not ys:
        raise UsageError(f"say which columns to fit with --x and --y; {find.listing()}")
    return x, ys


def _columns_layout(
    table: Table,
    x: int | None,
    ys: list[int],
    free: list[int],
    find: Finder,
    read_options: ReadOptions,
) -> tuple[int, list[int], list[int]]:
    """x, the ys, and the x of each y if they have their own."""
    if x is None and free:
        x, *free = free
    is_explicit = ys and read_options.x and len(find.matches(read_options.x)) == 1
    starts = [] if x is None or is_explicit else _repeats_of(table, x)
    if not ys:
        free = [i for i in free if i not in starts and not (starts and _is_spacer(table, i))]
        ys = [index for index in free if table.columns[index].kind in (Kind.NUMBER, Kind.EMPTY)]
        if skipped := sorted(set(free) - set(ys)):
            table.guesses["y"] = "all but " + ", ".join(find.labels[index] for index in skipped)
    if x is None or not ys:
        raise UsageError(
            f"no column of numbers stands beside x: give --x and --y; {find.listing()}"
        )
    if not starts:
        return x, ys, []
    table.note(
        f"The column {shown(find.labels[x])} comes again as {shown(find.labels[starts[1]])}, so "
        "each y was fitted against the x on its left: to choose, give --y, and --x by position."
    )
    return x, ys, [starts[max(0, bisect(starts, y) - 1)] for y in ys]


def _is_spacer(table: Table, index: int) -> bool:
    return table.columns[index].kind is Kind.EMPTY and table.columns[index].own == ""


def _repeats_of(table: Table, x: int) -> list[int]:
    """x and the columns named like it, as in t,a,t,b or x1,y1,x2,y2, if each has a y beside it."""

    def tokens(column: Column) -> list[str]:
        return re.findall(r"[^\W_0-9]+", column.name if column.own is None else column.own)

    def stem(index: int) -> list[str]:
        """Without digits, and blank in what it shares with its y, as in time_a,a. t is not T."""
        shared = {folded(it) for y in columns[index + 1 : index + 2] for it in tokens(y)}
        return ["" if folded(word) in shared else word for word in tokens(columns[index])]

    columns = table.columns
    if not any(wanted := stem(x)):
        return []
    alike = (index for index in range(x, len(columns)) if columns[index].kind is columns[x].kind)
    found = [i for i in alike if tokens(columns[i]) == tokens(columns[x]) or stem(i) == wanted]
    has_ys = all(after - before > 1 for before, after in pairwise([*found, len(columns)]))
    return found if len(found) > 1 and has_ys else []


def _header_points(
    table: Table, free: list[int], find: Finder, read_options: ReadOptions
) -> tuple[list[int], Kind]:
    """The columns whose headers are x, and what those are."""
    kinds = {}
    for index in free:
        name = table.columns[index].name.strip()
        kind = kind_in(re.sub(rf"(?<=[0-9]){FLAG}$", "", name), read_options)
        if kind.is_value:
            kinds[index] = Kind.NUMBER if kind is Kind.MARKED else kind
    if len(found := set(kinds.values())) != 1:
        raise UsageError(
            "--layout rows takes x from headers that are all numbers or all dates: rename them, or "
            f"give --date-format or --header-line; {find.listing()}"
        )
    others = [i for i in free[0 if read_options.by else 1 :] if i not in kinds]
    if passed := [shown(find.labels[i]) for i in others if table.columns[i].kind is Kind.NUMBER]:
        listed = ", ".join(passed[:10]) + " and more" * (len(passed) > 10)
        table.note(f"Columns whose header is no x were left out: {listed}.")
    return list(kinds), found.pop()
