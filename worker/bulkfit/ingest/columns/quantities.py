"""The columns of numbers in a block, and what must hold throughout each of them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import polars as pl

from bulkfit.ingest.table import Table, shown
from bulkfit.ingest.values import numbers
from bulkfit.ingest.values.cells import BOUND
from bulkfit.spec import ReadOptions


class MarkInDoubt(Exception):
    """A number holds a comma or two points: decide the decimal mark, and read the file again."""


@dataclass
class Quantities:
    table: Table
    marks: Mapping[int, str]  # each column's decimal mark
    read_options: ReadOptions
    is_open: bool = False  # the marks are only assumed
    x: int | None = None
    _bare: set[int] = field(default_factory=set)  # columns that have had a number with no sign
    _noted: set[str] = field(default_factory=set)

    def parse(self, block: pl.DataFrame, columns: Sequence[int]) -> np.ndarray:
        """One row a column. Neighbours of one kind are parsed as one: there may be thousands."""
        if not columns:
            return np.empty((0, len(block)))
        cells = block[list(map(str, columns))]
        if not self.read_options.missing and all(
            isinstance(kind, pl.Float64) for kind in cells.dtypes
        ):
            values = cells.to_numpy().T
            self._check_signs(block, columns, values, None)
            return values
        pairs = zip(columns, cells, strict=True)
        found = []
        for (mark, _), alike in groupby(pairs, lambda it: (self.marks[it[0]], it[1].dtype)):
            indices, parts = zip(*alike, strict=True)
            found.append(self._parse_as_one(block, indices, pl.concat(parts), mark))
        return found[0] if len(found) == 1 else np.concatenate(found)

    def _parse_as_one(
        self, block: pl.DataFrame, columns: Sequence[int], cells: pl.Series, mark: str
    ) -> np.ndarray:
        may_doubt = self.is_open and cells.dtype == pl.String
        if may_doubt and cells.str.contains(r",|[0-9]\.[0-9]{3}\.").any():
            raise MarkInDoubt
        found = numbers.parse(
            cells, mark, self.read_options.missing, bool(self.read_options.ignore_flags)
        )
        if found.unreadable is not None:
            place, row = divmod(found.unreadable, len(block))
            fault = self._why_not(cells.slice(found.unreadable, 1), mark, columns[place])
            raise self.table.refusal(block, row, columns[place], fault)
        for first, what in (
            (found.flagged, "Flags after numbers were dropped"),
            (found.rounded, "Whole numbers beyond 2^53 were rounded to the nearest float64"),
        ):
            if first is not None and what not in self._noted:
                self._noted.add(what)
                place, row = divmod(first, len(block))
                self.table.note(f"{what}, as in {self.table.cell(block, row, columns[place])}.")
        values = found.values.reshape(len(columns), -1)
        self._check_signs(block, columns, values, found.signs)
        return values

    def _why_not(self, cell: pl.Series, mark: str, column: int) -> str:
        other, text = "," if mark == "." else ".", cell[0] if cell.dtype == pl.String else ""
        if numbers.parse(cell, other).unreadable is None:
            return f"is not a number with the decimal mark '{mark}': mend it, or give --decimal"
        if numbers.parse(cell, mark, self.read_options.missing, True).unreadable is None:
            return "has a flag after the number: give --ignore-flags to drop such flags"
        if re.match(BOUND, text.strip()):
            advice = f"leave such cells out with --missing {shown(text.strip())}"
            return f"is a limit, not a number: put a number in its place, or {advice}"
        if column == self.x:
            advice = "--missing or --date-format, or --data-line or --footer-lines if it is no data"
            return f"is not a number or a date: mend it, or give {advice}"
        return "is not a number: mend it, or give it as --missing if it marks a missing value"

    def _check_signs(
        self,
        block: pl.DataFrame,
        columns: Sequence[int],
        values: np.ndarray,
        signs: pl.Series | None,
    ) -> None:
        """A column has one sign throughout, or none. Zero is the same in any unit."""
        known: dict[str, str] = self.table.facts.get("signs", {})
        if signs is None and not known:
            for some in (values[:, :100], values):  # the first few nearly always settle it
                if not self._bare.issuperset(columns):
                    counts = (np.isfinite(some) & (some != 0)).any(axis=1)
                    self._bare.update(np.asarray(columns)[counts].tolist())
            return
        for place, column in enumerate(columns):
            own = pl.repeat("", len(block), eager=True)
            if signs is not None:
                own = signs.slice(place * len(block), len(block)).fill_null("")
            is_number = pl.Series(np.isfinite(values[place]))
            counts = is_number & (pl.Series(values[place] != 0) | (own != ""))
            if not counts.any():
                continue
            sign = "" if column in self._bare else known.get(str(column), own.filter(counts)[0])
            if (other := counts & (own != sign)).any():
                above = sign if sign == numbers.TRUTH else f"in {sign}" if sign else "plain numbers"
                fault = f"follows cells that are {above}: write the whole column in one unit"
                raise self.table.refusal(block, other.arg_true()[0], column, fault)
            if not sign:
                self._bare.add(column)
            elif str(column) not in known:
                self._note_sign(column, sign, is_new=sign not in known.values())
                known = self.table.facts["signs"] = known | {str(column): sign}

    def _note_sign(self, column: int, sign: str, is_new: bool) -> None:
        if sign != numbers.TRUTH and (is_new or len(self.marks) <= 10):
            name = shown(self.table.columns[column].name)
            where = f"column {name}" if len(self.marks) <= 10 else f"columns such as {name}"
            self.table.note(
                f"The sign {sign} was dropped from {where}; the numbers are as written."
            )
