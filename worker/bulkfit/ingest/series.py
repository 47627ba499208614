"""Read a file's series: open it as a table, parse its points, and group them by key."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import folders
from bulkfit.ingest.columns import keys, point_blocks
from bulkfit.ingest.columns.labelling import SeriesLabeller
from bulkfit.ingest.columns.number_columns import DecimalMarkInDoubt
from bulkfit.ingest.columns.selection import ColumnSelection, select_columns
from bulkfit.ingest.grouping import Grouper
from bulkfit.ingest.point_rows import PointColumns
from bulkfit.ingest.table import PLACE, File, Guesses, Split, Table, Unsplittable
from bulkfit.spec import ReadOptions

_READ_AHEAD_POINTS = 50_000  # a smaller block is not worth a second thread


@dataclass(frozen=True)
class SeriesGroup:
    """Whole series of one file: about a million points, or one longer series."""

    # A row for each series. The columns are `series` (the label), `keys`, `place` (the line or row
    # in which the series first appears) and `length`.
    series: pl.DataFrame
    time_unit: str | None  # None unless x is a date
    pieces: Iterator[np.ndarray]  # the points, series after series, as `point_rows` lays them out


@dataclass
class ScanReport:
    """What reading a file has shown. It is filled in even if the file is refused."""

    guesses: Guesses = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # warnings for the user
    properties: dict[str, Any] = field(default_factory=dict)  # the file's properties: see `Table`


@contextmanager
def name_file_in_errors(file: File) -> Iterator[None]:
    """Put the file's name in front of the message of any error about it."""
    try:
        yield
    except (InputError, UsageError) as error:
        raise type(error)(f"{file.name}: {error}") from None


def open_source(file: File, options: ReadOptions) -> Table:
    """Open a file as a table, with a column for each of its `name=value` folders."""
    return folders.add_folder_columns(
        folders.open_without_folder_columns(file, options), file, options
    )


def plan_splits(file: File, options: ReadOptions, size: int, report: ScanReport) -> list[Split]:
    """Divide a file into splits of about `size` bytes. Return none if it cannot be divided.

    The first block is parsed too, so that the report has the properties that every split needs.
    """
    with _open_and_report(file, options, report) as table:
        selection = select_columns(table, options)
        is_keyed_by_line_number = options.layout == "rows" and not selection.by
        if table.plan_splits is None or is_keyed_by_line_number:
            return []
        if len(splits := table.plan_splits(size)) < 2:
            return []
        read_points = partial(point_blocks.read_points, table, selection, options)
        try:
            next(read_points(assume_decimal_point=_may_assume_decimal_point(table)), None)
        except DecimalMarkInDoubt:
            next(read_points(assume_decimal_point=False), None)
        return splits


def read_series(
    file: File,
    options: ReadOptions,
    scratch: Path | None,
    report: ScanReport,
    split: Split | None = None,
) -> Iterator[SeriesGroup]:
    """Yield the series of a file, or of one split of it, in the order in which they first appear.

    Everything is parsed, and any refusal raised, before the first group is yielded. A group's
    pieces can be read until the next group is asked for. For a split, `report` must start with the
    properties that `plan_splits` found, and there may be no series.
    """
    with Grouper(scratch) as first_pass, Grouper(scratch) as second_pass:
        with _open_and_report(file, options, report) as table:
            if split is not None:
                assert table.split_blocks
                table.properties.update(report.properties)
                table = replace(table, blocks=table.split_blocks(split), is_split=True)
            selection = select_columns(table, options)
            try:
                grouper = first_pass
                may_assume = _may_assume_decimal_point(table)
                labeller = _group_points(
                    table, selection, options, grouper, assume_decimal_point=may_assume
                )
            except DecimalMarkInDoubt:  # start again, after a pass that finds the decimal marks
                if split is not None:
                    raise Unsplittable from None
                grouper = second_pass
                labeller = _group_points(
                    table, selection, options, grouper, assume_decimal_point=False
                )
            if labeller is None:
                if split is None:
                    raise InputError("it has no rows of data: check that the export finished")
                return
        time_unit = (options.time_unit or "d") if selection.is_dated else None
        for group in grouper.read_groups():
            series = labeller.label_series(group.first, len(group.lengths))
            lengths = pl.Series("length", group.lengths)
            yield SeriesGroup(series.hstack([lengths]), time_unit, group.pieces)


@contextmanager
def _open_and_report(file: File, options: ReadOptions, report: ScanReport) -> Iterator[Table]:
    """Yield a file's table, and copy what was learned about it into the report on leaving."""
    with name_file_in_errors(file):
        table = open_source(file, options)
        try:
            yield table
        finally:
            report.guesses.update(table.guesses)
            report.notes[:] = dict.fromkeys(table.notes)
            report.properties.update(table.properties)


def _may_assume_decimal_point(table: Table) -> bool:
    """Tell whether parsing may start with a decimal point, without a pass to find the mark."""
    return not table.suggests_decimal_comma and point_blocks.DECIMAL_MARKS not in table.properties


def _group_points(
    table: Table,
    selection: ColumnSelection,
    options: ReadOptions,
    grouper: Grouper,
    *,
    assume_decimal_point: bool,
) -> SeriesLabeller | None:
    """Parse every point into the grouper. Return the series' labeller, or None if no series."""
    blocks = _read_ahead(point_blocks.read_points(table, selection, options, assume_decimal_point))
    add_blocks = _add_rows_as_series if options.layout == "rows" else _add_columns_as_series
    key_blocks, places = add_blocks(blocks, table, selection, grouper)
    if not len(grouper):
        return None
    key_columns = [pl.concat(cells, rechunk=True) for cells in zip(*key_blocks, strict=True)]
    return SeriesLabeller(selection, options, key_columns, pl.concat(places, rechunk=True))


# For each block: the key columns of the keys that are new in it, and the place of their first rows.
_NewKeys = tuple[list[list[pl.Series]], list[pl.Series]]


def _add_rows_as_series(
    blocks: Iterator[point_blocks.PointBlock],
    table: Table,
    selection: ColumnSelection,
    grouper: Grouper,
) -> _NewKeys:
    """Add blocks in the rows layout, where each row is a series and its header holds the x."""
    key_blocks, places = [], []
    for parsed in blocks:
        place = parsed.block[PLACE]
        if selection.by:
            key_columns = keys.clean_keys(table, parsed.block, selection.by)
            keys.check_keys(table, parsed.block, selection.by, key_columns)
        else:  # the line number is the key
            key_columns = [place.cast(pl.String)]
        key_blocks.append(key_columns)
        places.append(place)
        row_count, points_per_row = parsed.y.shape
        series = np.repeat(np.arange(len(grouper), len(grouper) + row_count), points_per_row)
        grouper.add(series, PointColumns(parsed.x, parsed.y).to_rows())
    return key_blocks, places


def _add_columns_as_series(
    blocks: Iterator[point_blocks.PointBlock],
    table: Table,
    selection: ColumnSelection,
    grouper: Grouper,
) -> _NewKeys:
    """Add blocks in the other layouts, where each key has one series for each y column."""
    key_numbers = keys.KeyNumbering(table, selection.by)
    for parsed in blocks:
        row_count, y_count = parsed.y.shape
        if selection.by:
            series = key_numbers.number_rows(parsed.block)
        else:
            series = np.zeros(row_count, np.int32)
        if not key_numbers.first_places:  # there are no keys, so the series start in the first row
            key_numbers.first_places.append(parsed.block[PLACE][:1])
        if y_count > 1:
            series = (series * y_count + np.arange(y_count)[:, None]).ravel()
        grouper.add(series, PointColumns(parsed.x, parsed.y.T, parsed.w).to_rows())
    return key_numbers.new_keys, key_numbers.first_places


def _read_ahead(blocks: Iterator[point_blocks.PointBlock]) -> Iterator[point_blocks.PointBlock]:
    """Yield the blocks, and parse the next block on another thread while the caller works."""
    with ThreadPoolExecutor(1, "read-ahead") as thread:
        block = next(blocks, None)
        while block is not None:
            is_long = block.y.size > _READ_AHEAD_POINTS
            following = thread.submit(next, blocks, None) if is_long else None
            yield block
            block = following.result() if following else next(blocks, None)
