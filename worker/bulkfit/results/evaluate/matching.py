"""Find the fits to which the rows of a table belong, and read those rows whole."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bulkfit.ingest.columns import keys, points
from bulkfit.ingest.columns.selection import Selection
from bulkfit.ingest.table import Table
from bulkfit.render.exports import plain
from bulkfit.results.query.provider import ResultProvider
from bulkfit.solvers.batch import Indices
from bulkfit.spec import ReadOptions


@dataclass(frozen=True)
class Index:
    """Numbers the distinct keys of some fits."""

    numbers: Indices  # of each fit's key
    _labels: pl.Series  # of each number, and then a null
    _seed: int  # with which no two of them have one hash
    _hashes: np.ndarray  # ascending

    @classmethod
    def of(cls, parts: Sequence[pl.Series]) -> Index:
        """A join would hash all the keys anew for each block of a file."""
        labels = keys.identity(keys.label(parts))
        for seed in count():
            hashes, first, numbers = np.unique(labels.hash(seed).to_numpy(), True, True)
            if (labels[first][numbers] == labels).all():
                break
        return cls(numbers, labels[first].extend_constant(None, 1), seed, hashes)

    def __len__(self) -> int:
        return len(self._hashes)

    def find(self, table: Table, block: pl.DataFrame, by: Sequence[int]) -> Indices:
        """The number of each row's key. That of an unknown one is `len(self)`."""
        # Rows of one series mostly stand together, and then one look-up serves them all.
        cells = block.select(map(str, by))
        changes = pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
        is_head = cells.select(changes).to_series().to_numpy()
        is_head[0] = True
        heads = np.flatnonzero(is_head)
        labels = keys.identity(keys.label(keys.cleaned(table, block[heads], by)))
        hashes, found = labels.hash(self._seed).to_numpy(), np.empty(len(heads), np.int64)
        order = np.argsort(hashes)  # in which the search stays within the cache
        found[order] = np.searchsorted(self._hashes, hashes[order])
        found[self._labels[found].ne_missing(labels).to_numpy()] = len(self)
        return found.repeat(np.diff(heads, append=len(block)))


def whole_rows(
    table: Table, chosen: Selection, read_options: ReadOptions
) -> Iterator[points.Points]:
    """The points of a table, in blocks that have every column."""

    def blocks(used: Sequence[int], *how: Any) -> Iterator[pl.DataFrame]:
        return table.blocks(range(len(table.columns)) if used == chosen.used else used, *how)

    return points.read(replace(table, blocks=blocks), chosen, read_options, not chosen.numbers)


def aligned(batches: Iterable[pl.DataFrame], provider: ResultProvider) -> Iterator[pl.DataFrame]:
    """Give the batches of several files the same columns. They wait on disk until all are known."""
    kinds: dict[str, pl.DataType] = {}
    with provider.scratch() as scratch:
        parts = []
        for index, batch in enumerate(batches):
            for name, kind in batch.schema.items():
                kinds[name] = _common(kinds.get(name, kind), kind)
            parts.append(Path(scratch, f"{index}.arrow"))
            batch.write_ipc(parts[-1])
        for part in parts:
            batch = pl.read_ipc(part.read_bytes())
            part.unlink()
            absent = [pl.lit(None).alias(name) for name in kinds if name not in batch]
            yield pl.DataFrame([_as(batch.with_columns(absent)[n], it) for n, it in kinds.items()])


def _common(a: pl.DataType, b: pl.DataType) -> pl.DataType:
    if a == b or pl.Null in (a, b):
        return b if a == pl.Null else a
    if a.is_integer() and b.is_integer():
        return pl.Int128() if pl.UInt64 in (a, b) else pl.Int64()
    return pl.Float64() if a.is_numeric() and b.is_numeric() else pl.String()


def _as(column: pl.Series, kind: pl.DataType) -> pl.Series:
    return (plain(column) if kind == pl.String else column).cast(kind)
