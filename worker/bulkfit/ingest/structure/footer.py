"""Find the totals, results and notes below a table.

Of the last rows that are not like data, the footer starts at the first that is plainly something
else. One above that stays data, and is refused if it cannot be read.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

from bulkfit.ingest.structure.shape import SPACE, Shape, cell, extent, number
from bulkfit.ingest.table import Guesses, Row
from bulkfit.ingest.values.cells import TOTAL, Kind

TAIL_ROWS = 120
LONG_TAIL_ROWS = 1000  # where the last rows are all footer

_TOTAL = re.compile(rf"(?:{TOTAL}|min|max|count|std ?dev)(?::|(?P<more>[ :(].*))?", re.IGNORECASE)
_NO_X = (Kind.EMPTY, Kind.TEXT)
_RESULT = re.compile(r"[^\W\d][^:=]*(?:: ?|=)(?![0-9]{2}\b:)")


def first_line(tail: Callable[[int], Sequence[Row]], shape: Shape, guesses: Guesses) -> int | None:
    """The line at which a table's footer starts. `tail` gives so many of its last rows."""
    for size in (TAIL_ROWS, LONG_TAIL_ROWS):
        rows = [row for row in tail(size) if extent(row.cells)]
        start = len(rows)
        while start > 1 and not _is_like_data(rows[start - 1], rows[: start - 1], shape):
            start -= 1
        if start > 1:
            break
    if shape.read_options.footer_lines is not None:
        count = min(shape.read_options.footer_lines, len(rows))
        return rows[-count].line if count else None
    remarks = [at for at in range(start, len(rows)) if not shape.is_comment(rows[at].cells)]
    first = next((at for at in remarks if _starts_footer(rows[at], rows[:at], shape)), None)
    if len(remarks) > 1 and all(_is_labelled(rows[at], shape) for at in remarks[:2]):
        first = remarks[0]  # one such row may be a slip of the hand, but two are results
    if first is not None:
        guesses["footer-lines"] = str(len(rows) - first)
        return rows[first].line
    return rows[start].line if start < len(rows) and not remarks else None


def _label(row: Row) -> tuple[int, str]:
    """Its first cell, after any that are empty or a dash."""
    filled = [(index, text.strip()) for index, text in enumerate(row.cells[:50]) if text.strip()]
    return next((it for it in filled if it[1] != "-"), filled[0] if filled else (0, ""))


def _found(row: Row, shape: Shape) -> list[Kind]:
    return [shape.kind(cell(row.cells, index)) for index in shape.values]


def _is_like_data(row: Row, above: Sequence[Row], shape: Shape) -> bool:
    if shape.is_comment(row.cells):
        return False
    index, label = _label(row)
    found = _found(row, shape)
    is_whole = len(row.cells) > max(shape.values, default=0) and Kind.TEXT not in found
    if shape.kind(label) is not Kind.TEXT:
        return is_whole and extent(row.cells) > 1 and not _has_total(row, above, shape)
    if index not in shape.values and any(cell(other.cells, index) == label for other in above):
        return not _has_total(row, above, shape)  # a key like any other
    is_filled = any(kind is not Kind.EMPTY for kind in found)
    is_result = label.endswith(":") and not _label(above[0])[1].endswith(":")
    return is_whole and is_filled and not is_result and not _has_total(row, above, shape)


def _starts_footer(row: Row, above: Sequence[Row], shape: Shape) -> bool:
    if _has_total(row, above, shape):
        return True
    index, label = _label(row)
    gaps = [_gap(*pair) for pair in pairwise([*above[-2:], row])]
    is_apart = gaps[-1] > (gaps[0] if len(gaps) > 1 else 0) or shape.is_comment(above[-1].cells)
    if shape.kind(label) is not Kind.TEXT:
        return is_apart and extent(row.cells) == 1
    is_cut = shape.delimiter == SPACE or extent(row.cells) != len(shape.columns)
    start = " ".join(row.cells[index:][:6]).strip() if is_cut else label
    if extent(row.cells) == 1 or is_apart or _RESULT.match(start):
        return True
    is_prose = not any(shape.kind(text).is_value for text in row.cells)
    return is_prose and (extent(row.cells) != len(shape.columns) or _is_labelled(row, shape))


def _is_labelled(row: Row, shape: Shape) -> bool:
    """Does it start with a word where a number belongs?"""
    index, label = _label(row)
    return index in shape.values and shape.kind(label) is Kind.TEXT and label[0].isalpha()


def _gap(before: Row, after: Row) -> int:
    """The empty lines between two rows."""
    return after.line - before.line - 1 - sum(text.count("\n") for text in before.cells)


def _has_total(row: Row, above: Sequence[Row], shape: Shape) -> bool:
    for index, text in enumerate(row.cells[: min(len(shape.columns), 5)]):
        if not (total := _TOTAL.fullmatch(label := text.strip())):
            continue
        if index not in shape.values and any(cell(it.cells, index) == label for it in above):
            return False
        found = _found(row, shape)
        if Kind.EMPTY in found or Kind.TEXT in found or "-" in row.cells:
            return index == _label(row)[0] or shape.kind(cell(row.cells, shape.lead)) in _NO_X
        if index != _label(row)[0]:
            return False
        if shape.read_options.layout == "rows":
            return True
        return not total["more"] and (index not in shape.keys or _sums_up(row, above, shape))
    return False


def _sums_up(row: Row, above: Sequence[Row], shape: Shape) -> bool:
    """A full row with such a key may be a series, unless its numbers bear its label out."""
    data = [it for it in above if not any(_TOTAL.fullmatch(cell(it.cells, i)) for i in shape.keys)]
    if len(above) >= TAIL_ROWS // 2 and above[0].cells != shape.first.cells:
        return True  # not all rows are at hand, and a series would have more than this one
    for index in shape.values[:20]:
        numbers = [it for other in data if (it := number(cell(other.cells, index))) is not None]
        if (claimed := number(cell(row.cells, index))) is not None and len(numbers) > 1:
            total = sum(numbers)
            summaries = [total, total / len(numbers)]
            if index == shape.lead and claimed in numbers:
                continue
            if any(abs(claimed - it) <= 0.01 * abs(claimed) for it in summaries):
                return True
    return False


def could_be_total(line: str) -> bool:
    """Whatever its delimiter is."""
    return any(_TOTAL.fullmatch(text.strip(' "\r\n')) for text in re.split("[,;\t|]", line))
