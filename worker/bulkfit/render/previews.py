"""The first rows of a result that is held in memory, for a prompt and for a notebook."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

from bulkfit.render.safe_text import aligned, cell, visible

if TYPE_CHECKING:
    import polars as pl

ROWS = 10
UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "y": "years"}


def _cells(rows: pl.DataFrame) -> list[list[str]]:
    """Coefficients keep all their digits: far from zero, rounded ones describe another curve."""
    body = [[cell(v, name == "coefficients") for name, v in row.items()] for row in rows.to_dicts()]
    return [list(map(visible, rows.columns)), *body]


def _rest(rows: pl.DataFrame, total: int) -> list[str]:
    return [f"and {total - len(rows):,} more"] * (total > len(rows))


def text(title: str, rows: pl.DataFrame, total: int) -> str:
    numeric = [index for index, kind in enumerate(rows.dtypes) if kind.is_numeric()]
    return "\n".join([visible(title), aligned(_cells(rows), numeric), *_rest(rows, total)])


def html(title: str, rows: pl.DataFrame, total: int) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(it)}</{tag}>" for it in cells) + "</tr>"

    header, *body = _cells(rows)
    return (
        f"<p>{escape(visible(title))}</p><table><thead>{line('th', header)}</thead>"
        f"<tbody>{''.join(line('td', cells) for cells in body)}</tbody></table>"
        + "".join(f"<p>{it}</p>" for it in _rest(rows, total))
    )
