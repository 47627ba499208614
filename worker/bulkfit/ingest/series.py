"""The way into this package: check a file against the options, or read all its series."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import limits
from bulkfit.ingest.columns import keys, points
from bulkfit.ingest.columns.selection import Selection, select, select_probes
from bulkfit.ingest.formats.detection import open_table
from bulkfit.ingest.grouping import Group, Grouper
from bulkfit.ingest.structure.shape import distinct
from bulkfit.ingest.table import PLACE, File, Guesses, Table
from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import Instants
from bulkfit.spec import Reading

_SPILL_IN_MEMORY = 8 << 20
_WORTH_A_THREAD = 50_000  # points
_NO_TEXT = pl.Series([None], dtype=pl.String)


@dataclass(frozen=True)
class Part:
    """Whole series of one file: about a million points, or one longer series.

    `series` has a row for each: position (its number in the file), series (its label), keys,
    length, time_unit and time_origin. `pieces` yields "x", "y" or "w", series after series.
    """

    series: pl.DataFrame
    pieces: Callable[[str], Iterable[np.ndarray]]


@contextmanager
def naming(file: File) -> Iterator[None]:
    """Put the file's name in front of what is wrong with it."""
    try:
        yield
    except (InputError, UsageError) as error:
        raise type(error)(f"{file.name}: {error}") from None


def inspect(file: File, reading: Reading) -> dict[str, list[str]]:
    """Judge a file by its top, and return the names of its x, y and by columns."""
    with naming(file):
        chosen = select(open_table(file, reading), reading)
    one_y = chosen.ys if reading.layout == "long" else ()
    roles = {"x": () if chosen.x is None else (chosen.x,), "y": one_y, "by": chosen.by}
    return {role: [chosen.labels[index] for index in indices] for role, indices in roles.items()}


def read(file: File, reading: Reading, scratch: Path, guesses: Guesses) -> Iterator[Part]:
    """All of the file is read, and any refusal raised, before the first part is yielded.

    A part's pieces can be read until the next part is asked for.
    """
    with SpooledTemporaryFile(_SPILL_IN_MEMORY, dir=str(scratch)) as spill:
        with naming(file):
            table = open_table(file, reading)
            try:
                chosen = select(table, reading)
                try:
                    undecided = not table.suggests_decimal_comma
                    grouper, found = _gather(table, chosen, reading, spill, undecided)
                except points.MarkInDoubt:
                    spill.seek(0)
                    grouper, found = _gather(table, chosen, reading, spill, undecided=False)
            finally:
                guesses.update(table.guesses)
            labels = _Labels(chosen, reading, found)
        for group in grouper.groups():
            yield _part(group, labels, chosen, reading)


def probes(
    file: File, reading: Reading
) -> Iterator[tuple[pl.Series | None, np.ndarray | Instants]]:
    """The points of a file to predict at, in its order: their key's label, if any, and their x."""
    with naming(file):
        table = open_table(file, reading)
        chosen = select_probes(table, reading)
        for it in points.read(table, chosen, reading, undecided=False):
            yield keys.label(keys.cleaned(table, it.block, chosen.by)) if chosen.by else None, it.x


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
    table: Table, chosen: Selection, reading: Reading, spill: IO[bytes], undecided: bool
) -> tuple[Grouper, list[pl.Series]]:
    """Spill every point. Return them, and the parts of every key."""
    grouper, numbers = Grouper(spill), keys.KeyNumbers(table, chosen.by)
    found = numbers.found
    for it in _read_ahead(points.read(table, chosen, reading, undecided)):
        rows, width = it.y.shape
        columns = (
            {"x": it.x.seconds, "nanos": it.x.nanos} if isinstance(it.x, Instants) else {"x": it.x}
        )
        if reading.layout == "rows":
            found.append(
                keys.cleaned(table, it.block, chosen.by) or [it.block[PLACE].cast(pl.String)]
            )
            if chosen.by:
                keys.check(table, it.block, chosen.by, found[-1])
            series = np.repeat(np.arange(len(grouper), len(grouper) + rows), width)
            grouper.add(
                series, {k: np.tile(v, rows) for k, v in columns.items()} | {"y": it.y.ravel()}
            )
            continue
        series = numbers.of(it.block) if chosen.by else np.zeros(rows, np.int32)
        if it.w is not None:
            columns["w"] = it.w
        if width > 1:
            series = (series * width + np.arange(width)[:, None]).ravel()
            columns = {name: np.tile(values, width) for name, values in columns.items()}
        grouper.add(series, columns | {"y": it.y.T.ravel()})
    if not len(grouper):
        raise InputError("it has no rows of data: check that the export finished")
    return grouper, [pl.concat(parts, rechunk=True) for parts in zip(*found, strict=True)]


class _Labels:
    """The label of each series and, where that is not simply its one key, its keys as JSON."""

    def __init__(self, chosen: Selection, reading: Reading, found: list[pl.Series]) -> None:
        self._keys = found
        self._by = chosen.by
        self._ys = self._rows = None
        if reading.layout == "rows":
            labels = keys.label(found)
            self._rows = labels if labels.is_unique().all() else pl.Series(distinct(labels))
            self._is_key = len(found) == 1 and self._rows is labels
            return
        if not found or len(chosen.ys) > 1 or reading.layout == "columns":
            names = (chosen.labels[index][: limits.KEY_BYTES // 8] for index in chosen.ys)
            self._ys = pl.Series(distinct(names), dtype=pl.String)
        self._is_key = len(found) == 1 and self._ys is None

    def of(self, positions: np.ndarray) -> dict[str, pl.Series | None]:
        key, y = np.divmod(positions, 1 if self._ys is None else len(self._ys))
        parts = [part[key] for part in self._keys]
        if self._rows is not None:
            series = self._rows[key]
        else:
            series = keys.label(parts if self._ys is None else [*parts, self._ys[y]])
        if self._is_key or not self._by:
            return {"series": series, "keys": None}
        listed = pl.select(keys=pl.concat_list(parts)).to_struct().struct.json_encode()
        return {"series": series, "keys": listed.str.strip_prefix('{"keys":').str.strip_suffix("}")}


def _part(group: Group, labels: _Labels, chosen: Selection, reading: Reading) -> Part:
    positions = np.arange(group.first, group.first + len(group.lengths))
    unit = (reading.time_unit or "d") if chosen.dated else None
    origins = _origins(group, chosen, reading) if unit else None

    def pieces(column: str) -> Iterator[np.ndarray]:
        if column != "x" or origins is None or unit is None:
            yield from group.pieces(column)
            return
        start = origins if len(positions) == 1 else Instants(*np.repeat(origins, group.lengths, 1))
        for times in map(Instants, group.pieces("x"), group.pieces("nanos")):
            yield times.since(start, unit)

    texts = labels.of(positions) | {
        "time_unit": pl.Series([unit] * len(positions)) if unit else None,
        "time_origin": origins.iso() if origins else None,
    }
    absent = _NO_TEXT.new_from_index(0, len(positions))
    columns = {name: absent if values is None else values for name, values in texts.items()}
    return Part(pl.DataFrame({"position": positions, "length": group.lengths, **columns}), pieces)


def _origins(group: Group, chosen: Selection, reading: Reading) -> Instants:
    """The time that is x = 0 for each series: as given, or that of its earliest usable row."""
    if reading.time_origin:
        given = dates.instant(reading.time_origin, reading, "--time-origin")
        return Instants(*np.repeat(given, len(group.lengths), 1))
    earliest = np.full(len(group.lengths), complex(np.inf, 0))
    starts = group.lengths.cumsum() - group.lengths
    names = ["x", "nanos", "y"] + ["w"] * (chosen.w is not None)
    for seconds, nanos, y, *w in zip(*map(group.pieces, names), strict=True):
        usable = np.isfinite(seconds) & np.isfinite(y)
        if w:
            usable &= np.isfinite(w[0]) & (w[0] != 0)
        # numpy orders complex numbers by their real part, then their imaginary one.
        times = np.where(usable, seconds + 1j * nanos, np.inf)
        earliest = np.minimum(earliest, np.minimum.reduceat(times, starts))
    return Instants(np.where(np.isinf(earliest), np.nan, earliest.real), earliest.imag)
