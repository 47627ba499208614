"""Read a job's own input again, and find the fit that each y value belongs to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from bulkfit.ingest.columns import labelling
from bulkfit.ingest.columns.point_blocks import PointBlock
from bulkfit.ingest.columns.selection import ColumnSelection
from bulkfit.ingest.table import Table
from bulkfit.results.evaluate import matching
from bulkfit.results.evaluate.evaluator import NO_FIT, FitEvaluator
from bulkfit.solvers.batch import Indices
from bulkfit.spec import ReadOptions


@dataclass(frozen=True)
class InputMatcher:
    """Matches the cells of an input table to fits."""

    fits: FitEvaluator
    # The fits that the table can belong to: those of its source, or with --combine all of them.
    candidates: Indices

    def read_blocks(
        self, table: Table, selection: ColumnSelection, options: ReadOptions
    ) -> Iterator[tuple[PointBlock, Indices]]:
        """Yield each block of points, with an array like its y that holds each value's fit index.

        A value that has no fit gets NO_FIT.
        """
        blocks = matching.read_whole_rows(table, selection, options)
        if options.layout == "rows" and not options.combine:
            yield from self._match_by_position(blocks)
            return
        lookup = self._build_lookup(selection, options)
        for points in blocks:
            if selection.by:
                key_ids = self._key_index.find_key_ids(table, points.block, selection.by)
            else:
                key_ids = np.zeros(len(points.y), int)
            yield points, np.broadcast_to(lookup[key_ids], points.y.shape)

    def _match_by_position(
        self, blocks: Iterator[PointBlock]
    ) -> Iterator[tuple[PointBlock, Indices]]:
        """Match a table in which each row is a series of its own, even where a key repeats."""
        # A fit's position is the number of its row in the table. The positions ascend.
        positions = self.fits.get_numbers("position")[self.candidates]
        first_row = 0
        for points in blocks:
            fit_indices = np.full(len(points.y), NO_FIT)
            start, end = np.searchsorted(positions, [first_row, first_row + len(fit_indices)])
            fit_indices[positions[start:end].astype(int) - first_row] = self.candidates[start:end]
            first_row += len(fit_indices)
            yield points, np.broadcast_to(fit_indices[:, None], points.y.shape)

    @cached_property
    def _key_index(self) -> matching.KeyIndex:
        """The index of the candidates' keys."""
        return matching.KeyIndex.build([key[self.candidates] for key in self.fits.keys])

    def _build_lookup(self, selection: ColumnSelection, options: ReadOptions) -> Indices:
        """Return the fit index for each key id and y column. The last row is for an unknown key."""
        no_ids = np.zeros(len(self.candidates), np.int64)
        key_ids = self._key_index.key_ids if selection.by else no_ids
        y_count, y_indices = 1, no_ids
        if options.layout == "columns" or (options.layout == "long" and len(selection.ys) > 1):
            names = labelling.name_y_columns(selection, options)
            y_count = len(names)
            y_indices = (
                self.fits.y_names[self.candidates]
                .replace_strict(names, range(y_count), default=-1, return_dtype=pl.Int64)
                .to_numpy()
            )
        # A fit whose y this table lacks has the index -1, so it lands in a spare last column.
        lookup = np.full((key_ids.max(initial=0) + 2, y_count + 1), NO_FIT)
        lookup[key_ids, y_indices] = self.candidates
        return lookup[:, :-1]
