"""The panels of some fits as one figure, and that as a file."""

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
from bulkfit.render import files
from bulkfit.render.panels import Panel, draw
from bulkfit.render.safe_text import shortened

_WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Hiragino Sans", "Arial Unicode MS")
_STYLE = {
    "text.parse_math": False,  # a key such as $x$ is not a formula
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.offset_threshold": 6,  # 101325 is not shown as 25 + 1.013e5
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.fonttype": "none",
    "font.size": 9,
}


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        with _style():
            self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"cannot tell the format of {path}: end its name in .png, .svg or .pdf")
    files.check_target(path)


def figure(panels: Sequence[Panel], heading: str | None) -> Picture:
    columns = min(len(panels), 2 if len(panels) == 4 else 3 if len(panels) <= 12 else 4)
    rows = math.ceil(len(panels) / columns)
    alone = len(panels) == 1
    series, sources = ([it.fit[name] for it in panels] for name in ("series", "source"))
    titles = shortened(series, 80 if alone else 45)
    if len(set(sources)) > 1:
        titles = [f"{a}\n({b})" for a, b in zip(titles, shortened(sources, 45), strict=True)]
    with _style():
        size = (8, 5.5) if alone else (4.6 * columns, 3.5 * rows)
        picture = Picture(size, 130 if alone else 100, layout="constrained")
        places = picture.subfigures(rows, columns, squeeze=False).ravel()
        for place, panel, title in zip(places, panels, titles, strict=False):
            draw(place, panel, f"{title}\n{panel.summary}", alone)
        if heading and not alone:
            picture.suptitle(heading, fontsize=12)
    return picture


def save(picture: Picture, path: Path) -> None:
    with _style(), files.writing(path) as stream:
        picture.savefig(stream, format=path.suffix.lower()[1:], dpi="figure")


def thumbnail(panel: Panel) -> bytes:
    """A PNG without a title: a page shows that as text, in the reader's own fonts."""
    with _style():
        picture = Picture((4.4, 3.1), 110, layout="constrained")
        draw(picture, panel, "", is_alone=False)
    return picture._repr_png_()


@contextmanager
def _style() -> Iterator[None]:
    fonts = ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in get_font_names())]
    style: Any = _STYLE | {"font.family": fonts}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
