"""Which line is the header. The names that the user gave are the best evidence."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice, takewhile

from bulkfit.errors import InputError
from bulkfit.ingest.structure.sample import Sample, is_remark, value_count
from bulkfit.ingest.structure.shape import cell, extent, is_hashed, kind_in
from bulkfit.ingest.table import Row
from bulkfit.ingest.values.cells import Kind, folded, kind_of
from bulkfit.spec import ReadOptions

REMARKS = re.compile(r"notes?|remarks?|comments?|bemerkung(?:en)?", re.IGNORECASE)

_NEARBY = 12  # rows
_UNIT = re.compile(
    r"[(\[].*[)\]]|-*|%|°.?|deg ?[CF]?|units?|min|sec|h|hr|d|days?|yr|pp[mb]|a\.u\.|counts|rpm|dB|K"
    r"|[kMGcmµμunh]?(?:s|m|g|V|A|W|J|N|Pa|Hz|L|l|mol|bar|Ω|[oO]hm)(?:[/^²³-].*)?"
)


def asked_names(read_options: ReadOptions) -> set[str]:
    given = (
        read_options.x,
        *read_options.y,
        *read_options.by,
        read_options.time,
        read_options.weight,
        read_options.sigma,
    )
    names = {
        folded(name) for name in given if name and kind_of(name) is not Kind.NUMBER and name.strip()
    }
    if read_options.layout == "long" and not read_options.x and not read_options.y:
        names |= {"x", "y"}
    return names


def holds(row: Row, names: set[str]) -> bool:
    if len(row.cells) < len(names):
        return False
    return names <= {folded(row.cells[0].lstrip("# ")), *map(folded, row.cells)}


def uncommented(row: Row, sample: Sample) -> list[str]:
    """The cells of a header, which programs such as numpy.savetxt write as a comment.

    A lone # is the name of a column if the rows have a cell for it.
    """
    first, *rest = (text.strip() for text in row.cells)
    bare, count = first.removeprefix(sample.read_options.comment or "#").strip(), extent(rest)
    if bare != first and (bare == "L" or bare.endswith(":")) and count == sample.width:
        return rest  # a keyword, as in "#Fields: t v"
    if bare or not first:
        return [bare, *rest]
    if count - 1 in sample.values and REMARKS.fullmatch(rest[count - 1]):
        count -= 1  # mostly left out, since it cannot be the name of those numbers
    return rest if count >= sample.width else [first, *rest]


def _spans(cells: Sequence[str], sample: Sample) -> bool:
    """Has a commented line as many cells as the rows, so that it is no mere sentence?"""
    most = max(sample.width, len(sample.kinds))
    return sample.extent <= extent(cells) <= most + bool(cells and REMARKS.fullmatch(cells[-1]))


def is_units(cells: Sequence[str]) -> bool:
    filled = [text.strip() for text in cells if text.strip()]
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in filled) >= len(filled)


def named(rows: Sequence[Row], read_options: ReadOptions) -> Row | None:
    """The row that --header-line names, or else the first that heads data with the names given."""
    if read_options.header_line is not None:
        found = next((row for row in rows if row.line == read_options.header_line), None)
        if found is None and read_options.header_line:
            raise InputError(f"line {read_options.header_line} is empty: correct --header-line")
        return found
    if not (names := asked_names(read_options)):
        return None
    loose = None
    for place, row in enumerate(rows):
        if read_options.data_line and row.line >= read_options.data_line:
            break
        if holds(row, names):
            if _heads_data(row, rows[place + 1 :], names, read_options):
                return row
            if not is_hashed(
                row.cells, read_options
            ):  # else a sentence that happens to mention them
                loose = loose if loose and extent(loose.cells) > extent(row.cells) else row
    return loose


def _heads_data(
    header: Row, below: Sequence[Row], names: set[str], read_options: ReadOptions
) -> bool:
    """Do rows of its width follow, before any other line with the names?"""
    data: list[Row] = []
    for row in below:
        if holds(row, names) and not data and not is_hashed(row.cells, read_options):
            return False
        if value_count(row, read_options) and not is_remark(row, read_options):
            data.append(row)
        if len(data) == _NEARBY or (data and data[-1] is not row):
            break
    if not data:
        return False
    sample = Sample(data, read_options)
    cells = uncommented(header, sample)
    if is_hashed(header.cells, read_options):
        return _spans(cells, sample)
    return sample.extent - 1 <= extent(cells) <= max(sample.width, len(sample.kinds)) + 1


def guess(rows: Sequence[Row], sample: Sample) -> Row | None:
    """Without names, the header is the text that stands right above the first full row."""
    read_options = sample.read_options
    if not sample.values:
        return rows[0]
    if all(extent(row.cells) == 1 for row in rows):  # points to ask a fit about
        head = takewhile(lambda row: not sample.has_values(row), rows)
        texts = [it for it in head if sample.is_text(it) and not is_hashed(it.cells, read_options)]
        return next(
            (it for it in reversed(texts) if not is_units(it.cells)), next(iter(texts), None)
        )
    plain = [
        row for row in rows if not is_hashed(row.cells, read_options) and extent(row.cells) > 1
    ]
    if read_options.layout == "rows":
        return _of_points([row for row in rows if extent(row.cells) > 1], sample)
    first = read_options.data_line or next(filter(sample.is_full, plain), sample.rows[0]).line
    above = [row for row in plain if row.line < first]
    texts = [
        row for row in above if sample.is_text(row) and not _heads_settings(row, above, sample)
    ]
    commented = _commented([row for row in rows if row.line < first], sample)
    if commented:
        rivals = [row for row in above if row.line < commented.line or not is_units(row.cells)]
        is_last = all(row.line < commented.line for row in rivals)
        if is_last and not any(
            it in texts and extent(it.cells) > sample.values[-1] for it in rivals
        ):
            return commented
    if read_options.layout == "columns" and 0 in sample.values:
        # Series may be named by numbers, such as wavelengths, beside a word or an empty corner.
        top = above[-1] if above else next(iter(plain), None)
        is_named = any(extent(row.cells) > sample.values[-1] for row in texts)
        if top and not is_named and not kind_in(top.cells[0], read_options).is_value:
            return top
    if texts:
        # Of the rows that stand together, the names are in the lowest full one that is not units.
        block = [row for row in texts if texts[-1].line - row.line <= 2]
        names = [row for row in block if not is_units(row.cells)] or block[:1]
        best = max(reversed(names), key=_filled)
        return best if 2 * _filled(best) > _filled(block[-1]) else block[-1]
    if above and read_options.layout == "columns":
        return above[-1]
    # Among words, a name may be a number, such as 2024 or 5%.
    is_mixed = above and _is_mostly_words(above[-1], sample) and len(sample.rows) > 1
    return above[-1] if is_mixed else commented


def _heads_settings(row: Row, above: Sequence[Row], sample: Sample) -> bool:
    """Do lines such as ``Gain 2`` stand between it and a table whose rows start with a number?"""
    between = (it for it in above if it.line > row.line and sample.has_values(it))
    return 0 in sample.values and len(list(islice(between, 3))) == 3


def _filled(row: Row) -> int:
    return sum(bool(text.strip()) for text in row.cells)


def _is_mostly_words(row: Row, sample: Sample) -> bool:
    found = sample.found(row)
    return extent(row.cells) >= len(sample.kinds) and 2 * found.count(Kind.TEXT) > len(found)


def _commented(above: Sequence[Row], sample: Sample) -> Row | None:
    """A header written as a comment, or whose first name is #."""
    comments = [row for row in above if is_hashed(row.cells, sample.read_options)]
    fitting = []
    for row in reversed(comments[-3:]):
        cells = uncommented(row, sample)
        if not cells or not _spans(cells, sample) or cells[0].endswith(":"):
            continue
        bare = Row(row.line, cells)
        if not (sample.is_full if sample.read_options.layout == "columns" else sample.has_values)(
            bare
        ):
            fitting.append((row, is_units(cells)))
    return next((row for row, only_units in fitting if not only_units), None)


def _of_points(rows: Sequence[Row], sample: Sample) -> Row | None:
    """In the rows layout: the first row with most of its cells, whether they are x or words."""
    words = None
    for row in rows:
        if is_remark(row, sample.read_options) and row.cells[0].strip() != "#":
            continue
        found = sample.found(row)
        if 2 * sum(kind.is_value for kind in found) >= len(found) > 2 * found.count(Kind.EMPTY):
            return words if words and row.line - words.line <= 2 else row
        names = {cell(row.cells, index) for index in sample.values} - {""}
        if len(names) == len(found) and not is_hashed(row.cells, sample.read_options):
            words = words if words and is_units(row.cells) else row
        elif not sample.is_text(row):
            words = None
    return words
