"""Fits as pictures: points, curve and confidence band, with the residuals below."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import get_font_names

from bulkfit.errors import UsageError
from bulkfit.render import files
from bulkfit.render.text import cell, visible

MOST_PANELS = 12

_POINTS, _CURVE = "#33658a", "#d1495b"
_WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Hiragino Sans", "Arial Unicode MS")
_STYLE = {
    "text.parse_math": False,  # a key such as $x$ is not a formula
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "date.converter": "concise",
    "svg.fonttype": "none",
    "font.size": 9,
}


@dataclass(frozen=True)
class Panel:
    fit: Mapping[str, Any]  # a row of the results
    x_name: str
    y_name: str
    x: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    grid: np.ndarray
    curve: np.ndarray  # on the grid; NaN without a fit
    margin: np.ndarray  # half the width of the 95% confidence band

    @property
    def summary(self) -> str:
        if self.fit["degree"] is None:
            return f"{self.fit['status']}, n = {self.fit['n']:,}"
        note = "" if self.fit["status"] == "ok" else f", {self.fit['status']}"
        return (
            f"degree {self.fit['degree']}, n = {self.fit['n']:,}, r² = {cell(self.fit['r2'])}{note}"
        )


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"cannot tell the format of {path}: end its name in .png, .svg or .pdf")
    files.check_target(path)


def save(panels: Sequence[Panel], heading: str | None, path: Path) -> None:
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    alone = len(panels) == 1
    several_files = len({panel.fit["source"] for panel in panels}) > 1
    with _style():
        figure = Figure((8, 5.5) if alone else (4.6 * columns, 3.5 * rows), layout="constrained")
        places = figure.subfigures(rows, columns, squeeze=False).ravel()
        for place, panel in zip(places, panels, strict=False):
            source = f" ({_short(panel.fit['source'])})" if several_files else ""
            _draw(place, panel, f"{_short(panel.fit['series'])}{source}\n{panel.summary}", alone)
        if heading and not alone:
            figure.suptitle(heading, fontsize=12)
        with files.writing(path) as stream:
            figure.savefig(stream, format=path.suffix.lower()[1:], dpi=130 if alone else 100)


def thumbnail(panel: Panel) -> bytes:
    """A PNG without a title: a page shows that as text, in the reader's own fonts."""
    with _style():
        figure = Figure((4.4, 3.1), layout="constrained")
        _draw(figure, panel, "", legend=False)
        figure.savefig(image := io.BytesIO(), format="png", dpi=110)
    return image.getvalue()


@contextmanager
def _style() -> Iterator[None]:
    fonts = ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in get_font_names())]
    style: Any = _STYLE | {"font.family": fonts}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _short(text: str) -> str:
    return cell(text if len(text) <= 40 else text[:39] + "…")


def _draw(place: Figure | SubFigure, panel: Panel, title: str, legend: bool) -> None:
    top, bottom = place.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    count = len(panel.x)
    dots: dict[str, Any] = {"color": _POINTS, "linestyle": "", "marker": "o", "markeredgewidth": 0}
    dots |= {
        "markersize": 4 if count < 200 else 2.5 if count < 5000 else 1.2,
        "rasterized": count > 2000,
    }
    top.plot(panel.x, panel.y, label="points", **dots)
    if np.isfinite(panel.curve).any():
        top.plot(panel.grid, panel.curve, color=_CURVE, linewidth=1.6, label="fit")
    if np.isfinite(panel.margin).any():
        low, high = panel.curve - panel.margin, panel.curve + panel.margin
        bottom_edge, top_edge = top.get_ylim()
        reach = top_edge - bottom_edge
        top.fill_between(
            panel.grid, low, high, color=_CURVE, alpha=0.2, linewidth=0, label="95% confidence"
        )
        # A wild band may leave the picture; it must not flatten the points.
        top.set_ylim(
            max(top.get_ylim()[0], bottom_edge - reach), min(top.get_ylim()[1], top_edge + reach)
        )
    bottom.margins(y=0.12)
    bottom.axhline(0, color=_CURVE, linewidth=0.8)
    bottom.plot(panel.x, panel.residuals, **dots)
    top.set_title(title, loc="center", fontsize=10)
    top.set_ylabel(_short(visible(panel.y_name)))
    bottom.set_ylabel("residual")
    bottom.set_xlabel(_short(visible(panel.x_name)))
    place.align_ylabels([top, bottom])
    if legend:
        top.legend(frameon=False, loc="best" if count < 5000 else "upper left")
