"""Find the fits to which the rows of a table belong, and read those rows whole."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bulkfit.answers.keeper import Keeper
from bulkfit.errors import InputError
from bulkfit.ingest.columns import keys, points
from bulkfit.ingest.columns.selection import Selection
from bulkfit.ingest.table import Table, shown
from bulkfit.render.exports import plain
from bulkfit.solvers.batch import Indices
from bulkfit.spec import Reading

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Index:
    """Numbers the distinct keys of some fits."""

    numbers: Indices  # of each fit's key
    _known: pl.DataFrame

    @classmethod
    def of(cls, parts: Sequence[pl.Series]) -> Index:
        labels = keys.identity(keys.label(parts)).to_frame("label")
        known = labels.unique(maintain_order=True).with_row_index("number")
        return cls(_numbers(labels, known), known)

    def __len__(self) -> int:
        return len(self._known)

    def find(self, table: Table, block: pl.DataFrame, by: Sequence[int]) -> Indices:
        """The number of each row's key. That of an unknown one is `len(self)`."""
        # Rows of one series mostly stand together, and then one look-up serves them all.
        cells = block.select(map(str, by))
        changes = pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
        heads = np.union1d(0, cells.select(changes.arg_true()).to_series().to_numpy().astype(int))
        labels = keys.identity(keys.label(keys.cleaned(table, block[heads], by)))
        found = _numbers(labels.to_frame("label"), self._known)
        return found.repeat(np.diff(heads, append=len(block)))


def _numbers(labels: pl.DataFrame, known: pl.DataFrame) -> Indices:
    found = labels.join(known, "label", "left", maintain_order="left")["number"]
    return found.fill_null(len(known)).cast(pl.Int64).to_numpy()


def whole_rows(table: Table, chosen: Selection, reading: Reading) -> Iterator[points.Points]:
    """The points of a table, in blocks that have every column that can be read."""

    def is_readable(used: Sequence[int], *how: Any) -> bool:
        try:
            next(table.blocks(used, *how), None)
        except InputError:
            return False
        return True

    def blocks(used: Sequence[int], *how: Any) -> Iterator[pl.DataFrame]:
        every = range(len(table.columns))
        if used != chosen.used:
            return table.blocks(used, *how)
        if table.guesses["input-format"] not in ("parquet", "arrow") or is_readable(every, *how):
            return table.blocks(every, *how)
        odd = [i for i in every if i not in used and not is_readable([i], *how)]
        for index in odd:
            log.warning("column %s is left out for its type", shown(chosen.labels[index]))
        return table.blocks([i for i in every if i not in odd], *how)

    return points.read(replace(table, blocks=blocks), chosen, reading, not chosen.numbers)


def aligned(batches: Iterable[pl.DataFrame], keeper: Keeper) -> Iterator[pl.DataFrame]:
    """Give the batches of several files the same columns. They wait on disk until all are known."""
    kinds: dict[str, pl.DataType] = {}
    with keeper.scratch() as scratch:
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
