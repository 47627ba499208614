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
from bulkfit.ingest.values.cells import normalize_name
from bulkfit.spec import ReadOptions

_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"  # what Hive, Spark and Arrow call a null key
_SINGLE_COLUMN_OPTIONS = ("x", "time", "weight", "sigma")
_MULTI_COLUMN_OPTIONS = ("y", "by")


def find_folder_columns(
    folders: Iterable[str], options: ReadOptions
) -> tuple[tuple[str, str], ...]:
    """Return the name and value of each name=value folder that an option uses as a column.

    `folders` runs from the outermost to the innermost. If a name repeats, the innermost counts.
    Names match despite case and spacing, but a folder with exactly the option's name is preferred.
    """
    names = [getattr(options, option) for option in _SINGLE_COLUMN_OPTIONS]
    pairs = [tuple(map(unquote, folder.split("=", 1))) for folder in folders if "=" in folder]
    values_by_name = {name: "" if value == _NULL_FOLDER else value for name, value in pairs}
    innermost_by_normalized = {normalize_name(name): name for name, _ in pairs}
    used_names = {
        name if name in values_by_name else innermost_by_normalized.get(normalize_name(name))
        for name in (*names, *options.y, *options.by)
        if name
    }
    return tuple((name, value) for name, value in values_by_name.items() if name in used_names)


def open_without_folder_columns(file: File, options: ReadOptions) -> Table:
    """Open a file as a table of its own columns, without those of its folders.

    The column names in the options help to find the header. No header has a name that only a
    folder has, so the folders' names are first left out of the options.
    """
    folder_names = {normalize_name(name) for name, _ in file.folders}
    if not folder_names:
        return open_table(file, options)
    table = open_table(file, _omit_from_options(options, folder_names))
    if any(normalize_name(column.name) in folder_names for column in table.columns):
        # The file has such a column itself, so the name must count when its structure is inferred.
        return open_table(file, options)
    return table


def _omit_from_options(options: ReadOptions, normalized_names: Collection[str]) -> ReadOptions:
    """Return the options without any mention of these columns."""
    changes: dict[str, Any] = {}
    for option in _SINGLE_COLUMN_OPTIONS:
        if normalize_name(getattr(options, option) or "") in normalized_names:
            changes[option] = None
    for option in _MULTI_COLUMN_OPTIONS:
        names = getattr(options, option)
        changes[option] = tuple(
            name for name in names if normalize_name(name) not in normalized_names
        )
    return replace(options, **changes)


def add_folder_columns(table: Table, file: File, options: ReadOptions) -> Table:
    """Return the table with a constant column for each of the file's folders.

    The new columns come last. A folder is left out if the file has a column of the same name.
    """
    column_names = {normalize_name(column.name) for column in table.columns}
    added = {
        name: value for name, value in file.folders if normalize_name(name) not in column_names
    }
    if not added:
        return table
    constants = dict(enumerate(added.values(), start=len(table.columns)))
    columns = [Column(name, classify_column([value], options)) for name, value in added.items()]
    extended = replace(
        table, columns=[*table.columns, *columns], blocks=_add_constants(table.blocks, constants)
    )
    split_blocks = table.split_blocks
    if split_blocks is None:
        return extended
    return replace(
        extended, split_blocks=lambda split: _add_constants(split_blocks(split), constants)
    )


def _add_constants(file_blocks: ReadBlocks, constants: dict[int, str]) -> ReadBlocks:
    """Wrap a function that reads blocks, so that it also serves constant columns, by index."""

    def read_blocks(
        columns: Sequence[int], numeric_columns: Collection[int], decimal_mark: str
    ) -> Iterator[pl.DataFrame]:
        literals = {str(index): pl.lit(constants[index]) for index in columns if index in constants}
        file_columns = [index for index in columns if index not in constants]
        if not file_columns:  # one column must be read, to learn how many rows there are
            file_columns = [0]
        file_numeric_columns = [index for index in numeric_columns if index not in constants]
        for block in file_blocks(file_columns, file_numeric_columns, decimal_mark):
            yield block.with_columns(**literals)

    return read_blocks
