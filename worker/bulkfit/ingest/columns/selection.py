"""Which columns are x, y, the keys and the weights."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, replace

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest.structure.shape import distinct
from bulkfit.ingest.table import Table, shown
from bulkfit.ingest.values.cells import Kind, folded, kind_of
from bulkfit.spec import Reading

_LISTED = 40


@dataclass(frozen=True)
class Selection:
    """Indices of columns. In the rows layout there is no `x`: the names of the `ys` are x."""

    x: int | None
    ys: tuple[int, ...]
    by: tuple[int, ...]
    w: int | None
    labels: list[str]  # of all the table's columns, distinct
    dated: bool  # x is a time

    @property
    def numbers(self) -> set[int]:
        x = None if self.dated else self.x
        return {index for index in (x, *self.ys, self.w) if index is not None}

    @property
    def used(self) -> list[int]:
        return sorted({index for index in (self.x, *self.numbers, *self.by) if index is not None})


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


def select(table: Table, reading: Reading) -> Selection:
    find, reading = Finder(table), replace(reading, **table.options)
    if len(table.columns) < 2:
        raise InputError(
            f"it has only the column {shown(find.labels[0])}, and a fit needs x and y: "
            "if its cells were not told apart, give --delimiter"
        )
    by = [find.one("by", name) for name in reading.by]
    option, name = ("weight", reading.weight) if reading.sigma is None else ("sigma", reading.sigma)
    w = None if name is None else find.one(option, name)
    x = None if reading.x is None else find.one("x", reading.x)
    ys = [index for name in reading.y for index in find.all("y", name)]
    margin = _margin(table)
    free = sorted(set(range(margin, len(table.columns))) - {x, w, *by, *ys})

    if reading.layout == "rows":
        ys, dated = _header_points(table, free, find)
        if not by and margin not in ys:
            by, table.guesses["by"] = [margin], find.labels[margin]
    else:
        if reading.layout == "columns":
            x, ys = _columns_layout(table, x, ys, free, find)
        else:
            x, ys = _long_layout(x, ys, free, find)
        if reading.x is None:
            table.guesses["x"] = find.labels[x]
        if not reading.y and reading.layout == "long":
            table.guesses["y"] = ", ".join(find.labels[index] for index in ys)
        dated = table.columns[x].kind is Kind.DATE
    dated = dated or reading.date_format is not None
    if not dated and (reading.time_unit or reading.time_origin):
        raise UsageError(
            "--time-unit and --time-origin are for dates, and x holds none: leave them out, or "
            "describe the dates with --date-format"
        )
    if clash := set(by) & {x, w, *ys}:
        label = shown(find.labels[clash.pop()])
        raise UsageError(f"column {label} cannot be both --by and a number to fit: choose another")
    return Selection(x, tuple(dict.fromkeys(ys)), tuple(dict.fromkeys(by)), w, find.labels, dated)


def _margin(table: Table) -> int:
    """How many columns on the left have neither a name nor anything in them."""
    for index, column in enumerate(table.columns):
        if column.kind is not Kind.EMPTY or column.name != f"column {index + 1}":
            return index
    return 0


def select_probes(table: Table, reading: Reading) -> Selection:
    """For a file of points to predict at. `reading` names the columns that the job had."""
    find = Finder(table)
    has_keys = all(map(find.matches, reading.by))
    if not has_keys and any(map(find.matches, reading.by)):
        names = ", ".join(map(shown, reading.by))
        raise UsageError(f"it must have all of the key columns {names}, or none; {find.listing()}")
    by = [find.one("by", name) for name in reading.by] if has_keys else []
    x = 0 if len(table.columns) == 1 else find.one("x", reading.x or "x")
    return Selection(x, (), tuple(by), None, find.labels, reading.time_unit is not None)


def _long_layout(
    x: int | None, ys: list[int], free: list[int], find: Finder
) -> tuple[int, list[int]]:
    if x is None and set(find.matches("x")) & set(free):
        x = find.one("x", "x")
    ys = ys or [index for index in find.matches("y") if index in free]
    free = sorted(set(free) - {x, *ys})
    if len(free) == (x is None) + (not ys):
        x, ys = free[0] if x is None else x, ys or free[-1:]
    if x is None or not ys:
        raise UsageError(f"say which columns to fit with --x and --y; {find.listing()}")
    return x, ys


def _columns_layout(
    table: Table, x: int | None, ys: list[int], free: list[int], find: Finder
) -> tuple[int, list[int]]:
    if x is None and free:
        x, *free = free
    if not ys:
        ys = [index for index in free if table.columns[index].kind in (Kind.NUMBER, Kind.EMPTY)]
        if skipped := sorted(set(free) - set(ys)):
            table.guesses["y"] = "all but " + ", ".join(find.labels[index] for index in skipped)
    if x is None or not ys:
        raise UsageError(
            f"no column of numbers stands beside x: give --x and --y; {find.listing()}"
        )
    return x, ys


def _header_points(table: Table, free: list[int], find: Finder) -> tuple[list[int], bool]:
    """The columns whose headers are x, and whether those are dates."""
    kinds = {index: kind_of(table.columns[index].name) for index in free}
    found = {kind for kind in kinds.values() if kind.is_value}
    if len(found) != 1:
        raise UsageError(
            "--layout rows takes x from headers that are all numbers or all dates; "
            + find.listing()
        )
    return [index for index in free if kinds[index].is_value], Kind.DATE in found
