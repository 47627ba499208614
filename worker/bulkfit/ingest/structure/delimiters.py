"""Guess the delimiter of a text file from its head, the first lines that have been read."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise

from bulkfit.ingest.structure.header import has_names, list_requested_names
from bulkfit.ingest.structure.row_cells import SPACE
from bulkfit.ingest.structure.tokenizer import parse_rows
from bulkfit.ingest.table import Row, check_width
from bulkfit.ingest.values import strptime
from bulkfit.ingest.values.cells import CellKind, classify_cell, normalize_name
from bulkfit.spec import ReadOptions

_CANDIDATES = ("\t", ";", "|", ",", SPACE)  # on a tie, the earlier one wins
_COMMA_OUTSIDE_DATE = re.compile(r",(?! [0-9]{4}| [0-9]+:)")  # skips those in May 5, 2024, 12:00
_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_COMMENT_OR_SETTING = re.compile(r"\s*[#%!;]\D|[^,;|\t0-9]+[0-9]* ?(?:=|: )")
_HEADER_BONUS = 1.5  # multiplies the score of a delimiter that also gives a header

# Limits on how much text is looked at, which keep the guess quick.
_END_CHARACTERS = 100_000  # only this much of the head's end is searched for its last lines
_END_LINES = 200  # the last lines, in which candidates are looked for
_START_CHARACTERS = 5000  # a table that starts later than this has a long preamble
_PARSED_ROWS = 400  # the rows that are parsed with each candidate
_SCORED_ROWS = 30  # the last parsed rows, which give a candidate its score
_SMALL_TABLE_ROWS = 40  # the last parsed rows, in which a small table's header is looked for
_HEADER_ROWS = 100  # the first parsed rows, in which any header is looked for
_CHECKED_CELLS = 200  # the first cells of each row, which are classified
_CHECKED_MENTIONS = 20  # the most lines with a requested name that are tried as the header


def reaches_table(head: str, options: ReadOptions) -> bool:
    """Tell whether the head goes past any preamble, so that no more lines need to be read.

    It must end in rows of numbers, and mention a requested column if --x or --y names one.
    """
    names = list_requested_names(options) if options.x or options.y else set()
    needs_mention = names and not options.header_line
    if needs_mention and not any(_compile_mention(name).search(head) for name in names):
        return False
    return _ends_in_numbers(head)


def guess_delimiter(head: str, options: ReadOptions) -> str:
    """Return the likely delimiter.

    A ``sep=`` line decides. Next comes a delimiter that separates the requested column names.
    Last comes the delimiter that turns most of the text into values, in rows of one width.
    """
    if declaration := re.match(r'"?sep=(.)', head, re.IGNORECASE):
        return declaration[1]
    last_lines = _take_last_lines(head, _END_LINES)
    candidates = _list_candidates(head, last_lines, options)
    if _is_single_column_of_dates(last_lines):
        return "\t"  # any delimiter that dates do not hold would do
    if len(candidates) == 1:
        return candidates[0]
    rows_by_delimiter = _parse_from_names(head, candidates, options)
    if not rows_by_delimiter:
        rows_by_delimiter = _parse_table(head, last_lines, candidates)
    if any(
        _separates_all_values(rows, delimiter)
        for delimiter, rows in rows_by_delimiter.items()
        if delimiter != SPACE
    ):
        rows_by_delimiter.pop(SPACE, None)

    def rank(delimiter: str) -> tuple[bool, tuple[float, bool]]:
        rows = rows_by_delimiter[delimiter]
        return _ends_in_small_table(rows), _score(rows, delimiter)

    return max(rows_by_delimiter, key=rank)


def _list_candidates(head: str, last_lines: Sequence[str], options: ReadOptions) -> list[str]:
    """Return the delimiters that are worth trying: those in the last lines, or else a comma."""
    # The first of the lines may be a title, or cut off.
    end = "\n".join(last_lines[1:] or last_lines)
    candidates = [delimiter for delimiter in _CANDIDATES if delimiter in end]
    if not _ends_in_numbers(head):  # then it may end in a footer that lacks the table's delimiter
        candidates = list(_parse_from_names(head, _CANDIDATES, options)) or candidates
    if options.date_format and strptime.has_space(options.date_format) and len(candidates) > 1:
        candidates = [delimiter for delimiter in candidates if delimiter != SPACE]
    return candidates or [","]


def _is_single_column_of_dates(last_lines: Sequence[str]) -> bool:
    """Tell whether each line is one date, whose spaces and commas are then no delimiters.

    For example::

        when
        May 5, 2024, 12:00
        May 6, 2024, 12:00
    """
    return all(
        classify_cell(line) is CellKind.DATE and not _COMMA_OUTSIDE_DATE.search(line)
        for line in last_lines[-2:]
    )


def _parse_from_names(
    head: str, candidates: Sequence[str], options: ReadOptions
) -> dict[str, list[Row]]:
    """Return the rows from the header on, for each candidate that finds the requested names.

    The names must be cells of one row, with values below. With ``--x t --y v``, only the semicolon
    qualifies here::

        Setting,1.25,7
        t;v
        1;2,5
        2;4
    """
    names = list_requested_names(options)
    if not names:
        return {}
    lines, mention = head.split("\n"), _compile_mention(max(sorted(names), key=len))
    indices = (
        index
        for index, line in enumerate(lines)
        if mention.search(normalize_name(line)) and not line.lstrip().startswith("#")
    )
    parsed: dict[str, list[Row]] = {}
    for index in islice(indices, _CHECKED_MENTIONS):
        for delimiter in candidates:
            if delimiter not in parsed and (rows := _parse_below(lines, index, delimiter, names)):
                parsed[delimiter] = rows
        if parsed.keys() - {SPACE}:  # spaces also set the names apart in a sentence, so go on
            break
    return {delimiter: parsed[delimiter] for delimiter in candidates if delimiter in parsed}


def _parse_below(lines: Sequence[str], index: int, delimiter: str, names: set[str]) -> list[Row]:
    """Return the rows from a line on, if it has the names and values follow soon. Else none."""
    if not has_names(next(parse_rows(lines[index] + "\n", delimiter)), names):
        return []
    rows = list(parse_rows("\n".join(lines[index : index + _PARSED_ROWS]) + "\n", delimiter))
    min_width = max(2, len(rows[0].cells) // 2 + 1)
    for row in rows[1:10]:
        cells = row.cells[:_CHECKED_CELLS]
        if len(row.cells) >= min_width and any(_is_value(cell, delimiter) for cell in cells):
            return rows
    return []


def _parse_table(
    head: str, last_lines: Sequence[str], candidates: Sequence[str]
) -> dict[str, list[Row]]:
    """Parse the head's first rows with each candidate, or its last rows after a long preamble."""
    is_long = head.count("\n") > _PARSED_ROWS
    has_long_preamble = is_long and not _ends_in_numbers(head[:_START_CHARACTERS])
    text = "\n".join(last_lines) + "\n" if has_long_preamble else head
    return {
        delimiter: list(islice(parse_rows(text, delimiter), _PARSED_ROWS))
        for delimiter in candidates
    }


def _separates_all_values(rows: Sequence[Row], delimiter: str) -> bool:
    """Tell whether a delimiter gives most rows several values, and leaves no two in one cell.

    Spaces are then ruled out, since they would only cut the number off a key::

        id,t,v
        probe 7,1,2
        probe 7,3,5
    """

    def has_adjacent_values(cell: str) -> bool:
        # The first and the last word count as adjacent too.
        is_value = [classify_cell(word).is_value for word in cell.split()]
        return len(is_value) > 1 and any(map(all, pairwise([*is_value, is_value[0]])))

    def is_separated(cells: list[str]) -> bool:
        others = [cell for cell in cells if not _is_value(cell, delimiter)]
        return len(cells) - len(others) > 1 and not any(map(has_adjacent_values, others))

    last_rows = [row.cells[:_CHECKED_CELLS] for row in rows if any(row.cells)][-_SCORED_ROWS:]
    return 2 * sum(map(is_separated, last_rows)) >= len(last_rows)


def _ends_in_small_table(rows: Sequence[Row]) -> bool:
    """Tell whether the last rows hold only values, below a row of words of their width.

    That outweighs a preamble with more digits in it than the table has::

        Setting,1.2345678,7.654321
        Setting,2.3456789,8.765432
        t;v
        1;2
        2;4
    """
    width = len(rows[-1].cells)
    for data_count, row in enumerate(reversed(rows[-_SMALL_TABLE_ROWS:])):
        kinds = [classify_cell(cell) for cell in row.cells[:_CHECKED_CELLS]]
        value_count = sum(kind.is_value for kind in kinds)
        if value_count < 2 or CellKind.TEXT in kinds or len(row.cells) != width:
            return data_count > 1 and not value_count and 0 <= len(row.cells) - width <= 1
    return False


def _score(rows: Sequence[Row], delimiter: str) -> tuple[float, bool]:
    """Return a sort key: how many digits become values in rows of one width.

    A header of that width raises the score, and breaks a tie. Too many columns refuse the file.
    """
    cell_lists = [
        row.cells for row in rows if len(row.cells) > 1 and not row.cells[0].startswith("#")
    ]
    digits_by_width: Counter[int] = Counter()
    for cells in cell_lists[-_SCORED_ROWS:]:
        values = (cell for cell in cells[:_CHECKED_CELLS] if _is_value(cell, delimiter))
        digits_by_width[len(cells)] += sum(map(str.isdigit, "".join(values)))
    if not digits_by_width:
        return -1, False
    width, digit_count = digits_by_width.most_common(1)[0]
    check_width(width)
    has_header = any(
        abs(len(cells) - width) <= 1
        and not any(classify_cell(cell).is_value for cell in cells[:_CHECKED_CELLS])
        for cells in cell_lists[:_HEADER_ROWS]
    )
    return digit_count * (_HEADER_BONUS if has_header else 1), has_header


def _is_value(cell: str, delimiter: str) -> bool:
    """Tell whether a cell is a value. Between commas, a number with a space in it is not.

    Cut at its commas, ``1,5 200,5`` would otherwise seem to hold the number 5 200.
    """
    kind = classify_cell(cell)
    return kind.is_value and not (
        delimiter == "," and kind is CellKind.NUMBER and " " in cell.strip()
    )


def _ends_in_numbers(text: str) -> bool:
    """Tell whether a text ends in rows of numbers, and not amid comments or ``name: value``."""
    return any(
        not _COMMENT_OR_SETTING.match(line) and len(_NUMBER.findall(line)) > 1
        for line in _take_last_lines(text, 3)
    )


def _take_last_lines(text: str, count: int) -> list[str]:
    """Return up to `count` lines from the end of a text, after dropping the empty ones there."""
    return text[-_END_CHARACTERS:].strip().split("\n")[-count:]


def _compile_mention(name: str) -> re.Pattern[str]:
    """Return a pattern that finds the longest word of a column name, as a whole word."""
    word = max(name.split() or [""], key=len)
    return re.compile(rf"(?<!\w){re.escape(word)}(?!\w)", re.IGNORECASE)
