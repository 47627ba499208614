"""Pair the rows of a file of points with the fits that they ask about."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.columns import keys
from bulkfit.ingest.columns.points import Points
from bulkfit.ingest.columns.selection import Finder, Selection, select_probes
from bulkfit.ingest.table import Table, shown
from bulkfit.ingest.values import origins
from bulkfit.ingest.values.cells import Kind
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.evaluate import matching
from bulkfit.results.evaluate.evaluator import NO_FIT, FitEvaluator
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import ReadOptions

BATCH = 125_000  # pairs of a value and a fit


@dataclass(frozen=True)
class Pairs:
    fits: FitEvaluator
    which: Indices
    values: Floats | Instants
    weights: Floats | None = None  # or sigmas, of the new readings
    strangers: Sequence[pl.Series] = ()  # the label and the keys, for the pairs that have no fit
    others: Sequence[pl.Series] = ()  # the file's other columns


@dataclass(frozen=True)
class QueryPoints:
    """One file of points."""

    fits: FitEvaluator
    table: Table
    read_options: ReadOptions
    chosen: Selection
    places: Indices | None  # if the values are y: for each fit, its place among the ys, or -1

    @classmethod
    def of(
        cls, fits: FitEvaluator, role: str, table: Table, read_options: ReadOptions
    ) -> QueryPoints:
        """`role` says whether the file has the x or the y."""
        find, fitted = Finder(table), fits.fitted
        roles = fitted.roles
        names = roles.to_stored() | {"y": _y_names(fits)}
        if role == "x":
            x = read_options.x or _lone(find, names, "x") or next(iter(names["x"]), "x")
            kind, is_dated = table.columns[find.one("x", x)].kind, fitted.is_dated
            if is_dated is None:  # there is no fit yet to say so
                is_dated = kind is Kind.DATE or read_options.date_format is not None
            unit = fits.time_unit if is_dated else fitted.roles.duration_unit
            read_options = replace(read_options, x=x, time_unit=unit)
            chosen, places = select_probes(table, read_options, is_dated), None
            chosen = replace(chosen, elapsed=chosen.elapsed and unit is not None)
        else:
            ys, places = _y_columns(find, fits, read_options.y or _lone(find, names, "y") or ())
            read_options = replace(read_options, x=find.labels[ys[0]], date_format=None)
            chosen = replace(select_probes(table, read_options), ys=ys, elapsed=False)
        if (weight := fitted.weight_column) is not None and (found := _named(find, weight)):
            chosen = replace(chosen, w=found[0])
        return cls(fits, table, read_options, chosen, places)

    def pairs(self, index: matching.Index | None, keeps_strangers: bool) -> Iterator[Pairs]:
        """Each row meets the fits of its key or, if the file has no keys, all."""
        index = index if self.chosen.by else None
        members, sizes = self._groups(index, keeps_strangers)
        group_ends = sizes.cumsum()
        for it in matching.whole_rows(self.table, self.chosen, self.read_options):
            key = np.zeros(len(it.block), np.int64)
            if index is not None:
                key = index.find(self.table, it.block, self.chosen.by)
            row_ends, is_one_each = sizes[key].cumsum(), (sizes[key] == 1).all()
            for first in range(0, max(row_ends[-1], 1), BATCH):
                pair = np.arange(first, min(first + BATCH, row_ends[-1]))
                row = pair if is_one_each else np.searchsorted(row_ends, pair, "right")
                yield self._paired(it, row, members[group_ends[key[row]] - (row_ends[row] - pair)])

    def _groups(
        self, index: matching.Index | None, keeps_strangers: bool
    ) -> tuple[Indices, Indices]:
        """The fits, key after key, and how many each key has. The last key is any unknown one."""
        numbers = np.zeros(len(self.fits), np.int64) if index is None else index.numbers
        wanted = np.arange(len(numbers))
        if self.places is not None:
            wanted = np.flatnonzero(self.places[:-1] >= 0)
        sizes = np.bincount(numbers[wanted], minlength=1 if index is None else len(index))
        members = wanted[np.argsort(numbers[wanted], kind="stable")]
        return np.append(members, NO_FIT), np.append(sizes, keeps_strangers)

    def _paired(self, it: Points, row: Indices, which: Indices) -> Pairs:
        chosen, strangers = self.chosen, []
        if (which == NO_FIT).any():
            parts = keys.cleaned(self.table, it.block[row], chosen.by)
            strangers = [keys.label(parts), *parts]
        others = [
            (pl.Series(it.w, nan_to_null=True) if i == chosen.w else it.block[str(i)])[row].alias(
                name
            )
            for i, name in enumerate(chosen.labels)
            if i == chosen.w or (i not in chosen.used and str(i) in it.block)
        ]
        values = take(it.x, row) if self.places is None else it.y[row, self.places[which]]
        return Pairs(
            self.fits, which, values, None if it.w is None else it.w[row], strangers, others
        )


def take(values: Floats | Instants, rows: Indices) -> Floats | Instants:
    return origins.take(values, rows) if isinstance(values, Instants) else values[rows]


def _named(find: Finder, name: str) -> list[int]:
    """The columns with this name, which is not to be taken for a position."""
    return [i for i in find.matches(name) if find.labels[i] == name or name != str(i + 1)]


def _lone(find: Finder, names: Mapping[str, Sequence[str]], role: str) -> str | None:
    """A file's only column holds what is asked for, unless its name says otherwise."""
    if len(find.labels) > 1 or any(_named(find, name) for name in names[role]):
        return None
    for other in ("x", "y", "by"):
        if any(_named(find, name) for name in names[other]):
            raise UsageError(
                f"its only column, {shown(find.labels[0])}, is named as the fits' {other}: "
                f"give it as --{role} if it holds {role}; predict takes x, and invert takes y"
            )
    return find.labels[0]


def _y_names(fits: FitEvaluator) -> list[str]:
    found = fits.y_names[:-1].unique(maintain_order=True).to_list()
    return found or list(fits.fitted.roles.y) or ["y"]


def _y_columns(
    find: Finder, fits: FitEvaluator, asked: str | Sequence[str]
) -> tuple[tuple[int, ...], Indices]:
    """The columns of y, and the place among them that each fit reads. One without is left out."""
    names = _y_names(fits)
    columns = {name: found[0] for name in names if (found := _named(find, name))}
    if asked:
        column = find.one("y", asked if isinstance(asked, str) else asked[0])
        own = [name for name in columns if columns[name] == column]
        columns = dict.fromkeys(own or names, column)
    if not columns:
        raise UsageError(f"it has no column {shown(names[0])}: give --y; {find.listing()}")
    ys = tuple(dict.fromkeys(columns.values()))
    places = {name: ys.index(column) for name, column in columns.items()}
    each = fits.y_names[:-1].replace_strict(places, default=-1, return_dtype=pl.Int64)
    return ys, np.append(each.to_numpy(), 0)
