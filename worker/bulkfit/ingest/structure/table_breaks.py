"""Decide whether text between two rows of data starts another table.

`is_table_break` lists the rules. Each is a function whose docstring shows a file that it decides.
The *top* of a table is the rows above its data: titles, comments, the header and units.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from bulkfit.ingest.structure.row_cells import cell_at, has_comment_mark, row_text
from bulkfit.ingest.structure.table_structure import RowRole, TableStructure
from bulkfit.ingest.table import Row
from bulkfit.ingest.values.cells import normalize_name


def is_table_break(
    structure: TableStructure,
    last_row: Row,
    between: Sequence[tuple[RowRole, Row]],
    next_row: Row,
    has_blank: bool,
) -> bool:
    """Tell whether `next_row` belongs to another table than `last_row`, the data above it.

    `between` holds the rows that separate them, without those that repeat the table's top.
    `has_blank` says whether an empty line separates them too.
    """
    if not between:
        return False
    return (
        _has_new_header(structure, between, has_blank)
        or _has_changed_comment_header(structure, between)
        or _has_new_width(structure, last_row, between, next_row)
        or _has_new_title(structure, between, has_blank)
        or is_restart(structure, last_row, next_row)
        or (_resembles_top(structure, between) and _is_reversal(structure, last_row, next_row))
    )


def _has_new_header(
    structure: TableStructure, between: Sequence[tuple[RowRole, Row]], has_blank: bool
) -> bool:
    """Tell whether a row of words is set apart from the data, or has one of the table's names.

    An empty line or another row of text sets it apart. Without any of these signs, it is more
    likely a flawed row of data::

        t,v
        1,2.5
        2,4
        t,w    <- another table
        5,6
    """
    names = {normalize_name(column.name) for column in structure.columns}
    return any(
        role is RowRole.HEADER
        and (has_blank or index > 0 or names & set(map(normalize_name, row.cells)))
        for index, (role, row) in enumerate(between)
    )


def _has_changed_comment_header(
    structure: TableStructure, between: Sequence[tuple[RowRole, Row]]
) -> bool:
    """Tell whether the header is a comment, and another comment is a variation of it.

    A variation has as many words, and at least half of them are the same::

        # x y
        1 2
        2 3
        # y x    <- another table
        7 4
    """
    header = structure.header
    if header is None or not has_comment_mark(header.cells, structure.options):
        return False
    names = row_text(header).lstrip("# ").split()
    comments = (
        row_text(row).lstrip("# ").split() for role, row in between if role is RowRole.COMMENT
    )
    return any(
        words != names and len(words) == len(names) <= 2 * len(set(words) & set(names))
        for words in comments
    )


def _has_new_width(
    structure: TableStructure, last_row: Row, between: Sequence[tuple[RowRole, Row]], next_row: Row
) -> bool:
    """Tell whether the data changes its width below text that is not all comments.

    For example::

        t,v
        1,2.5
        2,4
        Second trial    <- another table
        5,6,0
    """
    if len(next_row.cells) in (structure.width, len(last_row.cells), len(structure.columns)):
        return False
    return any(role is not RowRole.COMMENT for role, _ in between)


def _has_new_title(
    structure: TableStructure, between: Sequence[tuple[RowRole, Row]], has_blank: bool
) -> bool:
    """Tell whether a title comes with an empty line, or resembles the table's own title.

    This holds only if the first column has values, since a lone word may otherwise be a key::

        t,v
        Scan 1
        1,2.5
        2,4
        Scan 2    <- another table
        5,6
    """
    has_title = 0 in structure.value_columns and any(role is RowRole.TITLE for role, _ in between)
    return has_title and (has_blank or _resembles_top(structure, between))


def is_restart(structure: TableStructure, last_row: Row, next_row: Row) -> bool:
    """Tell whether `next_row` has the key and the x of the first row, and `last_row` does not.

    For example::

        t,v
        1,2.5
        2,4
        # after cleaning
        1,5                 <- a restart
    """
    indices = structure.key_columns
    if structure.options.layout != "rows":
        indices = [*indices, structure.x_column]

    def key_and_x(row: Row) -> list[str]:
        return [cell_at(row.cells, index) for index in indices]

    return key_and_x(next_row) == key_and_x(structure.first_row) != key_and_x(last_row)


def _is_reversal(structure: TableStructure, last_row: Row, next_row: Row) -> bool:
    """Tell whether x turns back towards its first value, while the key stays the same.

    That starts a table if the text above it resembles the table's top::

        # scan 1
        t,v
        1,2.5
        5,4
        # scan 2
        2,5         <- a reversal
    """
    for index in structure.key_columns:
        if cell_at(next_row.cells, index) != cell_at(last_row.cells, index):
            return False
    first, last, following = (
        cell_at(row.cells, structure.x_column).replace(",", ".")
        for row in (structure.first_row, last_row, next_row)
    )
    try:
        return (float(last) - float(first)) * (float(following) - float(last)) < 0
    except ValueError:
        return first <= following < last  # dates, compared as text


def _resembles_top(structure: TableStructure, between: Sequence[tuple[RowRole, Row]]) -> bool:
    """Tell whether a row starts with the same word as a row of the top, as numbered titles do."""
    top_words = {_find_first_word(row) for _, row in structure.top_rows}
    return any(_find_first_word(row) in top_words for _, row in between)


def _find_first_word(row: Row) -> str:
    """Return the first letters in a row, in lower case, or an empty string if it has none."""
    match = re.search(r"[^\W0-9_]+", row_text(row))
    return match[0].casefold() if match else ""
