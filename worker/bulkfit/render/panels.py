"""One fit as a picture: points, curve and confidence band, with the residuals below."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from bulkfit.render.safe_text import cell, shortened

_POINTS, _CURVE, _RESISTED, _IGNORED = "#33658a", "#d1495b", "#e08e0b", "#9aa5b1"
_FIRST_DAY, _LAST_DAY = dates.date2num(np.array(["0001-01-02", "9999-12-30"], "M8[D]"))

_FAR = 3  # times the spread of the points that a fit has used


class Part(IntEnum):
    """What a point was to the fit."""

    USED = 0
    DOWNWEIGHTED = 1
    CLIPPED = 2
    PEAK = 3
    OUT_OF_RANGE = 4


_MARKS: dict[Part, dict[str, Any]] = {
    Part.USED: {"label": "points", "color": _POINTS},
    Part.DOWNWEIGHTED: {"label": "downweighted", "color": _RESISTED, "marker": "D"},
    Part.CLIPPED: {"label": "clipped", "color": _RESISTED, "marker": "X"},
    Part.PEAK: {"label": "above the baseline", "color": _RESISTED},
    Part.OUT_OF_RANGE: {"label": "out of range", "color": _IGNORED, "marker": "s"},
}


@dataclass(frozen=True)
class Panel:
    fit: Mapping[str, Any]  # a row of the results
    names: tuple[str, str, str]  # of x, y and the residuals
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    residuals: np.ndarray
    parts: np.ndarray
    grid: np.ndarray
    curve: np.ndarray  # on the grid; NaN without a fit
    band: tuple[np.ndarray, np.ndarray]  # of 95% confidence
    is_outside: np.ndarray  # where the grid leaves the fitted range
    is_log: tuple[bool, bool]  # of the two axes
    zone: str | None  # in which to show dates. Times of day have none

    @property
    def summary(self) -> str:
        if self.fit["degree"] is None:
            return f"{self.fit['status']}, n = {self.fit['n']:,}"
        note = "" if self.fit["status"] == "ok" else f", {self.fit['status']}"
        r2 = "" if self.fit["r2"] is None else f", r² = {cell(self.fit['r2'])}"
        return f"degree {self.fit['degree']}, n = {self.fit['n']:,}{r2}{note}"


def draw(place: Figure | SubFigure, panel: Panel, title: str, is_alone: bool) -> None:
    """Among others, a panel has a legend only if it has points of several kinds."""
    top, bottom = place.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    x, grid = panel.x, panel.grid
    if is_dated := x.dtype.kind == "M":
        x, grid = dates.date2num(x), dates.date2num(grid)
    for axis, scale, is_log in zip(
        (top.xaxis, top.yaxis), (top.set_xscale, top.set_yscale), panel.is_log, strict=True
    ):
        if is_log and not (is_dated and axis is top.xaxis):
            scale("log")
            axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(1.5, 0.4)))
    marks = _draw_points(top, panel, x, panel.y, panel.sigma)
    _draw_points(bottom, panel, x, panel.residuals)
    _draw_curve(top, panel, grid)
    bottom.margins(y=0.12)
    bottom.axhline(0, color=_CURVE, linewidth=0.8)
    x_name, y_name = (shortened([name], 40)[0] for name in panel.names[:2])
    if is_dated and len(x):
        _mark_dates(bottom, panel.zone, x)
    if not len(x):
        for axes in (top, bottom):
            axes.set(xticks=[], yticks=[])
    top.set_title(title, loc="center", fontsize=10)
    top.set_ylabel(y_name)
    bottom.set_ylabel(panel.names[2])
    bottom.set_xlabel(f"{x_name} ({panel.zone})" if panel.zone else x_name)
    place.align_ylabels([top, bottom])
    if len(x) and (is_alone or panel.parts.any()):
        legend = top.legend(
            handles=top.get_legend_handles_labels()[0] if is_alone else marks,
            edgecolor="#d9dee3",
            loc="best" if len(x) < 5000 else "upper left",
        )
        for line in legend.get_lines():
            line.set_markersize(max(4, line.get_markersize()))


class _PlainLogFormatter(ticker.LogFormatter):
    """Labels the ticks that matplotlib would, without the formulas that are switched off."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _draw_points(
    axes: Axes, panel: Panel, x: np.ndarray, y: np.ndarray, sigma: np.ndarray | None = None
) -> list[Line2D]:
    """Return a line for each kind of mark. What is far out is an arrowhead at the edge."""
    size = 4 if len(x) < 200 else 2.5 if len(x) < 5000 else 1.2
    plain = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "rasterized": len(x) > 2000}
    side, lines, label = _sides(axes, y, panel.parts), [], "off the scale"
    for part, marks in _MARKS.items():
        if not (own := panel.parts == part).any():
            continue
        is_rare = part in (Part.DOWNWEIGHTED, Part.CLIPPED) and own.sum() < 200
        style: dict[str, Any] = plain | marks | {"markersize": 6 if is_rare else size}
        near = own & (side == 0)
        lines += axes.plot(x[near], y[near], **style)
        for sign, marker in ((1, "^"), (-1, "v")):
            if len(far := x[own & (side == sign)]):
                edge = {"marker": marker, "label": label, "transform": axes.get_xaxis_transform()}
                heights = np.full(len(far), sign > 0)
                pinned: dict[str, Any] = style | edge | {"clip_on": False}
                drawn = axes.plot(far, heights, scaley=False, **pinned)
                lines, label = lines + drawn * bool(label), ""
        if sigma is not None:
            reach, name = abs(sigma[near]), "±σ" * (not part)
            bars = {"color": marks["color"], "linewidth": 0.7, "alpha": 0.6, "label": name}
            axes.vlines(x[near], y[near] - reach, y[near] + reach, rasterized=len(x) > 2000, **bars)
    return lines


def _sides(axes: Axes, y: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """1 or -1 for the points that the fit has set aside, and that would flatten the others."""
    heights = axes.yaxis.get_transform().transform(y)
    used = heights[np.isin(parts, (Part.USED, Part.PEAK)) & np.isfinite(heights)]
    if not len(used) or not (reach := _FAR * np.ptp(used)):
        return np.zeros(len(y), int)
    sides: np.ndarray = 1 * (heights > used.max() + reach) - (heights < used.min() - reach)
    return sides


def _draw_curve(top: Axes, panel: Panel, grid: np.ndarray) -> None:
    if not np.isfinite(panel.curve).any():
        return
    inside = np.where(panel.is_outside, np.nan, panel.curve)
    top.plot(grid, inside, color=_CURVE, linewidth=1.6, label="fit")
    scale = top.yaxis.get_transform()
    low, high = scale.transform(top.get_ylim())
    if panel.is_outside.any():
        top.plot(grid, panel.curve, color=_CURVE, linewidth=1, linestyle="--")
    if np.isfinite(panel.band).any():
        top.fill_between(
            grid, *panel.band, color=_CURVE, alpha=0.2, linewidth=0, label="95% confidence"
        )
    # A wild band or extrapolation may leave the picture; it must not flatten the points.
    reach = (high - low) / 2
    limits = np.clip(scale.transform(top.get_ylim()), low - reach, high + reach)
    top.set_ylim(*scale.inverted().transform(limits))


class _SpacedDates(dates.AutoDateLocator):
    """Without the tick at the end of a month that would run into the first of the next."""

    def __call__(self) -> Any:
        ticks = np.asarray(super().__call__())  # type: ignore[no-untyped-call]
        gaps = np.diff(ticks, append=np.inf)
        return ticks[gaps > np.median(gaps) * 0.55] if len(ticks) > 2 else ticks


def _mark_dates(axes: Axes, zone: str | None, x: np.ndarray) -> None:
    low, high = axes.get_xlim() if np.ptp(x) else (x[0] - 1, x[0] + 1)
    axes.set_xlim(max(low, _FIRST_DAY), min(high, _LAST_DAY))
    locator = _SpacedDates(zone or "UTC", minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    clock = ["%H:%M"] * 5 + ["%H:%M:%S.%f"]
    only_times = {"formats": clock, "zero_formats": clock, "show_offset": False}
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(locator, zone or "UTC", **({} if zone else only_times))
    )
