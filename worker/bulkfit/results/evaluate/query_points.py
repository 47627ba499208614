"""Read a `--points` file: find its columns, and pair each row with the fits that it is for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.columns import keys
from bulkfit.ingest.columns.column_finder import ColumnFinder
from bulkfit.ingest.columns.point_blocks import PointBlock
from bulkfit.ingest.columns.selection import ColumnSelection, select_query_columns
from bulkfit.ingest.table import Table, quote_text
from bulkfit.ingest.values import origins
from bulkfit.ingest.values.cells import CellKind
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.evaluate import matching
from bulkfit.results.evaluate.evaluator import NO_FIT, FitEvaluator
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import ReadOptions

BATCH_PAIRS = 125_000


@dataclass(frozen=True)
class Pairs:
    """A batch of values, each paired with a fit. Every array and column has one entry a pair."""

    fits: FitEvaluator
    fit_indices: Indices
    values: Floats | Instants  # x to predict at, or y to invert
    weights: Floats | None = None  # the weights or sigmas of the new readings
    # The label and the keys as the file has them. Empty unless some pair has no fit.
    file_labels: Sequence[pl.Series] = ()
    other_columns: Sequence[pl.Series] = ()  # the file's other columns, to be copied


@dataclass(frozen=True)
class QueryPoints:
    """One file of points, whose columns have been identified."""

    fits: FitEvaluator
    table: Table
    options: ReadOptions
    selection: ColumnSelection
    # If the file holds y: the column that each fit reads, as an index into `selection.ys`. It is
    # -1 for a fit whose column the file lacks.
    y_indices: Indices | None = None

    @classmethod
    def from_table(
        cls, fits: FitEvaluator, role: str, table: Table, options: ReadOptions
    ) -> QueryPoints:
        """Identify the table's columns. `role` says whether it holds "x" or "y"."""
        finder = ColumnFinder(table)
        locate = cls._locate_x if role == "x" else cls._locate_y
        points = locate(fits, table, finder, options)
        weight_name = fits.result_set.weight_column
        weight_columns = [] if weight_name is None else _find_by_name(finder, weight_name)
        if weight_columns:
            return replace(points, selection=replace(points.selection, w=weight_columns[0]))
        return points

    @classmethod
    def _locate_x(
        cls, fits: FitEvaluator, table: Table, finder: ColumnFinder, options: ReadOptions
    ) -> QueryPoints:
        """Identify the column of x, and settle whether it holds dates, durations or numbers."""
        roles, is_dated = fits.result_set.roles, fits.result_set.is_dated
        x = options.x or _name_only_column(finder, fits, "x")
        if not x:
            x = "x" if roles.x is None else roles.x
        kind = table.columns[finder.require_one("x", x)].kind
        if is_dated is None:  # there is no fit yet to tell by
            is_dated = kind is CellKind.DATE or options.date_format is not None
        unit = fits.time_unit if is_dated else roles.duration_unit
        options = replace(options, x=x, time_unit=unit)
        selection = select_query_columns(table, options, is_dated)
        selection = replace(selection, is_duration=selection.is_duration and unit is not None)
        return cls(fits, table, options, selection)

    @classmethod
    def _locate_y(
        cls, fits: FitEvaluator, table: Table, finder: ColumnFinder, options: ReadOptions
    ) -> QueryPoints:
        """Identify the columns of y, and which of them each fit reads."""
        requested = options.y or _name_only_column(finder, fits, "y") or ()
        ys, y_indices = _find_y_columns(finder, fits, requested)
        # The reader needs an x, so the first y stands in for it.
        options = replace(options, x=finder.column_names[ys[0]], date_format=None)
        selection = replace(select_query_columns(table, options), ys=ys, is_duration=False)
        return cls(fits, table, options, selection, y_indices)

    def iter_pairs(
        self, key_index: matching.KeyIndex | None, keeps_unmatched: bool
    ) -> Iterator[Pairs]:
        """Pair each row with the fits of its key or, if the file has no keys, with all the fits.

        A row whose key has no fit is paired with `NO_FIT` if `keeps_unmatched`, or else left out.
        """
        if not self.selection.by:
            key_index = None
        grouped_fits, group_sizes = self._group_fits_by_key(key_index, keeps_unmatched)
        group_ends = group_sizes.cumsum()
        for points in matching.read_whole_rows(self.table, self.selection, self.options):
            key_ids = np.zeros(len(points.block), np.int64)
            if key_index is not None:
                key_ids = key_index.find_key_ids(self.table, points.block, self.selection.by)
            # The pairs are numbered row by row. Those of row i end before row_ends[i].
            row_sizes = group_sizes[key_ids]
            row_ends, has_one_pair_a_row = row_sizes.cumsum(), (row_sizes == 1).all()
            for first in range(0, max(row_ends[-1], 1), BATCH_PAIRS):
                pairs = np.arange(first, min(first + BATCH_PAIRS, row_ends[-1]))
                rows = pairs if has_one_pair_a_row else np.searchsorted(row_ends, pairs, "right")
                # A pair is as far from the end of its row as its fit is from the end of its group.
                fit_indices = grouped_fits[group_ends[key_ids[rows]] - (row_ends[rows] - pairs)]
                yield self._build_pairs(points, rows, fit_indices)

    def _group_fits_by_key(
        self, key_index: matching.KeyIndex | None, keeps_unmatched: bool
    ) -> tuple[Indices, Indices]:
        """Return the fit indices in order of their key's id, and how many each key has.

        One more group follows, for unknown keys. It holds `NO_FIT` or nothing.
        """
        key_ids = np.zeros(len(self.fits), np.int64) if key_index is None else key_index.key_ids
        usable = np.arange(len(key_ids))
        if self.y_indices is not None:
            usable = np.flatnonzero(self.y_indices[:-1] >= 0)
        sizes = np.bincount(key_ids[usable], minlength=1 if key_index is None else len(key_index))
        grouped = usable[np.argsort(key_ids[usable], kind="stable")]
        return np.append(grouped, NO_FIT), np.append(sizes, keeps_unmatched)

    def _build_pairs(self, points: PointBlock, rows: Indices, fit_indices: Indices) -> Pairs:
        """Collect the cells of these rows of a block, for their pairs with these fits."""
        selection, file_labels = self.selection, []
        if (fit_indices == NO_FIT).any():
            key_columns = keys.clean_keys(self.table, points.block[rows], selection.by)
            file_labels = [keys.join_labels(key_columns), *key_columns]
        other_columns = []
        for index, name in enumerate(selection.column_names):
            if index == selection.w:
                other_columns.append(pl.Series(name, points.w, nan_to_null=True)[rows])
            elif index not in selection.used_columns and str(index) in points.block:
                other_columns.append(points.block[str(index)][rows].alias(name))
        if self.y_indices is None:
            values = take_values(points.x, rows)
        else:
            values = points.y[rows, self.y_indices[fit_indices]]
        weights = None if points.w is None else points.w[rows]
        return Pairs(self.fits, fit_indices, values, weights, file_labels, other_columns)


def take_values(values: Floats | Instants, indices: Indices) -> Floats | Instants:
    """Return the numbers or the dates at these indices."""
    return (
        origins.gather_instants(values, indices)
        if isinstance(values, Instants)
        else values[indices]
    )


def _find_by_name(finder: ColumnFinder, name: str) -> list[int]:
    """Return the columns with this name. A name such as "2" is not taken for a position."""
    return [
        i for i in finder.find_matches(name) if finder.column_names[i] == name or name != str(i + 1)
    ]


def _name_only_column(finder: ColumnFinder, fits: FitEvaluator, role: str) -> str | None:
    """Return the name of a file's only column, if that must be assumed to hold the `role`.

    Return None if there are several columns, or if the name is the job's own for that role. Raise
    UsageError if it is the job's name for another role.
    """
    if len(finder.column_names) > 1:
        return None
    roles = fits.result_set.roles
    job_names = {
        "x": [] if roles.x is None else [roles.x],
        "y": _list_y_names(fits),
        "by": roles.by,
    }
    matched_roles = [
        other
        for other, names in job_names.items()
        if any(_find_by_name(finder, name) for name in names)
    ]
    if role in matched_roles:
        return None
    if matched_roles:
        raise UsageError(
            f"its only column, {quote_text(finder.column_names[0])}, is named as the fits' "
            f"{matched_roles[0]}: give it as --{role} if it holds {role}; predict takes x, and "
            "invert takes y"
        )
    return finder.column_names[0]


def _list_y_names(fits: FitEvaluator) -> list[str]:
    """Return the distinct names of the fits' y columns or, without a fit, those of the job."""
    names = fits.y_names[:-1].unique(maintain_order=True).to_list()
    return names or list(fits.result_set.roles.y) or ["y"]


def _find_y_columns(
    finder: ColumnFinder, fits: FitEvaluator, requested: str | Sequence[str]
) -> tuple[tuple[int, ...], Indices]:
    """Return the file's columns of y, and for each fit the index of its own among them, or -1.

    By default each fit reads the column with the name of its y. A `requested` column is read by
    the fits of that name or, if there are none, by all.
    """
    names = _list_y_names(fits)
    columns = {name: matches[0] for name in names if (matches := _find_by_name(finder, name))}
    if requested:
        column = finder.require_one("y", requested if isinstance(requested, str) else requested[0])
        names_of_column = [name for name in columns if columns[name] == column]
        columns = dict.fromkeys(names_of_column or names, column)
    if not columns:
        raise UsageError(
            f"it has no column {quote_text(names[0])}: give --y; {finder.describe_columns()}"
        )
    ys = tuple(dict.fromkeys(columns.values()))
    index_of_name = {name: ys.index(column) for name, column in columns.items()}
    y_indices = fits.y_names[:-1].replace_strict(index_of_name, default=-1, return_dtype=pl.Int64)
    return ys, np.append(y_indices.to_numpy(), 0)  # NO_FIT reads the first
