"""Build a data frame from rows of data, checking the width of each.

This is the slow path, for sheets and for the blocks of text that `polars_parser` declines.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.structure.body import BodyFilter
from bulkfit.ingest.structure.row_cells import SPACE, cell_at, filled_width
from bulkfit.ingest.structure.table_structure import TableStructure
from bulkfit.ingest.table import PLACE, Row, quote_text
from bulkfit.ingest.values.cells import FLAG, TOTAL, CellKind


def build_frame(rows: Iterable[Row], body: BodyFilter, used: Sequence[int]) -> pl.DataFrame:
    """Return the `used` columns as text, each named by its index, and the line of each row.

    Refuse a row whose cells may have shifted into the wrong columns.
    """
    column_count = len(body.structure.columns)
    line_numbers, cell_lists = [], []
    for row in rows:
        cells = row.cells
        if len(cells) > column_count and filled_width(cells) > column_count:
            cells = _accept_long_row(row, body)
        elif len(cells) < column_count:
            cells = _pad_short_row(row, body)
        line_numbers.append(row.line)
        cell_lists.append(cells)
    columns = [
        pl.Series(str(index), [cells[index] for cells in cell_lists], pl.String) for index in used
    ]
    if has_row_labels(body.structure):
        note_labelled_totals(pl.Series([cells[0] for cells in cell_lists], dtype=pl.String), body)
    return pl.DataFrame([*columns, pl.Series(PLACE, line_numbers, pl.Int64)])


def has_row_labels(structure: TableStructure) -> bool:
    """Tell whether the first column is text but no key. A subtotal would then join a series."""
    return not structure.columns[0].kind.is_value and 0 not in structure.key_columns


def note_labelled_totals(labels: pl.Series, body: BodyFilter) -> None:
    """Add a note if any row that will be fitted has a label such as "Total"."""
    is_total = labels.str.contains(rf"(?i)^ *{TOTAL}:? *$")
    if is_total.any():
        label = quote_text(labels.filter(is_total)[0].strip())
        note = f"Rows labelled {label} were fitted with the rest: remove any that are totals."
        if note not in body.notes:
            body.notes.append(note)


def _pad_short_row(row: Row, body: BodyFilter) -> list[str]:
    """Return a row's cells with empty cells added at the end.

    Spaces do not show which cell is missing, so such a row may leave out only free text at its end.
    """
    structure, cells = body.structure, row.cells
    if structure.delimiter == SPACE and (
        len(cells) < structure.min_width or _has_shifted(cells, structure)
    ):
        raise InputError(
            f"{_describe_width(row, body)}, and spaces do not show which is missing: write NA "
            "there, or correct --header-line"
        )
    return cells + [""] * (len(structure.columns) - len(cells))


def _accept_long_row(row: Row, body: BodyFilter) -> list[str]:
    """Return the cells of a row that is wider than the header, with a note, or refuse the row."""
    structure = body.structure
    if structure.delimiter == SPACE:
        # A flag after a space, as in "3.5 e", has become a cell of its own.
        unflagged = [text for text in row.cells if not re.fullmatch(FLAG, " " + text)]
        if len(unflagged) == len(structure.columns) and not _has_shifted(unflagged, structure):
            if not structure.options.ignore_flags:
                raise InputError(
                    f"{_describe_width(row, body)}: give --ignore-flags to drop its flags"
                )
            body.add_note("Flags after numbers were dropped", row)
            return unflagged
    if not _can_ignore_extra_cells(row.cells, structure):
        raise InputError(
            f"{_describe_width(row, body)}: name each column in the header, quote a cell that "
            "holds the delimiter, or correct --delimiter or --header-line"
        )
    body.add_note("Cells beyond the header's last name were passed over", row)
    return row.cells


def _can_ignore_extra_cells(cells: Sequence[str], structure: TableStructure) -> bool:
    """Tell whether a row with extra cells surely has its other cells in the right columns.

    That always holds in a sheet. In text, the extra cell must be a remark, or be under an empty
    cell of the header and not be half of a number with a decimal comma::

        t,v,
        1,2.5,
        2,4,checked    <- a remark
        3,7.5,12       <- an unnamed column
        4,8,5          <- refused, as it may mean 8.5
        5,9.5,
        6,9.5,
        7,9.5,
    """
    if structure.delimiter is None:
        return True
    column_count = len(structure.columns)
    extra = next(text.strip() for text in cells[column_count:] if text.strip())
    if structure.classify(extra) is CellKind.TEXT and not _has_shifted(cells, structure):
        return True
    is_under_header = structure.header is not None and len(cells) <= len(structure.header.cells)
    last_named = cell_at(cells, column_count - 1)
    is_fraction = structure.delimiter == "," and (last_named.lstrip("-") + extra).isdigit()
    return is_under_header and structure.delimiter != SPACE and not is_fraction


def _has_shifted(cells: Sequence[str], structure: TableStructure) -> bool:
    """Tell whether a word is in a value column, or a number in another. Keys may be either."""
    for index, (column, text) in enumerate(zip(structure.columns, cells, strict=False)):
        misplaced_kind = CellKind.TEXT if column.kind.is_value else CellKind.NUMBER
        if index not in structure.key_columns and structure.classify(text) is misplaced_kind:
            return True
    return False


def _describe_width(row: Row, body: BodyFilter) -> str:
    """Say how many fields a row has and how many it should have, to start a refusal."""
    count = len(body.structure.columns)
    expected = (
        f"the header has {count} names" if body.structure.header else f"the first rows have {count}"
    )
    return f"{body.place} {row.line} has {filled_width(row.cells)} fields, but {expected}"
