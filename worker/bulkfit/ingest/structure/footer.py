"""Find the totals and notes below a table."""

from __future__ import annotations

import re
from collections.abc import Sequence

from bulkfit.ingest.structure.shape import Shape, extent
from bulkfit.ingest.table import Guesses, Row
from bulkfit.ingest.values.cells import Kind

TAIL_ROWS = 120

_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totale?|totaal|sum|summe|summa|suma|somme|soma|gesamt\w*|average"
    r"|avg|mean|median|mittelwert|moyenne|min|max|count|std ?dev"
    r"|итого|всего|合計|合计|总计|總計|합계)(?::|(?P<more>[ :(].*))?",
    re.IGNORECASE,
)


def first_line(tail: Sequence[Row], shape: Shape, guesses: Guesses) -> int | None:
    """The line, among a file's last rows, at which its footer starts."""
    rows = [row for row in tail if extent(row.cells)]
    if shape.reading.footer_lines is not None:
        count = min(shape.reading.footer_lines, len(rows))
        return rows[-count].line if count else None
    start = len(rows)
    while start > 1 and _is_footer(rows[start - 1], rows[: start - 1], shape):
        start -= 1
    if all(shape.is_comment(row.cells) for row in rows[start:]):
        return None
    guesses["footer-lines"] = str(len(rows) - start)
    return rows[start].line


def _is_footer(row: Row, above: Sequence[Row], shape: Shape) -> bool:
    if shape.is_comment(row.cells):
        return True
    index, label = next((i, cell.strip()) for i, cell in enumerate(row.cells) if cell.strip())
    if index >= len(shape.columns) or shape.kind(label) is not Kind.TEXT:
        return False
    if shape.columns[index].kind is Kind.TEXT and any(
        other.cells[index : index + 1] == [row.cells[index]] for other in above
    ):
        return False  # a key like any other
    cells = [*row.cells, *[""] * len(shape.columns)]
    pairs = zip(shape.columns, cells, strict=False)
    values = [shape.kind(cell) for column, cell in pairs if column.kind.is_value]
    if total := _TOTAL.fullmatch(label):
        has_gap = Kind.EMPTY in values or Kind.TEXT in values or "-" in row.cells
        # A full row with this key may be a series. At worst it is one more, and spoils no other.
        is_label = not total["more"] and not shape.is_key(index)
        return has_gap or is_label or shape.reading.layout == "rows"
    # A note has no value in it, and is set apart or stands alone.
    if any(kind not in (Kind.TEXT, Kind.EMPTY) for kind in values):
        return False
    set_apart = row.line > above[-1].line + 1 or not any(map(str.strip, above[-1].cells[1:]))
    return set_apart or extent(row.cells) == 1
