"""Format the first rows of a result for `repr` and for a notebook."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

from bulkfit.render.safe_text import align_columns, escape_controls, format_cell

if TYPE_CHECKING:
    import polars as pl

MAX_ROWS = 10
TIME_UNIT_NAMES = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "y": "years"}


def format_text(title: str, rows: pl.DataFrame, total: int) -> str:
    """Format a title and the first rows of `total` as plain text."""
    numeric_columns = [index for index, dtype in enumerate(rows.dtypes) if dtype.is_numeric()]
    lines = [escape_controls(title), align_columns(_format_cells(rows), numeric_columns)]
    if total > len(rows):
        lines.append(f"and {total - len(rows):,} more")
    return "\n".join(lines)


def format_html(title: str, rows: pl.DataFrame, total: int) -> str:
    """Format a title and the first rows of `total` as HTML."""

    def format_row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    header, *body = _format_cells(rows)
    footer = f"<p>and {total - len(rows):,} more</p>" if total > len(rows) else ""
    return (
        f"<p>{escape(escape_controls(title))}</p><table><thead>{format_row('th', header)}</thead>"
        f"<tbody>{''.join(format_row('td', cells) for cells in body)}</tbody></table>{footer}"
    )


def _format_cells(rows: pl.DataFrame) -> list[list[str]]:
    """Return the header and the rows as text.

    Coefficients keep all their digits: far from x = 0, rounded ones describe another curve.
    """
    body = [
        [format_cell(value, exact=name == "coefficients") for name, value in row.items()]
        for row in rows.to_dicts()
    ]
    return [list(map(escape_controls, rows.columns)), *body]
