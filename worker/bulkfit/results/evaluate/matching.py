"""Look up the keys of a table's rows among those of some fits, and read rows with all columns.

A key is a row's values in the --by columns. It is compared as a label: those values joined into
one normalized text. `query_points` and `input_matching` use this to pair rows with fits.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import polars as pl

from bulkfit.ingest.columns import keys, point_blocks
from bulkfit.ingest.columns.selection import ColumnSelection
from bulkfit.ingest.table import Table
from bulkfit.solvers.batch import Indices
from bulkfit.spec import ReadOptions


@dataclass(frozen=True)
class KeyIndex:
    """A look-up table that gives each distinct key of some fits an id, from 0 up.

    It is built once and searched by hash. A join would hash all the keys anew for each block.
    """

    key_ids: Indices  # the id of each fit's key
    # The label of each id. A null follows, for a hash that sorts after all the known ones.
    _labels: pl.Series
    _seed: int  # a seed with which no two labels have the same hash
    _hashes: np.ndarray  # the hash of each id's label, ascending

    @classmethod
    def build(cls, key_columns: Sequence[pl.Series]) -> KeyIndex:
        """Index the fits whose --by values are in these columns."""
        labels = keys.normalize_labels(keys.join_labels(key_columns))
        for seed in count():
            hashes, first_fits, key_ids = np.unique(
                labels.hash(seed).to_numpy(), return_index=True, return_inverse=True
            )
            if (labels[first_fits][key_ids] == labels).all():  # no hashes collide
                break
        return cls(key_ids, labels[first_fits].extend_constant(None, 1), seed, hashes)

    def __len__(self) -> int:
        """Count the distinct keys."""
        return len(self._hashes)

    def find_key_ids(self, table: Table, block: pl.DataFrame, by: Sequence[int]) -> Indices:
        """Return the id of each row's key, which is in the columns `by`.

        An unknown key gets the id ``len(self)``.
        """
        # The rows of a series are mostly adjacent, so only the first of each run is looked up.
        key_changes = pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
        starts_run = block.select(map(str, by)).select(key_changes).to_series().to_numpy()
        starts_run[0] = True
        run_starts = np.flatnonzero(starts_run)
        labels = keys.normalize_labels(
            keys.join_labels(keys.clean_keys(table, block[run_starts], by))
        )
        hashes = labels.hash(self._seed).to_numpy()
        order = np.argsort(hashes)  # searching in order keeps `_hashes` in the processor's cache
        key_ids = np.empty(len(run_starts), np.int64)
        key_ids[order] = np.searchsorted(self._hashes, hashes[order])
        key_ids[self._labels[key_ids].ne_missing(labels).to_numpy()] = len(self)
        return key_ids.repeat(np.diff(run_starts, append=len(block)))


def read_whole_rows(
    table: Table, selection: ColumnSelection, options: ReadOptions
) -> Iterator[point_blocks.PointBlock]:
    """Yield the points of a table, in blocks that have all its columns and not just those used."""

    def read_blocks(columns: Sequence[int], *arguments: Any) -> Iterator[pl.DataFrame]:
        # Other passes over the table, such as for decimal marks, read only their own columns.
        is_main_pass = columns == selection.used_columns
        return table.blocks(range(len(table.columns)) if is_main_pass else columns, *arguments)

    whole_table = replace(table, blocks=read_blocks)
    # Without numbers, there is no mark to find.
    assume_decimal_point = not selection.numeric_columns
    return point_blocks.read_points(whole_table, selection, options, assume_decimal_point)
