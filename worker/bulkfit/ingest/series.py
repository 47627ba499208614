"""The way into this package: check a file against the options, or read its series."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import folders
from bulkfit.ingest.columns import keys, points
from bulkfit.ingest.columns.labels import Labels
from bulkfit.ingest.columns.selection import Selection, select
from bulkfit.ingest.grouping import Grouper
from bulkfit.ingest.table import PLACE, File, Guesses, Split, Table, Unsplittable
from bulkfit.ingest.values.dates import Instants
from bulkfit.spec import ReadOptions
from bulkfit.spec.column_roles import ColumnRoles

_WORTH_A_THREAD = 50_000  # points


@dataclass(frozen=True)
class SeriesGroup:
    """Whole series of one file: about a million points, or one longer series.

    A point is a record of x, y and any weight. A time takes two fields, as in `Instants`, because
    it becomes a number only once the first time of its series is known.
    """

    series: pl.DataFrame  # series (its label), keys, place (of its first row), length
    time_unit: str | None  # None unless x is a time
    pieces: Iterator[np.ndarray]  # records, series after series


@dataclass
class ScanReport:
    """What reading a file has shown, whether or not it was refused. See `Table`."""

    guesses: Guesses = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)


@contextmanager
def naming(file: File) -> Iterator[None]:
    """Put the file's name in front of what is wrong with it."""
    try:
        yield
    except (InputError, UsageError) as error:
        raise type(error)(f"{file.name}: {error}") from None


def opened(file: File, read_options: ReadOptions) -> Table:
    return folders.with_columns(folders.own_table(file, read_options), file, read_options)


def inspect(file: File, read_options: ReadOptions, findings: ScanReport) -> ColumnRoles:
    """Check the top of a file against the options, and return the columns that they choose."""
    with naming(file), _reporting(opened(file, read_options), findings) as table:
        chosen = select(table, read_options)

    def name(index: int | None) -> str | None:
        return None if index is None else chosen.labels[index]

    def names(indices: Iterable[int]) -> tuple[str, ...]:
        return tuple(chosen.labels[index] for index in indices)

    return ColumnRoles(
        x=name(chosen.x),
        y=names(chosen.ys) if read_options.layout == "long" else (),
        by=names(chosen.by),
        weight=name(chosen.w),
        time=name(chosen.time),
        x_of_y=dict(zip(names(chosen.ys), names(chosen.xs), strict=True)) if chosen.xs else {},
        duration_unit=(read_options.time_unit or "d") if chosen.elapsed else None,
    )


def plan_splits(
    file: File, read_options: ReadOptions, size: int, findings: ScanReport
) -> list[Split]:
    """Divide a file into splits, if it can be, and settle the facts that each must be told."""
    with naming(file), _reporting(opened(file, read_options), findings) as table:
        chosen = select(table, read_options)
        is_keyed_by_place = read_options.layout == "rows" and not chosen.by
        if table.splits is None or is_keyed_by_place or len(splits := table.splits(size)) < 2:
            return []
        try:
            next(points.read(table, chosen, read_options, _is_undecided(table)), None)
        except points.MarkInDoubt:
            next(points.read(table, chosen, read_options, undecided=False), None)
        return splits


def read(
    file: File,
    read_options: ReadOptions,
    scratch: Path | None,
    findings: ScanReport,
    split: Split | None = None,
) -> Iterator[SeriesGroup]:
    """All is read, and any refusal raised, before the first part is yielded.

    A part's pieces can be read until the next part is asked for. A split takes the findings of the
    survey, and may have no series.
    """
    with Grouper(scratch) as first, Grouper(scratch) as second:
        with naming(file), _reporting(opened(file, read_options), findings) as table:
            if split is not None:
                assert table.stretch
                table.facts.update(findings.facts)
                table = replace(table, blocks=table.stretch(split), is_split=True)
            chosen = select(table, read_options)
            try:
                grouper = first
                labels = _gather(table, chosen, read_options, grouper, _is_undecided(table))
            except points.MarkInDoubt:
                if split is not None:
                    raise Unsplittable from None
                grouper = second
                labels = _gather(table, chosen, read_options, grouper, undecided=False)
            if labels is None:
                if split is None:
                    raise InputError("it has no rows of data: check that the export finished")
                return
        unit = (read_options.time_unit or "d") if chosen.dated else None
        for group in grouper.groups():
            series = labels.of(group.first, len(group.lengths))
            yield SeriesGroup(
                series.hstack([pl.Series("length", group.lengths)]), unit, group.pieces
            )


@contextmanager
def _reporting(table: Table, findings: ScanReport) -> Iterator[Table]:
    try:
        yield table
    finally:
        findings.guesses.update(table.guesses)
        findings.notes[:] = dict.fromkeys(table.notes)
        findings.facts.update(table.facts)


def _is_undecided(table: Table) -> bool:
    return not table.suggests_decimal_comma and points.DECIMAL_MARKS not in table.facts


def _read_ahead(blocks: Iterator[points.Points]) -> Iterator[points.Points]:
    """Parse the next block while this one is being grouped."""
    with ThreadPoolExecutor(1, "read-ahead") as thread:
        block = next(blocks, None)
        while block is not None:
            is_long = block.y.size > _WORTH_A_THREAD
            following = thread.submit(next, blocks, None) if is_long else None
            yield block
            block = following.result() if following else next(blocks, None)


def _gather(
    table: Table, chosen: Selection, read_options: ReadOptions, grouper: Grouper, undecided: bool
) -> Labels | None:
    """Hand every point to the grouper. Return the labels of the series, if there are any."""
    numbers = keys.KeyNumbers(table, chosen.by)
    found, places = numbers.found, numbers.places
    for it in _read_ahead(points.read(table, chosen, read_options, undecided)):
        rows, width = it.y.shape
        xs = list(it.x) if isinstance(it.x, Instants) else [it.x]
        if read_options.layout == "rows":
            found.append(
                keys.cleaned(table, it.block, chosen.by) or [it.block[PLACE].cast(pl.String)]
            )
            places.append(it.block[PLACE])
            if chosen.by:
                keys.check(table, it.block, chosen.by, found[-1])
            series = np.repeat(np.arange(len(grouper), len(grouper) + rows), width)
            grouper.add(series, _records((rows, width), [*xs, it.y]))
            continue
        series = numbers.of(it.block) if chosen.by else np.zeros(rows, np.int32)
        if not places:
            places.append(it.block[PLACE][:1])
        if width > 1:
            series = (series * width + np.arange(width)[:, None]).ravel()
        weights = [] if it.w is None else [it.w]
        grouper.add(series, _records((width, rows), [*xs, it.y.T, *weights]))
    if not len(grouper):
        return None
    parts = [pl.concat(parts, rechunk=True) for parts in zip(*found, strict=True)]
    return Labels(chosen, read_options, parts, pl.concat(places, rechunk=True))


def _records(shape: tuple[int, int], fields: list[np.ndarray]) -> np.ndarray:
    records = np.empty((*shape, len(fields)))
    for index, values in enumerate(fields):
        records[..., index] = values
    return records.reshape(-1, len(fields))
