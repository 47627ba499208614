"""Folders such as ``site=east`` as columns of the files that lie in them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import polars as pl

from bulkfit.ingest.formats.detection import open_table
from bulkfit.ingest.structure.shape import column_kind
from bulkfit.ingest.table import Blocks, Column, File, Table
from bulkfit.ingest.values.cells import folded
from bulkfit.spec import ReadOptions

_NULL = "__HIVE_DEFAULT_PARTITION__"  # what Hive, Spark and Arrow call the folder of null keys
_ONE_NAME = ("x", "time", "weight", "sigma")


def named(folders: Iterable[str], read_options: ReadOptions) -> tuple[tuple[str, str], ...]:
    """The folders that an option names, as columns and values. Of two alike, the inner counts."""
    options = (
        *(getattr(read_options, option) for option in _ONE_NAME),
        *read_options.y,
        *read_options.by,
    )
    wanted = {folded(name) for name in options if name}
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    found = {name: "" if value == _NULL else value for name, value in pairs}
    return tuple((name, value) for name, value in found.items() if folded(name) in wanted)


def own_table(file: File, read_options: ReadOptions) -> Table:
    """The names asked for help to find a header, so leave out those that only a folder has."""
    if not (given := {folded(name) for name, _ in file.folders}):
        return open_table(file, read_options)
    rest: dict[str, Any] = {
        option: None for option in _ONE_NAME if folded(getattr(read_options, option) or "") in given
    }
    for option in ("y", "by"):
        rest[option] = tuple(it for it in getattr(read_options, option) if folded(it) not in given)
    table = open_table(file, replace(read_options, **rest))
    has_them = any(folded(column.name) in given for column in table.columns)
    return open_table(file, read_options) if has_them else table


def with_columns(table: Table, file: File, read_options: ReadOptions) -> Table:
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

    columns = [Column(name, column_kind([value], read_options)) for name, value in added.items()]
    stretch = table.stretch
    return replace(
        table,
        columns=[*table.columns, *columns],
        blocks=widened(table.blocks),
        stretch=(lambda split: widened(stretch(split))) if stretch else None,
    )
