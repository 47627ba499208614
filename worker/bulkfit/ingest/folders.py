"""Treat Hive-style folders, such as ``site=east``, as columns of the files in them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import polars as pl

from bulkfit.ingest.formats.detection import open_table
from bulkfit.ingest.structure.row_cells import classify_column
from bulkfit.ingest.table import Column, File, ReadBlocks, Table
from bulkfit.ingest.values.cells import fold_name
from bulkfit.spec import ReadOptions

_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"  # what Hive, Spark and Arrow call a null key
_SINGLE_COLUMN_OPTIONS = ("x", "time", "weight", "sigma")
_MULTI_COLUMN_OPTIONS = ("y", "by")


def find_folder_columns(
    folders: Iterable[str], options: ReadOptions
) -> tuple[tuple[str, str], ...]:
    """Return the name and value of each name=value folder that an option uses as a column.

    `folders` runs from the outermost to the innermost. If a name repeats, the innermost counts.
    """
    names = [getattr(options, option) for option in _SINGLE_COLUMN_OPTIONS]
    used_names = {fold_name(name) for name in (*names, *options.y, *options.by) if name}
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    values = {name: "" if value == _NULL_FOLDER else value for name, value in pairs}
    return tuple((name, value) for name, value in values.items() if fold_name(name) in used_names)


def open_without_folder_columns(file: File, options: ReadOptions) -> Table:
    """Open a file as a table of its own columns, without those of its folders.

    The column names in the options help to find the header. So a name that only a folder has is
    left out of them, or the header would be searched for it in vain.
    """
    folder_names = {fold_name(name) for name, _ in file.folders}
    if not folder_names:
        return open_table(file, options)
    table = open_table(file, _drop_columns(options, folder_names))
    if any(fold_name(column.name) in folder_names for column in table.columns):
        return open_table(file, options)
    return table


def _drop_columns(options: ReadOptions, folded_names: Collection[str]) -> ReadOptions:
    """Return the options without any mention of these columns."""
    changes: dict[str, Any] = {}
    for option in _SINGLE_COLUMN_OPTIONS:
        if fold_name(getattr(options, option) or "") in folded_names:
            changes[option] = None
    for option in _MULTI_COLUMN_OPTIONS:
        names = getattr(options, option)
        changes[option] = tuple(name for name in names if fold_name(name) not in folded_names)
    return replace(options, **changes)


def add_folder_columns(table: Table, file: File, options: ReadOptions) -> Table:
    """Return the table with a constant column for each of the file's folders.

    These follow the file's own columns. If the file has a column of the same name, that one wins.
    """
    file_names = {fold_name(column.name) for column in table.columns}
    added = {name: value for name, value in file.folders if fold_name(name) not in file_names}
    if not added:
        return table
    constants = dict(enumerate(added.values(), start=len(table.columns)))
    columns = [Column(name, classify_column([value], options)) for name, value in added.items()]
    split_blocks = table.split_blocks
    return replace(
        table,
        columns=[*table.columns, *columns],
        blocks=_add_constants(table.blocks, constants),
        split_blocks=split_blocks
        and (lambda split: _add_constants(split_blocks(split), constants)),
    )


def _add_constants(file_blocks: ReadBlocks, constants: dict[int, str]) -> ReadBlocks:
    """Wrap a function that reads blocks, so that it also serves constant columns, by index."""

    def read_blocks(
        columns: Sequence[int], numeric_columns: Collection[int], decimal_mark: str
    ) -> Iterator[pl.DataFrame]:
        literals = {str(index): pl.lit(constants[index]) for index in columns if index in constants}
        # At least one of the file's columns is read, to learn how many rows there are.
        file_columns = [index for index in columns if index not in constants] or [0]
        file_numeric_columns = [index for index in numeric_columns if index not in constants]
        for block in file_blocks(file_columns, file_numeric_columns, decimal_mark):
            yield block.with_columns(**literals)

    return read_blocks
