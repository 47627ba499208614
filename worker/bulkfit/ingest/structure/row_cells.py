"""Classify and measure the cells of a row, before any of them is converted."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import filterfalse

from bulkfit.ingest.table import Row
from bulkfit.ingest.values import strptime
from bulkfit.ingest.values.cells import FLAG, CellKind, classify_cell, is_plain_number
from bulkfit.spec import ReadOptions

UNNAMED_INDEX = "__index_level_0__"  # what pandas calls an index that has no name
SPACE = " "  # as a delimiter, it stands for any number of spaces and tabs

# What laboratories write for an amount that was too small to measure.
_UNDETECTED = re.compile(r"n\.? ?[dq]\.?|b[dq]l|lo[dq]|tr(?:ace)?|not? detect.*", re.IGNORECASE)
# Looking up an enum's member takes longer than classifying a plain number.
_NUMBER = CellKind.NUMBER
# In a long row, only this many cells at each end are counted.
_COUNTED_CELLS = 20


def classify_with_options(text: str, options: ReadOptions) -> CellKind:
    """Return what a cell holds, taking --missing, --ignore-flags and --date-format into account."""
    if is_plain_number(text):
        return _NUMBER
    kind = classify_cell(text)
    if options.missing and kind in (CellKind.TEXT, CellKind.MARKED):
        unflagged = re.sub(f"{FLAG}$", "", text.strip()) if options.ignore_flags else text.strip()
        if text.strip() in options.missing or unflagged in options.missing:
            return CellKind.MISSING
    if (
        options.date_format
        and kind is CellKind.TEXT
        and strptime.matches_format(text, options.date_format)
    ):
        return CellKind.DATE
    return kind


def classify_column(cells: Iterable[str], options: ReadOptions) -> CellKind:
    """Return what most of a column's cells hold, leaving out the empty and the missing ones.

    On a tie, values win over text. If the column has any number, words such as ``ND`` (not
    detected) do not count as text.
    """
    texts = list(cells)
    counts = Counter(classify_with_options(text, options) for text in texts)
    counts[CellKind.NUMBER] += counts[CellKind.MARKED]
    if 0 < counts[CellKind.NUMBER] < counts[CellKind.TEXT]:
        counts[CellKind.TEXT] -= sum(bool(_UNDETECTED.fullmatch(text.strip())) for text in texts)
    kind = max(
        (CellKind.NUMBER, CellKind.DATE, CellKind.DURATION, CellKind.TEXT), key=counts.__getitem__
    )
    return kind if counts[kind] else CellKind.EMPTY


def count_values(row: Row, options: ReadOptions) -> int:
    """Count the numbers, dates and durations in a row, or at both ends of a long row."""
    cells = row.cells
    if len(cells) >= 2 * _COUNTED_CELLS:
        cells = cells[:_COUNTED_CELLS] + cells[-_COUNTED_CELLS:]
    others = list(filterfalse(is_plain_number, cells))
    return (
        len(cells)
        - len(others)
        + sum(classify_with_options(text, options).is_value for text in others)
    )


def has_comment_mark(cells: Sequence[str], options: ReadOptions) -> bool:
    """Tell whether a row starts with ``#``, or with the text that --comment names instead."""
    mark = "#" if options.comment is None else options.comment
    return bool(mark) and cells[0].lstrip().startswith(mark)


def is_certain_comment(row: Row, options: ReadOptions) -> bool:
    """Tell whether a row is a comment whatever the table's columns are.

    ``# a note`` is certainly a comment. ``#7,1,2`` is not, since ``#7`` may be a key, unless
    --comment is given.
    """
    if not has_comment_mark(row.cells, options):
        return False
    first = row.cells[0].strip()
    return options.comment is not None or len(row.cells) < 2 or first[1:2] in ("", " ")


def cell_at(cells: Sequence[str], index: int) -> str:
    """Return a cell without surrounding spaces, or an empty string if the row is too short."""
    return cells[index].strip() if index < len(cells) else ""


def estimate_number(text: str) -> float | None:
    """Parse a number before the file's decimal mark is known, or return None if there is none.

    The last point or comma is taken for the decimal mark. That is good enough to classify rows,
    but not to fit them.
    """
    digits = re.sub(r"[^-0-9.,eE]", "", text)
    decimal_mark = max(".,", key=digits.rfind)
    thousands_mark = "," if decimal_mark == "." else "."
    try:
        return float(digits.replace(thousands_mark, "").replace(",", "."))
    except ValueError:
        return None


def row_text(row: Row) -> str:
    """Return a row's words with single spaces between them, whatever its delimiter was."""
    return " ".join(" ".join(row.cells).replace("\ufeff", "").split())


def filled_width(cells: Sequence[str]) -> int:
    """Count a row's cells, up to the last one that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def most_common(widths: Iterable[int]) -> int:
    """Return the width that occurs most often, or on a tie the one that comes first."""
    return Counter(widths).most_common(1)[0][0]
