"""Which mark separates the cells of a text file, and how lines split on it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise

from bulkfit.ingest import limits
from bulkfit.ingest.table import Row, check_width
from bulkfit.ingest.values.cells import Kind, kind_of

SPACE = " "  # any run of spaces and tabs
_CANDIDATES = "\t;|," + SPACE
_COMMA = re.compile(r",(?! [0-9]{4}| [0-9]+:)")  # but not that of May 5, 2024, 12:00
_QUOTED = r'"((?:[^"]++|"")*+)"'


def split(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Split whole lines into rows. A quote that does not enclose a whole cell is a character."""
    if delimiter == SPACE:
        cell = re.compile(rf"[ \t]*(?:{_QUOTED}(?=\s)|([^ \t\n]*))(?:[ \t]*(\n)|[ \t])")
    else:
        mark = re.escape(delimiter)
        cell = re.compile(rf"(?: *{_QUOTED} *|([^{mark}\n]*))(?:(\n)|{mark})")
    start, line = 0, first_line
    while start < len(text):
        end = text.index("\n", start) + 1
        if text.find('"', start, end) < 0:
            cells = text[start : end - 1].split(
                None if delimiter == SPACE else delimiter, 2 * limits.COLUMNS
            )
        else:
            cells = []
            for found in cell.finditer(text, start):
                cells.append(found[2] if found[1] is None else found[1].replace('""', '"'))
                if found[3] or len(cells) > 2 * limits.COLUMNS:
                    end = max(end, found.end())
                    break
        yield Row(line, cells)
        line += text.count("\n", start, end)
        start = end


def guess(head: str) -> str:
    """Take the delimiter that turns most of the text into numbers, in rows of one width."""
    if declared := re.match(r'"?sep=(.)', head, re.IGNORECASE):
        return declared[1]
    last_lines = head[-100_000:].strip().split("\n")[-200:]
    tail = "\n".join(last_lines[len(last_lines) > 1 :])
    present = [mark for mark in _CANDIDATES if mark in tail] or [","]
    if all(kind_of(line) is Kind.DATE and not _COMMA.search(line) for line in last_lines[-2:]):
        return "\t"  # a single column, of dates with their times
    if len(present) == 1:
        return present[0]
    rows = {mark: list(islice(split(head, mark), 400)) for mark in present}
    if any(_leaves_no_numbers_joined(rows[mark], mark) for mark in present if mark != SPACE):
        rows.pop(SPACE, None)  # it would only cut the number off a key such as "probe 7"
    return max(rows, key=lambda mark: _merit(rows[mark], mark))


def _is_value(cell: str, mark: str) -> bool:
    """Cut at its commas, ``1,5 200,5`` would seem to hold the number 5 200."""
    kind = kind_of(cell)
    return kind.is_value and not (mark == "," and kind is Kind.NUMBER and " " in cell.strip())


def _leaves_no_numbers_joined(rows: list[Row], mark: str) -> bool:
    def is_joined(cell: str) -> bool:
        values = [kind_of(word).is_value for word in cell.split()]
        return len(values) > 1 and any(map(all, pairwise([*values, values[0]])))

    def is_clean(cells: list[str]) -> bool:
        others = [cell for cell in cells if not _is_value(cell, mark)]
        return len(cells) - len(others) > 1 and not any(map(is_joined, others))

    judged = [row.cells[:200] for row in rows if any(row.cells)][-30:]
    return 2 * sum(map(is_clean, judged)) >= len(judged)


def _merit(rows: list[Row], mark: str) -> tuple[float, int]:
    cells = [row.cells for row in rows if len(row.cells) > 1 and not row.cells[0].startswith("#")]
    covered: Counter[int] = Counter()
    for row in cells[-30:]:
        covered[len(row)] += sum(_digits(cell) for cell in row[:200] if _is_value(cell, mark))
    if not covered:
        return -1, 0
    width, digits = covered.most_common(1)[0]
    check_width(width)
    has_header = any(
        abs(len(row) - width) <= 1 and not any(kind_of(cell).is_value for cell in row[:200])
        for row in cells[:100]
    )
    return digits * (1.5 if has_header else 1), has_header


def _digits(cell: str) -> int:
    return sum(map(str.isdigit, cell))


def respace(rows: list[Row], head: str) -> list[Row]:
    """In a file aligned with spaces, keep a name such as "Time (s)", or a title, in one cell."""
    width = Counter(len(row.cells) for row in rows[-30:] if row.cells).most_common(1)[0][0]
    lines = head.split("\n", rows[-1].line)

    def mended(row: Row) -> Row:
        if len(row.cells) > width and not any(kind_of(cell).is_value for cell in row.cells):
            line = lines[row.line - 1]
            for gap in (r"\s{2,}|\t", r"\s+(?![(\[\s])"):
                if len(cells := re.split(gap, line.strip("# \t"))) == width:
                    return Row(row.line, ["#", *cells] if line.startswith("#") else cells)
            if not line.lstrip().startswith("#"):
                return Row(row.line, [line])
        return row

    return list(map(mended, rows))
