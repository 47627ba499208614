"""Arrange the panels of some fits in one figure, and save it as PNG, SVG or PDF."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names

from bulkfit.errors import UsageError
from bulkfit.render import output_files
from bulkfit.render.panels import Panel, draw_panel
from bulkfit.render.safe_text import shorten_labels

# Fallbacks for Chinese, Japanese and Korean text, used if they are installed.
_CJK_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Hiragino Sans", "Arial Unicode MS")

_SINGLE_TITLE_WIDTH = 80  # characters
_GRID_TITLE_WIDTH = 45

_STYLE = {
    "text.parse_math": False,  # a key such as $x$ is not a formula
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.offset_threshold": 6,  # 101325 is not shown as 25 + 1.013e5
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.fonttype": "none",  # text stays text, and is not drawn as outlines
    "font.size": 9,
}


class NotebookFigure(Figure):
    """A matplotlib figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        """Render the figure as PNG. Notebooks call this."""
        image = io.BytesIO()
        with _apply_style():
            self.savefig(image, format="png")
        return image.getvalue()


def check_plot_path(path: Path) -> None:
    """Raise UsageError unless a plot can be saved under this name."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"cannot tell the format of {path}: end its name in .png, .svg or .pdf")
    output_files.check_output_path(path)


def build_figure(panels: Sequence[Panel], heading: str | None) -> NotebookFigure:
    """Draw one panel large, or several in a grid under the heading."""
    columns = _count_columns(len(panels))
    rows = math.ceil(len(panels) / columns)
    is_alone = len(panels) == 1
    size_inches, dpi = ((8, 5.5), 130) if is_alone else ((4.6 * columns, 3.5 * rows), 100)
    with _apply_style():
        drawing = NotebookFigure(size_inches, dpi, layout="constrained")
        subfigures = drawing.subfigures(rows, columns, squeeze=False).ravel()
        for subfigure, panel, title in zip(subfigures, panels, _build_titles(panels), strict=False):
            draw_panel(subfigure, panel, f"{title}\n{panel.summary}", is_alone)
        if heading and not is_alone:
            drawing.suptitle(heading, fontsize=12)
    return drawing


def save_figure(drawing: NotebookFigure, path: Path) -> None:
    """Save a figure in the format that the path's extension names."""
    with _apply_style(), output_files.write_atomically(path) as stream:
        drawing.savefig(stream, format=path.suffix.lower()[1:], dpi="figure")


def render_thumbnail(panel: Panel) -> bytes:
    """Render a panel as a small PNG. It has no title, because the report shows that as text."""
    with _apply_style():
        drawing = NotebookFigure((4.4, 3.1), dpi=110, layout="constrained")
        draw_panel(drawing, panel, "", is_alone=False)
    return drawing._repr_png_()


def _count_columns(panel_count: int) -> int:
    """Return the number of columns in a grid of this many panels."""
    if panel_count == 4:
        return 2
    return min(panel_count, 3) if panel_count <= 12 else 4


def _build_titles(panels: Sequence[Panel]) -> list[str]:
    """Return each panel's title: its series, and its source if the sources differ."""
    width = _SINGLE_TITLE_WIDTH if len(panels) == 1 else _GRID_TITLE_WIDTH
    titles = shorten_labels([panel.fit["series"] for panel in panels], width)
    sources = [panel.fit["source"] for panel in panels]
    if len(set(sources)) == 1:
        return titles
    sources = shorten_labels(sources, width)
    return [f"{title}\n({source})" for title, source in zip(titles, sources, strict=True)]


@contextmanager
def _apply_style() -> Iterator[None]:
    """Use bulkfit's matplotlib settings within a block, and silence warnings of missing glyphs."""
    fonts = ["DejaVu Sans", *(name for name in _CJK_FONTS if name in get_font_names())]
    style: Any = _STYLE | {"font.family": fonts}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
