"""Which mark separates the cells of a text file, and how lines split on it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise

from bulkfit.ingest import limits
from bulkfit.ingest.structure import header
from bulkfit.ingest.structure.shape import SPACE, usual
from bulkfit.ingest.table import Row, check_width
from bulkfit.ingest.values import strptime
from bulkfit.ingest.values.cells import Kind, folded, kind_of
from bulkfit.spec import ReadOptions

_CANDIDATES = "\t;|," + SPACE
_COMMA = re.compile(r",(?! [0-9]{4}| [0-9]+:)")  # but not that of May 5, 2024, 12:00
_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_SETTING = re.compile(r"\s*[#%!;]\D|[^,;|\t0-9]+[0-9]* ?(?:=|: )")
_JUDGED_LINES = 400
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
        yield Row(line, cells, text[start] == '"')
        line += text.count("\n", start, end)
        start = end


def reaches_table(head: str, read_options: ReadOptions) -> bool:
    names = header.asked_names(read_options) if read_options.x or read_options.y else ()
    if (
        names
        and not read_options.header_line
        and not any(_mention(it).search(head) for it in names)
    ):
        return False
    return _ends_in_table(head)


def _mention(name: str) -> re.Pattern[str]:
    word = max(name.split() or [""], key=len)
    return re.compile(rf"(?<!\w){re.escape(word)}(?!\w)", re.IGNORECASE)


def _ends_in_table(head: str) -> bool:
    """Do these lines end in rows of numbers, rather than amid comments or ``name: value``?"""
    lines = head[-100_000:].strip().split("\n")[-3:]
    return any(not _SETTING.match(line) and len(_NUMBER.findall(line)) > 1 for line in lines)


def guess(head: str, read_options: ReadOptions) -> str:
    """Take the delimiter between the names asked for, or else the one that turns most of the text
    into numbers, in rows of one width."""
    if declared := re.match(r'"?sep=(.)', head, re.IGNORECASE):
        return declared[1]
    last_lines = head[-100_000:].strip().split("\n")[-200:]
    tail = "\n".join(last_lines[len(last_lines) > 1 :])
    present = [mark for mark in _CANDIDATES if mark in tail]
    if not _ends_in_table(head):  # but in a footer, which may lack the table's mark
        named = _below_names(head, list(_CANDIDATES), header.asked_names(read_options))
        present = list(named) or present
    present = present or [","]
    if all(kind_of(line) is Kind.DATE and not _COMMA.search(line) for line in last_lines[-2:]):
        return "\t"  # a single column, of dates with their times
    if (
        read_options.date_format
        and strptime.has_space(read_options.date_format)
        and len(present) > 1
    ):
        present = [mark for mark in present if mark != SPACE]
    if len(present) == 1:
        return present[0]
    is_long = head.count("\n") > _JUDGED_LINES and not _ends_in_table(head[:5000])
    judged = "\n".join(last_lines) + "\n" if is_long else head
    rows = _below_names(head, present, header.asked_names(read_options)) or {
        mark: list(islice(split(judged, mark), _JUDGED_LINES)) for mark in present
    }
    present = list(rows)
    if any(_leaves_no_numbers_joined(rows[mark], mark) for mark in present if mark != SPACE):
        rows.pop(SPACE, None)  # it would only cut the number off a key such as "probe 7"
    return max(rows, key=lambda mark: (_ends_headed(rows[mark]), _merit(rows[mark], mark)))


def _ends_headed(rows: list[Row]) -> bool:
    """Do the last rows hold nothing but values, below words of their width?

    That outweighs a preamble with more digits in it than the table has.
    """
    width = len(rows[-1].cells)
    for count, row in enumerate(reversed(rows[-_JUDGED_LINES // 10 :])):
        kinds = [kind_of(cell) for cell in row.cells[:200]]
        values = sum(kind.is_value for kind in kinds)
        if values < 2 or Kind.TEXT in kinds or len(row.cells) != width:
            return count > 1 and not values and 0 <= len(row.cells) - width <= 1
    return False


def _below_names(head: str, marks: list[str], names: set[str]) -> dict[str, list[Row]]:
    """For each mark that sets the names apart above a row of values: the rows from there on."""
    found: dict[str, list[Row]] = {}
    if not names:
        return found
    lines, word = head.split("\n"), _mention(max(sorted(names), key=len))
    places = (
        n for n, line in enumerate(lines) if word.search(folded(line)) and line.lstrip()[:1] != "#"
    )
    for place in islice(places, 20):
        for mark in marks:
            if mark not in found and header.holds(next(split(lines[place] + "\n", mark)), names):
                rows = list(split("\n".join(lines[place : place + _JUDGED_LINES]) + "\n", mark))
                near = (it.cells for it in rows[1:10] if len(it.cells) > len(rows[0].cells) // 2)
                if any(len(it) > 1 and any(_is_value(c, mark) for c in it[:200]) for it in near):
                    found[mark] = rows
        if found.keys() - {SPACE}:
            break
    return {mark: found[mark] for mark in marks if mark in found}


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


def respace(rows: list[Row], head: str, read_options: ReadOptions) -> list[Row]:
    """In a file aligned with spaces, keep a name such as "Time (s)", or a title, in one cell."""
    lines, names = head.split("\n"), header.asked_names(read_options)

    def has_values(row: Row) -> bool:
        return any(kind_of(cell).is_value for cell in reversed(row.cells))

    def mended(place: int, row: Row) -> Row:
        if len(row.cells) < 3 or has_values(row) or row.cells[0] == "#L":  # SPEC's keyword
            return row
        below = (it for it in islice(rows, place, place + 200) if it.cells[:1] != ["#"])
        widths = [len(it.cells) for it in islice(filter(has_values, below), 30)]
        line = lines[row.line - rows[0].line]
        if not widths or len(row.cells) <= (width := usual(widths)):
            return row
        for gap in (r"\s{2,}|\t", r"\s+(?![(\[\s])"):
            if len(cells := re.split(gap, line.strip("# \t"))) == width:
                return Row(row.line, ["#", *cells] if line.startswith("#") else cells)
        is_header = len(row.cells) in widths or (names and header.holds(row, names))
        return row if is_header or line.lstrip().startswith("#") else Row(row.line, [line])

    return [mended(place, row) for place, row in enumerate(rows)]
