"""Find the header by the line number or the column names that the user gave.

These options are the best evidence. Without them, `header_guessing` goes by the look of the rows.
It uses the functions here that tell a header from a comment or a row of units.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from bulkfit.errors import InputError
from bulkfit.ingest.structure.row_cells import (
    count_values,
    filled_width,
    has_comment_mark,
    is_certain_comment,
)
from bulkfit.ingest.structure.sample import DataSample
from bulkfit.ingest.table import Row
from bulkfit.ingest.values.cells import CellKind, classify_cell, normalize_name
from bulkfit.spec import ReadOptions

# The usual names of a last column of free text, which most rows leave out.
REMARK_COLUMN = re.compile(r"notes?|remarks?|comments?|bemerkung(?:en)?", re.IGNORECASE)

_CHECKED_ROWS = 12  # this many rows of data are compared with a possible header
_UNIT = re.compile(
    r"[(\[].*[)\]]|-*|%|°.?|deg ?[CF]?|units?|min|sec|h|hr|d|days?|yr|pp[mb]|a\.u\.|counts|rpm|dB|K"
    r"|[kMGcmµμunh]?(?:s|m|g|V|A|W|J|N|Pa|Hz|L|l|mol|bar|Ω|[oO]hm)(?:[/^²³-].*)?"
)


def list_requested_names(options: ReadOptions) -> set[str]:
    """Return the column names that the options ask for, normalised for comparison.

    Positions such as ``--x 2`` are left out. The long layout asks for x and y by default.
    """
    columns = (options.x, *options.y, *options.by, options.time, options.weight, options.sigma)
    names = {
        normalize_name(name)
        for name in columns
        if name and classify_cell(name) is not CellKind.NUMBER and name.strip()
    }
    if options.layout == "long" and not options.x and not options.y:
        names |= {"x", "y"}
    return names


def has_names(row: Row, names: set[str]) -> bool:
    """Tell whether each of the normalised names is a cell of the row, after any leading ``#``."""
    if len(row.cells) < len(names):
        return False
    return names <= {normalize_name(row.cells[0].lstrip("# ")), *map(normalize_name, row.cells)}


def find_requested_header(rows: Sequence[Row], options: ReadOptions) -> Row | None:
    """Return the row that --header-line names, or else one with the requested column names."""
    if options.header_line is None:
        names = list_requested_names(options)
        return _find_row_with_names(rows, names, options) if names else None
    header = next((row for row in rows if row.line == options.header_line), None)
    if header is None and options.header_line:
        raise InputError(f"line {options.header_line} is empty: correct --header-line")
    return header


def _find_row_with_names(rows: Sequence[Row], names: set[str], options: ReadOptions) -> Row | None:
    """Return the first row that has the names and is above data of its width.

    A preamble may mention the names too. With ``--x t --y v``::

        Plot of,t,v
        t,v            <- the header
        1,2.5
        2,4

    If no such row is above data, return the widest row with the names, and the last on a tie.
    A comment does not qualify then, as it may be a sentence that happens to mention them.
    """
    widest = None
    for index, row in enumerate(rows):
        if options.data_line and row.line >= options.data_line:
            break
        if not has_names(row, names):
            continue
        if _is_above_data(row, _take_data(rows[index + 1 :], names, options), options):
            return row
        is_widest = widest is None or filled_width(row.cells) >= filled_width(widest.cells)
        if is_widest and not has_comment_mark(row.cells, options):
            widest = row
    return widest


def _take_data(rows: Sequence[Row], names: set[str], options: ReadOptions) -> list[Row]:
    """Return the first few consecutive rows of data, or none if the names come again above them."""
    data: list[Row] = []
    for row in rows:
        if not data and has_names(row, names) and not has_comment_mark(row.cells, options):
            return []
        if count_values(row, options) and not is_certain_comment(row, options):
            data.append(row)
        elif data:
            break
        if len(data) == _CHECKED_ROWS:
            break
    return data


def _is_above_data(header: Row, data: Sequence[Row], options: ReadOptions) -> bool:
    """Tell whether there is data, and the header has its width to within one cell.

    A header that is written as a comment must match more closely.
    """
    if not data:
        return False
    sample = DataSample(data, options)
    cells = strip_comment_mark(header, sample)
    if has_comment_mark(header.cells, options):
        return is_as_wide_as_data(cells, sample)
    max_width = max(sample.width, len(sample.kinds))
    return sample.filled_width - 1 <= filled_width(cells) <= max_width + 1


def strip_comment_mark(header: Row, sample: DataSample) -> list[str]:
    """Return a header's names, without the comment mark that numpy.savetxt and others write.

    A lone ``#`` is the name of a column if the rows of data have a cell for it::

        # t v          over "1 2.5", gives t and v
        # t v          over "7 1 2.5", gives #, t and v
        #Fields: t v   over "1 2.5", gives t and v
    """
    first, *rest = (text.strip() for text in header.cells)
    unmarked = first.removeprefix(sample.options.comment or "#").strip()
    name_count = filled_width(rest)
    # SPEC, a program for X-ray diffraction, starts its header with #L.
    is_keyword = unmarked != first and (unmarked == "L" or unmarked.endswith(":"))
    if is_keyword and name_count == sample.width:
        return rest
    if unmarked or not first:
        return [unmarked, *rest]
    if name_count - 1 in sample.value_columns and REMARK_COLUMN.fullmatch(rest[name_count - 1]):
        # "note" cannot be the name of those values. It is a further column that the rows omit.
        name_count -= 1
    return rest if name_count >= sample.width else [first, *rest]


def is_as_wide_as_data(cells: Sequence[str], sample: DataSample) -> bool:
    """Tell whether a comment has a cell for each column, so that it is more than a sentence."""
    max_width = max(sample.width, len(sample.kinds))
    if cells and REMARK_COLUMN.fullmatch(cells[-1]):
        max_width += 1
    return sample.filled_width <= filled_width(cells) <= max_width


def is_units(cells: Sequence[str]) -> bool:
    """Tell whether at least half of a row's filled cells are units, such as ``mV`` or ``[s]``."""
    filled = [text.strip() for text in cells if text.strip()]
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in filled) >= len(filled)
