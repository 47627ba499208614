"""Settle what a column of dates leaves ambiguous, or refuse the file.

There are two questions: whether 01/02/2024 has its day or its month first, and whether 2002-03 is
a month at all.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import polars as pl

from bulkfit.ingest.table import Table
from bulkfit.ingest.values import date_parts, dates
from bulkfit.spec import ReadOptions

# A year and one more number, as in 2020-04 or 4/2020.
_YEAR_AND_NUMBER = (
    r"^(?:(?P<year>[0-9]{4})[-/.](?P<after>[0-9]{1,2})|(?P<before>[0-9])[-/][0-9]{4})$"
)


def find_date_order(
    table: Table, column: int, blocks: Iterable[pl.DataFrame], options: ReadOptions
) -> str | None:
    """Return "dmy" or "mdy", or None if the column's dates need no order.

    This reads only up to the first date that proves an order. A later date that contradicts it is
    refused when it is parsed. If the dates are ambiguous, this raises InputError.
    """
    ambiguous_row = None
    month_check = _MonthCheck()
    for block in blocks:
        if block[str(column)].dtype != pl.String:
            return None
        cells = dates.clean_cells(block[str(column)], options)
        if not cells.count():
            continue
        month_check.observe(block, cells)
        if month_check.is_in_doubt:
            continue
        if ambiguous_row is None and cells.str.contains(r"^[0-9]{4}[^0-9]").all():
            return None  # the year comes first
        parts = date_parts.split_dates(cells).with_row_index().filter(date_parts.needs_order())
        first, second, third = (parts[name].cast(pl.Int64) for name in "abc")
        # A date such as 01/01/2024 means the same in either order.
        rows_where_order_matters = parts["index"].filter(first != second)
        if len(rows_where_order_matters) and ambiguous_row is None:
            ambiguous_row = block[rows_where_order_matters[0]]
        # The part that changes most is likely the day. If that is the last part, as in 24-01-31,
        # 24-02-01, then a first part above 12 may be a year, and proves nothing.
        if third.n_unique() > first.n_unique() and (third <= 31).all() and (second <= 12).all():
            ambiguous_row = block[parts["index"][0]]
            break
        proofs = ((first > 12) != (second > 12)).arg_true()
        if len(proofs):
            return "dmy" if first[proofs[0]] > 12 else "mdy"
    month_check.refuse_if_ambiguous(table, column)
    if ambiguous_row is None:
        return None
    fault = "could have its day or its month first: give --date-order dmy, mdy or ymd"
    raise table.make_refusal(ambiguous_row, 0, column, fault)


@dataclass
class _MonthCheck:
    """Follows a column, block by block, to learn whether cells such as 2002-03 are months.

    They are read as months only if the column as a whole can be nothing else.
    """

    may_be_year_ranges: bool = True  # as in 2002-03, 2003-04
    may_be_quarters: bool = True  # as in 2020-1, 2020-4
    first_row: pl.DataFrame | None = None  # the first row with a date, for the message
    distinct_cells: set[str] = field(default_factory=set)  # collected while there is doubt

    @property
    def is_in_doubt(self) -> bool:
        """Whether all cells so far could be something other than months."""
        return self.may_be_year_ranges or self.may_be_quarters

    def observe(self, block: pl.DataFrame, cells: pl.Series) -> None:
        """Rule out the meanings that a block's cleaned cells contradict."""
        if not cells.str.contains(_YEAR_AND_NUMBER).all():
            self.may_be_year_ranges = self.may_be_quarters = False
        if not self.is_in_doubt:
            return
        parts = cells.drop_nulls().str.extract_groups(_YEAR_AND_NUMBER).struct.unnest()
        next_year = ((parts["year"].cast(pl.Int64) + 1) % 100).cast(pl.String).str.zfill(2)
        number = parts["after"].fill_null(parts["before"])
        self.may_be_year_ranges &= (parts["after"] == next_year).fill_null(False).all()
        self.may_be_quarters &= number.str.contains("^0?[1-4]$").all()
        self.distinct_cells.update(cells.drop_nulls().unique())
        if self.first_row is None:
            self.first_row = block[cells.is_not_null().arg_true()[0]]

    def refuse_if_ambiguous(self, table: Table, column: int) -> None:
        """Raise InputError if the column has several dates, and they need not be months."""
        cells = self.distinct_cells
        if self.may_be_quarters and all(len(cell) == len("2020-04") for cell in cells):
            # With its leading zero, 2020-04 is a month, unless the column goes on to 2021-01.
            self.may_be_quarters = any(
                cell.endswith("4") and f"{int(cell[:4]) + 1}{cell[4]}01" in cells for cell in cells
            )
        if self.first_row is None or len(cells) <= 1 or not self.is_in_doubt:
            return
        example = self.first_row[str(column)][0].strip()
        if self.may_be_year_ranges:
            other_meaning, other_code = "a year that runs into the next", "%y"
        else:
            other_meaning, other_code = "a quarter", "%q"
        fault = (
            f"may be a month or {other_meaning}: give --date-format "
            f"{_suggest_format(example, '%m')} for the first, "
            f"or --date-format {_suggest_format(example, other_code)}"
        )
        raise table.make_refusal(self.first_row, 0, column, fault)


def _suggest_format(cell: str, code: str) -> str:
    """Return the --date-format that reads the number beside the cell's year with this code."""
    separator = next(character for character in cell if not character.isdigit())
    return f"%Y{separator}{code}" if cell[:4].isdigit() else f"{code}{separator}%Y"
