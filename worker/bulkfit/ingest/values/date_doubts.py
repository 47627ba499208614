"""What a column of dates leaves open: the order of day and month, whether 2002-03 is a month."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import polars as pl

from bulkfit.ingest.table import Table
from bulkfit.ingest.values import dates
from bulkfit.spec import ReadOptions

_PAIR = r"^(?:(?P<year>[0-9]{4})[-/.](?P<n>[0-9]{1,2})|(?P<m>[0-9])[-/][0-9]{4})$"


@dataclass
class _Pairs:
    """Cells of a year and one more number, which are months only if they can be nothing else."""

    first: pl.DataFrame | None = None
    years: bool = True  # as 2002-03, 2003-04
    quarters: bool = True  # as 2020-1, 2020-4
    seen: set[str] = field(default_factory=set)  # while they may be either

    def are_open(self, block: pl.DataFrame, cells: pl.Series) -> bool:
        if not cells.str.contains(_PAIR).all():
            self.years = self.quarters = False
        if self.years or self.quarters:
            year, late, early = cells.drop_nulls().str.extract_groups(_PAIR).struct.unnest()
            following = ((year.cast(pl.Int64) + 1) % 100).cast(pl.String).str.zfill(2)
            self.years &= (late == following).fill_null(False).all()
            self.quarters &= late.fill_null(early).str.contains("^0?[1-4]$").all()
            self.seen.update(cells.drop_nulls().unique())
            if self.first is None:
                self.first = block[cells.is_not_null().arg_true()[0]]
        return self.years or self.quarters

    def check(self, table: Table, column: int) -> None:
        if self.quarters and all(len(cell) == 7 for cell in self.seen):
            # With its zero, 2020-04 is a month, unless the next year's first comes right after it.
            self.quarters = any(
                cell.endswith("4") and f"{int(cell[:4]) + 1}{cell[4]}01" in self.seen
                for cell in self.seen
            )
        if self.first is not None and len(self.seen) > 1 and (self.years or self.quarters):
            cell = self.first[str(column)][0].strip()
            mark = next(letter for letter in cell if not letter.isdigit())
            form = f"%Y{mark}%{{}}" if cell[:4].isdigit() else f"%{{}}{mark}%Y"
            other, code = (
                ("a year that runs into the next", "y") if self.years else ("a quarter", "q")
            )
            raise table.refusal(
                self.first, 0, column, f"may be a month or {other}: give --date-format "
                f"{form.format('m')} for the first, or --date-format {form.format(code)}"
            )  # fmt: skip


def date_order(
    table: Table, column: int, blocks: Iterable[pl.DataFrame], read_options: ReadOptions
) -> str | None:
    """Decide between day first and month first, reading as far as it takes.

    None means that the dates need no order. One further down that contradicts the decision is
    refused when it is parsed.
    """
    doubt, pairs = None, _Pairs()
    for block in blocks:
        if block[str(column)].dtype != pl.String:
            return None
        cells = dates.cleaned(block[str(column)], read_options)
        if not cells.count() or pairs.are_open(block, cells):
            continue
        if doubt is None and cells.str.contains(r"^[0-9]{4}[^0-9]").all():
            return None
        parts = dates.parts(cells).with_row_index().filter(dates.needs_order())
        a, b, c = (parts[part].cast(pl.Int64) for part in "abc")
        if len(differing := parts["index"].filter(a != b)) and doubt is None:
            doubt = block[differing[0]]
        # In 24-01-31, 24-02-01, … the part that changes most is the day, wherever it stands.
        if c.n_unique() > a.n_unique() and (c <= 31).all() and (b <= 12).all():
            doubt = block[parts["index"][0]]
            break
        if len(proofs := ((a > 12) != (b > 12)).arg_true()):
            return "dmy" if a[proofs[0]] > 12 else "mdy"
    pairs.check(table, column)
    if doubt is None:
        return None
    fault = "could have its day or its month first: give --date-order dmy, mdy or ymd"
    raise table.refusal(doubt, 0, column, fault)
