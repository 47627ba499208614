"""Find the table among the first rows of a text file or a sheet: its header, and where data starts.

The names that the user gave are the best evidence. Without them, the header is the text that stands
right above the first full row of values. A row with a number where numbers belong is never taken
for decoration below the header: it is data, and is refused if it cannot be read.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise, zip_longest

from bulkfit.errors import InputError
from bulkfit.ingest.table import Column, Guesses, Row, check_width
from bulkfit.ingest.values.cells import Kind, folded, kind_of
from bulkfit.spec import Reading

HEAD_ROWS = 1000
UNNAMED_INDEX = "__index_level_0__"  # pandas' name for it
_JUDGED_ROWS = 40

_UNIT = re.compile(
    r"[(\[].*[)\]]|-*|%|°.?|deg ?[CF]?|units?|min|sec|h|hr|d|days?|yr|pp[mb]|a\.u\.|counts|rpm|dB|K"
    r"|[kMGcmµμunh]?(?:s|m|g|V|A|W|J|N|Pa|Hz|L|l|mol|bar|Ω|[oO]hm)(?:[/^²³-].*)?"
)


@dataclass(frozen=True)
class Shape:
    columns: list[Column]
    data_line: int
    width: int  # of a typical row, trailing separators included
    reading: Reading

    def kind(self, cell: str) -> Kind:
        return _kind(cell, self.reading)

    def is_comment(self, cells: Sequence[str]) -> bool:
        """Unless --comment says so, a row such as ``#7,1,2`` is data where a key may stand."""
        mark, first = self.reading.comment, cells[0].lstrip()
        if mark is not None:
            return bool(mark) and first.startswith(mark)
        if not first.startswith("#") or (len(cells) > 1 and self.kind(first) is Kind.MISSING):
            return False
        starts_with_key = not self.columns[0].kind.is_value or self.is_key(0)
        if extent(cells) > len(self.columns) or len(cells) < 2 or not starts_with_key:
            return True
        pairs = zip(self.columns[1:], cells[1:], strict=False)
        kinds = {self.kind(cell) for column, cell in pairs if column.kind is not Kind.TEXT}
        is_full = len(cells) >= len(self.columns)
        return not (kinds & {Kind.NUMBER, Kind.DATE} or (is_full and Kind.TEXT not in kinds))

    def is_key(self, index: int) -> bool:
        column = self.columns[index]
        names = {str(index + 1), *map(folded, (column.name, *column.aliases))}
        return bool(names & set(map(folded, self.reading.by)))


def extent(cells: Sequence[str]) -> int:
    """How many cells a row has, up to its last one that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def distinct(names: Iterable[str]) -> list[str]:
    """Number the repeats: v, v (2), v (3)."""
    names = list(names)
    taken, seen, result = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        label = name
        while seen[name] > 1 and (label := f"{name} ({seen[name]})") in taken:
            seen[name] += 1
        taken.add(label)
        result.append(label)
    return result


def find(head: Sequence[Row], reading: Reading, guesses: Guesses) -> Shape:
    rows = [row for row in head if extent(row.cells) and not _declares_delimiter(row)]
    if not rows:
        raise InputError("it is empty: check that the export finished")
    check_width(max(extent(row.cells) for row in rows))
    named = _named_header(rows, reading)
    first = reading.data_line or (named.line + 1 if named else 0)
    sample = _sample([row for row in rows if row.line >= first], reading)
    kinds = _column_kinds(sample, reading)
    values = [index for index, kind in enumerate(kinds) if kind.is_value]

    def is_text(row: Row) -> bool:
        found = {_kind(row.cells[index], reading) for index in values if index < len(row.cells)}
        return Kind.TEXT in found and not found & {Kind.NUMBER, Kind.DATE}

    header = named
    if header is None and reading.header_line != 0:
        header = _guess_header(rows, sample, values, reading)
    below = [row for row in rows if header is None or row.line > header.line]
    if reading.data_line:
        start = next((row for row in below if row.line >= reading.data_line), None)
    elif header is None:
        start = next((row for row in below if _has_values(row, values, reading)), None)
    else:
        data = (row for row in below if _is_cells(row, reading) and not _is_dashes(row))
        start = next((row for row in data if not is_text(row)), None)
    if start is None:
        raise InputError("it has no rows of data: check that the export finished")

    if header is None:
        count = max(extent(row.cells) for row in sample or rows)
        columns = [Column(f"column {i + 1}", kind) for i, kind in enumerate(_padded(kinds, count))]
    else:
        stack = [
            row
            for row in rows
            if header.line - 2 <= row.line < start.line
            and (row is header or (is_text(row) and not _is_hashed(row, reading)))
        ]
        columns = _name_columns(header, stack, kinds, reading)
    if reading.header_line is None:
        guesses["header-line"] = str(header.line if header else 0)
    if reading.data_line is None:
        guesses["data-line"] = str(start.line)
    width = Counter(len(row.cells) for row in sample or [start]).most_common(1)[0][0]
    return Shape(columns, start.line, max(width, len(columns)), reading)


def _kind(cell: str, reading: Reading) -> Kind:
    kind = kind_of(cell)
    return Kind.MISSING if kind is Kind.TEXT and cell.strip() in reading.missing else kind


def _declares_delimiter(row: Row) -> bool:
    return row.line == 1 and row.cells[0].lower().startswith("sep=")


def _is_hashed(row: Row, reading: Reading) -> bool:
    mark = "#" if reading.comment is None else reading.comment
    return bool(mark) and row.cells[0].lstrip().startswith(mark)


def _is_cells(row: Row, reading: Reading) -> bool:
    """Is this more than one remark, such as ``[Data]``?"""
    return extent(row.cells) > 1 or _kind(row.cells[0], reading) is not Kind.TEXT


def _is_dashes(row: Row) -> bool:
    """A rule under the header, or the units of quantities that have none."""
    return not "".join(row.cells).strip("- ")


def _has_values(row: Row, values: Sequence[int], reading: Reading) -> bool:
    return any(_kind(row.cells[i], reading).is_value for i in values if i < len(row.cells)) and (
        not _is_hashed(row, reading) or 0 not in values
    )


def _uncommented(row: Row, width: int, reading: Reading) -> list[str]:
    """The cells of a header, which programs such as numpy.savetxt write as a comment."""
    first, *rest = (cell.strip() for cell in row.cells)
    bare = first.removeprefix(reading.comment or "#").strip()
    if first and not bare:
        return rest if extent(rest) >= width else [first, *rest]
    return [bare, *rest]


def _named_header(rows: Sequence[Row], reading: Reading) -> Row | None:
    """The row that --header-line names, or else the one that holds the names asked for."""
    if reading.header_line is not None:
        found = next((row for row in rows if row.line == reading.header_line), None)
        if found is None and reading.header_line:
            raise InputError(f"line {reading.header_line} is empty: correct --header-line")
        return found
    given = (reading.x, *reading.y, *reading.by, reading.weight, reading.sigma)
    names = {folded(name) for name in given if name and kind_of(name) is Kind.TEXT}
    if reading.layout == "long" and not reading.x and not reading.y:
        names |= {"x", "y"}
    if not names:
        return None
    width = Counter(extent(row.cells) for row in rows[-_JUDGED_ROWS:]).most_common(1)[0][0]
    best = None
    for row in rows[: None if reading.data_line is None else reading.data_line - 1]:
        if names <= {folded(cell.lstrip("# ")) for cell in row.cells}:
            if extent(_uncommented(row, width, reading)) == width and not _is_hashed(row, reading):
                return row
            if best is None or _is_hashed(best, reading) or extent(best.cells) < width:
                best = row
    if best and _is_hashed(best, reading) and extent(_uncommented(best, width, reading)) != width:
        return None  # a sentence that happens to mention them
    return best


def _sample(rows: Sequence[Row], reading: Reading) -> list[Row]:
    """Rows that are surely data: some of the unbroken run that holds the most values."""

    def count(row: Row) -> int:
        ends = row.cells if len(row.cells) < 40 else row.cells[:20] + row.cells[-20:]
        return sum(_kind(cell, reading).is_value for cell in ends)

    plain = [row for row in rows if not _is_hashed(row, reading)]
    if not any(_kind(cell, reading).is_value for row in plain[-3:] for cell in row.cells):
        plain = list(rows)
    counted = [(row, count(row)) for row in plain[-4 * _JUDGED_ROWS :]]
    runs = [list(run) for has, run in groupby(counted, lambda pair: pair[1] > 0) if has]
    best = max(runs, key=lambda run: sum(found**2 for _, found in run), default=[])
    return [row for row, _ in best[-_JUDGED_ROWS:]]


def column_kind(cells: Iterable[str], reading: Reading) -> Kind:
    """What most of a column's cells hold. On a tie, values win."""
    found = [_kind(cell, reading) for cell in cells]
    kind = max((Kind.NUMBER, Kind.DATE, Kind.TEXT), key=found.count)
    return kind if kind in found else Kind.EMPTY


def _column_kinds(sample: Sequence[Row], reading: Reading) -> list[Kind]:
    columns = zip_longest(*(row.cells[: extent(row.cells)] for row in sample), fillvalue="")
    return [column_kind(cells, reading) for cells in columns]


def _padded(kinds: list[Kind], count: int) -> list[Kind]:
    return [*kinds, *[Kind.EMPTY] * count][:count]


def _guess_header(
    rows: Sequence[Row], sample: Sequence[Row], values: Sequence[int], reading: Reading
) -> Row | None:
    if not values:
        return rows[0]

    def kinds(row: Row) -> list[Kind]:
        return [_kind(row.cells[i], reading) if i < len(row.cells) else Kind.EMPTY for i in values]

    def is_full(row: Row) -> bool:
        found = kinds(row)
        return Kind.TEXT not in found and 2 * found.count(Kind.EMPTY) < len(found)

    def is_title(row: Row) -> bool:
        return extent(row.cells) < 2

    plain = [row for row in rows if not _is_hashed(row, reading) and not is_title(row)]
    if reading.layout == "rows":
        return next((row for row in plain if is_full(row)), None)
    first = reading.data_line or next(filter(is_full, plain), sample[0]).line
    above = [row for row in plain if row.line < first]
    texts = [
        row
        for row in above
        if Kind.TEXT in kinds(row) and not any(kind.is_value for kind in kinds(row))
    ]
    width = max(values) + 1
    if reading.layout == "columns":
        # Series may be named by numbers, such as wavelengths, beside a word or an empty corner.
        top = above[-1] if above else next(iter(plain), None)
        wide = [row for row in texts if extent(row.cells) >= width]
        if top and not wide and not _kind(top.cells[0], reading).is_value and 0 in values:
            return top
    if texts:
        # Of the rows that stand together, the names are in the lowest full one that is not units.
        block = [row for row in texts if texts[-1].line - row.line <= 2]
        names = [row for row in block if not _is_units(row)] or block[:1]
        return max(reversed(names), key=lambda row: sum(bool(c.strip()) for c in row.cells))
    if above and reading.layout == "columns":
        return above[-1]
    comments = [row for row in rows if row.line < first and _is_hashed(row, reading)]
    width = max(extent(row.cells) for row in sample)
    for row in reversed(comments[-3:]):
        cells = _uncommented(row, width, reading)
        if extent(cells) == width and not _is_units(Row(row.line, cells)):
            return row
    return None


def _is_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row.cells if cell.strip()]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells)


def _name_columns(
    header: Row, stack: Sequence[Row], kinds: list[Kind], reading: Reading
) -> list[Column]:
    own = _uncommented(header, len(kinds), reading)
    count = max(
        extent(own if row is header else row.cells) for row in stack if row.line >= header.line
    )
    levels = []
    for row in stack:
        cells = [*(own if row is header else map(str.strip, row.cells)), *[""] * count][:count]
        if row.line < header.line:  # a group's name stands over its first column alone
            for index in range(1, count):
                cells[index] = cells[index] or cells[index - 1]
        levels.append(cells)
    names = [*own, *[""] * count][:count]
    repeats = Counter(names)
    columns = []
    for index, (name, kind) in enumerate(zip(names, _padded(kinds, count), strict=True)):
        parts = [level[index] for level in levels if level[index]]
        joined = " ".join(parts)
        aliases = [joined, *parts, *map(" ".join, pairwise(parts))]
        if index == 0:
            aliases.append(header.cells[0])
        if not name or repeats[name] > 1:
            name = joined or f"column {index + 1}"
        columns.append(Column(name, kind, tuple(aliases)))
    return columns
