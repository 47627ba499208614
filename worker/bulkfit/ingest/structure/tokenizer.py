"""Cut lines of text into rows of cells, given the delimiter."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from bulkfit.ingest import limits
from bulkfit.ingest.structure.header import has_names, list_requested_names
from bulkfit.ingest.structure.row_cells import SPACE, most_common
from bulkfit.ingest.structure.text_blocks import count_byte
from bulkfit.ingest.table import Row
from bulkfit.ingest.values.cells import classify_cell
from bulkfit.spec import ReadOptions

_QUOTED_CELL = r'"((?:[^"]++|"")*+)"'
_MAX_QUOTED_LINES = 1000  # how far back the start of a quoted cell is looked for
# What may separate names that have spaces in them: a wide gap, or else any space that is not
# followed by a unit in brackets.
_NAME_SEPARATORS = (r"\s{2,}|\t", r"\s+(?![(\[\s])")
_MEASURED_ROWS = 30  # the width of the data below a row is taken from this many rows of data
_SEARCHED_ROWS = 200  # how far down those are looked for


def parse_rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows of a text that ends with a line feed, numbered from `first_line`.

    A quoted cell may hold delimiters and line ends. A quote that does not enclose a whole cell is
    an ordinary character. Splitting a row stops at twice the most columns that a table may have.
    """
    # The groups are a quoted cell's content, an unquoted cell, and the line end if one follows.
    if delimiter == SPACE:
        cell = re.compile(rf"[ \t]*(?:{_QUOTED_CELL}(?=\s)|([^ \t\n]*))(?:[ \t]*(\n)|[ \t])")
    else:
        escaped = re.escape(delimiter)
        cell = re.compile(rf"(?: *{_QUOTED_CELL} *|([^{escaped}\n]*))(?:(\n)|{escaped})")
    separator = None if delimiter == SPACE else delimiter
    max_cells = 2 * limits.COLUMNS
    start, line = 0, first_line
    while start < len(text):
        end = text.index("\n", start) + 1
        if text.find('"', start, end) < 0:
            cells = text[start : end - 1].split(separator, max_cells)
        else:
            cells = []
            for match in cell.finditer(text, start):
                quoted, unquoted, line_end = match.groups()
                cells.append(unquoted if quoted is None else quoted.replace('""', '"'))
                if line_end or len(cells) > max_cells:
                    end = max(end, match.end())
                    break
        yield Row(line, cells, text[start] == '"')
        line += text.count("\n", start, end)
        start = end


def find_row_start(block: bytes, line_start: int) -> int:
    """Return the last start of a line, up to `line_start`, that is not inside a quoted cell.

    Such a line has an even number of quotes before it. If there is none nearby, the odd quote is
    taken for a stray one, such as an inch mark, and `line_start` is returned.
    """
    if b'"' not in block:
        return line_start
    quotes, offset = count_byte(memoryview(block)[:line_start], b'"'), line_start
    for _ in range(_MAX_QUOTED_LINES):
        if quotes % 2 == 0:
            return offset
        previous = block.rfind(b"\n", 0, offset - 1) + 1
        quotes, offset = quotes - block.count(b'"', previous, offset), previous
    return line_start


def rejoin_words(rows: list[Row], text: str, options: ReadOptions) -> list[Row]:
    """Put names and titles together again, in rows that were cut from `text` at every space.

    This applies to a row of words that has more cells than the data below it::

        Trial of the pump        <- becomes one cell
        Time (s)  Voltage (V)    <- becomes two cells
        1  2.5
        2  4
    """
    lines, names = text.split("\n"), list_requested_names(options)
    rejoined = []
    for index, row in enumerate(rows):
        # "#L" is the keyword of a header in SPEC files, and must stay a cell by itself.
        if len(row.cells) > 2 and not _has_value(row) and row.cells[0] != "#L":
            line = lines[row.line - rows[0].line]
            row = _recut_row(row, line, _measure_data(rows, index), names)
        rejoined.append(row)
    return rejoined


def _recut_row(row: Row, line: str, data_widths: Sequence[int], names: set[str]) -> Row:
    """Cut a line of words into as many cells as the data has, or else make it a single cell.

    The row stays as it is if it is no wider than the data. Where no cut fits, a comment or a
    likely header stays too.
    """
    if not data_widths or len(row.cells) <= (width := most_common(data_widths)):
        return row
    for separator in _NAME_SEPARATORS:
        cells = re.split(separator, line.strip("# \t"))
        if len(cells) == width:
            return Row(row.line, ["#", *cells] if line.startswith("#") else cells)
    is_header = len(row.cells) in data_widths or (names and has_names(row, names))
    return row if is_header or line.lstrip().startswith("#") else Row(row.line, [line])


def _measure_data(rows: Sequence[Row], start: int) -> list[int]:
    """Return the widths of the first rows with values, from index `start` on."""
    nearby = (row for row in islice(rows, start, start + _SEARCHED_ROWS) if row.cells[:1] != ["#"])
    return [len(row.cells) for row in islice(filter(_has_value, nearby), _MEASURED_ROWS)]


def _has_value(row: Row) -> bool:
    """Tell whether any cell is a number or a time. Keys come first, so search from the right."""
    return any(classify_cell(cell).is_value for cell in reversed(row.cells))
