"""Folders such as ``site=east`` as columns of the files that lie in them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from urllib.parse import unquote

import polars as pl

from bulkfit.ingest.structure.shape import column_kind
from bulkfit.ingest.table import Blocks, Column, File, Table
from bulkfit.ingest.values.cells import folded
from bulkfit.spec import Reading

_NULL = "__HIVE_DEFAULT_PARTITION__"  # what Hive, Spark and Arrow call the folder of null keys


def named(folders: Iterable[str], reading: Reading) -> tuple[tuple[str, str], ...]:
    """The folders that an option names, as columns and values. Of two alike, the inner counts."""
    options = (reading.x, reading.time, reading.weight, reading.sigma, *reading.y, *reading.by)
    wanted = {folded(name) for name in options if name}
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    found = {name: "" if value == _NULL else value for name, value in pairs}
    return tuple((name, value) for name, value in found.items() if folded(name) in wanted)


def with_columns(table: Table, file: File, reading: Reading) -> Table:
    """They follow the file's own columns, and give way to one of the same name."""
    own = {folded(column.name) for column in table.columns}
    added = {name: value for name, value in file.folders if folded(name) not in own}
    if not added:
        return table
    values = dict(enumerate(added.values(), start=len(table.columns)))

    def widened(inner: Blocks) -> Blocks:
        def blocks(
            used: Sequence[int], numbers: Collection[int], mark: str
        ) -> Iterator[pl.DataFrame]:
            constants = {str(index): pl.lit(values[index]) for index in used if index in values}
            read = [index for index in used if index not in values] or [0]
            for block in inner(read, [index for index in numbers if index not in values], mark):
                yield block.with_columns(**constants)

        return blocks

    columns = [Column(name, column_kind([value], reading)) for name, value in added.items()]
    stretch = table.stretch
    return replace(
        table,
        columns=[*table.columns, *columns],
        blocks=widened(table.blocks),
        stretch=(lambda split: widened(stretch(split))) if stretch else None,
    )
