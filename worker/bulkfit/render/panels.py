"""Draw one fit as a panel: its points, curve and confidence band, with the residuals below."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from bulkfit.render.safe_text import format_cell, shorten_labels

_POINT_COLOR = "#33658a"
_CURVE_COLOR = "#d1495b"
_OUTLIER_COLOR = "#e08e0b"
_IGNORED_COLOR = "#9aa5b1"

# The dates that matplotlib can show.
_FIRST_DAY, _LAST_DAY = dates.date2num(np.array(["0001-01-02", "9999-12-30"], "M8[D]"))

_OFF_SCALE_RANGES = 3  # a point is off the scale this many ranges of the used points beyond them
_FEW_POINTS = 200  # fewer get large markers
_MANY_POINTS = 5000  # this many get tiny markers, and no search for the legend's best place
_MAX_VECTOR_POINTS = 2000  # more are drawn as a bitmap, which keeps SVG and PDF files small
_AXIS_LABEL_WIDTH = 40  # characters


class PointRole(IntEnum):
    """How the fit treated a point."""

    USED = 0
    DOWNWEIGHTED = 1  # by a robust fit
    CLIPPED = 2  # dropped as an outlier
    PEAK = 3  # above a fitted baseline
    OUT_OF_RANGE = 4


_MARKER_STYLES: dict[PointRole, dict[str, Any]] = {
    PointRole.USED: {"label": "points", "color": _POINT_COLOR},
    PointRole.DOWNWEIGHTED: {"label": "downweighted", "color": _OUTLIER_COLOR, "marker": "D"},
    PointRole.CLIPPED: {"label": "clipped", "color": _OUTLIER_COLOR, "marker": "X"},
    PointRole.PEAK: {"label": "above the baseline", "color": _OUTLIER_COLOR},
    PointRole.OUT_OF_RANGE: {"label": "out of range", "color": _IGNORED_COLOR, "marker": "s"},
}


@dataclass(frozen=True)
class Panel:
    """Everything that is needed to draw one fit."""

    fit: Mapping[str, Any]  # its result fields, by name
    axis_names: tuple[str, str, str]  # of the axes: x, y and the residuals
    x: np.ndarray  # numbers or datetimes
    y: np.ndarray
    sigma: np.ndarray | None  # the uncertainty of each y, if the job has one
    residuals: np.ndarray
    roles: np.ndarray  # the PointRole of each point
    grid: np.ndarray  # the x at which the curve is evaluated
    curve: np.ndarray  # y on the grid, or NaN if the series has no fit
    band: tuple[np.ndarray, np.ndarray]  # the lower and upper 95% confidence limits on the grid
    is_extrapolated: np.ndarray  # where the grid lies outside the fitted range
    is_log: tuple[bool, bool]  # whether the x axis and the y axis are logarithmic
    zone: str | None  # the time zone in which to show dates; None for numbers and times of day

    @property
    def summary(self) -> str:
        """A caption with the fit's degree, size and r², and its status unless that is ok."""
        if self.fit["degree"] is None:
            return f"{self.fit['status']}, n = {self.fit['n']:,}"
        status = "" if self.fit["status"] == "ok" else f", {self.fit['status']}"
        r2 = "" if self.fit["r2"] is None else f", r² = {format_cell(self.fit['r2'])}"
        return f"degree {self.fit['degree']}, n = {self.fit['n']:,}{r2}{status}"


def draw_panel(figure: Figure | SubFigure, panel: Panel, title: str, is_alone: bool) -> None:
    """Draw a panel so that it fills a figure or subfigure.

    A panel that is alone gets a full legend. One among others gets a legend of its markers, and
    only if the fit treated some points specially.
    """
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    x, grid = panel.x, panel.grid
    has_dates = x.dtype.kind == "M"
    if has_dates:
        x, grid = dates.date2num(x), dates.date2num(grid)
    is_log_x, is_log_y = panel.is_log
    if is_log_x and not has_dates:
        top.set_xscale("log")
        _format_log_ticks(top.xaxis)
    if is_log_y:
        top.set_yscale("log")
        _format_log_ticks(top.yaxis)

    markers = _draw_points(top, panel, x, panel.y, panel.sigma)
    _draw_points(bottom, panel, x, panel.residuals)
    _draw_curve(top, panel, grid)
    bottom.margins(y=0.12)
    bottom.axhline(0, color=_CURVE_COLOR, linewidth=0.8)

    if not len(x):
        for axes in (top, bottom):
            axes.set(xticks=[], yticks=[])
    elif has_dates:
        _format_date_ticks(bottom, panel.zone, x)
    top.set_title(title, loc="center", fontsize=10)
    _label_axes(top, bottom, panel)
    figure.align_ylabels([top, bottom])
    if len(x) and (is_alone or (panel.roles != PointRole.USED).any()):
        _draw_legend(top, top.get_legend_handles_labels()[0] if is_alone else markers, len(x))


def _label_axes(top: Axes, bottom: Axes, panel: Panel) -> None:
    """Label the axes of the fit and of its residuals."""
    x_name, y_name, residual_name = panel.axis_names
    x_name, y_name = (shorten_labels([name], _AXIS_LABEL_WIDTH)[0] for name in (x_name, y_name))
    top.set_ylabel(y_name)
    bottom.set_ylabel(residual_name)
    bottom.set_xlabel(f"{x_name} ({panel.zone})" if panel.zone else x_name)


def _draw_legend(axes: Axes, handles: Sequence[Artist], point_count: int) -> None:
    """Draw a legend whose markers are legible even if those of the points are tiny."""
    location: Any = "best" if point_count < _MANY_POINTS else "upper left"
    legend = axes.legend(handles=handles, edgecolor="#d9dee3", loc=location)
    for line in legend.get_lines():
        line.set_markersize(max(4, line.get_markersize()))


def _draw_points(
    axes: Axes, panel: Panel, x: np.ndarray, y: np.ndarray, sigma: np.ndarray | None = None
) -> list[Line2D]:
    """Draw points with a marker for each role, and return the lines that a legend should list.

    A point that is off the scale is drawn as an arrowhead on the top or bottom edge.
    """
    sides = _find_off_scale(axes, y, panel.roles)
    legend_lines = []
    arrow_label = "off the scale"  # only the first arrowheads get an entry in the legend
    for role in PointRole:
        has_role = panel.roles == role
        if not has_role.any():
            continue
        style = _choose_marker_style(role, int(has_role.sum()), len(x))
        is_on_scale = has_role & (sides == 0)
        legend_lines += axes.plot(x[is_on_scale], y[is_on_scale], **style)
        for side in (1, -1):
            off_scale_x = x[has_role & (sides == side)]
            if not len(off_scale_x):
                continue
            arrows = _draw_arrowheads(axes, off_scale_x, side > 0, style | {"label": arrow_label})
            if arrow_label:
                legend_lines += arrows
                arrow_label = ""
        if sigma is not None:
            half_length = abs(sigma[is_on_scale])
            axes.vlines(
                x[is_on_scale],
                y[is_on_scale] - half_length,
                y[is_on_scale] + half_length,
                color=style["color"],
                linewidth=0.7,
                alpha=0.6,
                label="±σ" if role is PointRole.USED else "",
                rasterized=style["rasterized"],
            )
    return legend_lines


def _choose_marker_style(role: PointRole, role_count: int, point_count: int) -> dict[str, Any]:
    """Return the arguments of `Axes.plot` for the points of one role. Rare outliers stand out."""
    size: float
    if role in (PointRole.DOWNWEIGHTED, PointRole.CLIPPED) and role_count < _FEW_POINTS:
        size = 6
    elif point_count < _FEW_POINTS:
        size = 4
    else:
        size = 2.5 if point_count < _MANY_POINTS else 1.2
    return {
        "linestyle": "",
        "marker": "o",
        "markersize": size,
        "markeredgewidth": 0,
        "rasterized": point_count > _MAX_VECTOR_POINTS,
        **_MARKER_STYLES[role],
    }


def _draw_arrowheads(
    axes: Axes, x: np.ndarray, is_above: bool, style: dict[str, Any]
) -> list[Line2D]:
    """Draw arrowheads on the top or bottom edge of the axes, without changing the y limits."""
    style = style | {
        "marker": "^" if is_above else "v",
        "transform": axes.get_xaxis_transform(),  # y = 0 is the bottom edge, and 1 the top
        "clip_on": False,
    }
    return axes.plot(x, np.full(len(x), is_above), scaley=False, **style)


def _find_off_scale(axes: Axes, y: np.ndarray, roles: np.ndarray) -> np.ndarray:
    """Return 1 for each point far above those that the fit used, -1 far below, and otherwise 0.

    If the axis were scaled to include such points, it would flatten all the others.
    """
    heights = axes.yaxis.get_transform().transform(y)
    used = heights[np.isin(roles, (PointRole.USED, PointRole.PEAK)) & np.isfinite(heights)]
    margin = _OFF_SCALE_RANGES * np.ptp(used) if len(used) else 0
    sides = np.zeros(len(y), int)
    if margin:
        sides[heights > used.max() + margin] = 1
        sides[heights < used.min() - margin] = -1
    return sides


def _draw_curve(axes: Axes, panel: Panel, grid: np.ndarray) -> None:
    """Draw the fitted curve, dashed where it extrapolates, and its confidence band."""
    if not np.isfinite(panel.curve).any():
        return
    interpolated = np.where(panel.is_extrapolated, np.nan, panel.curve)
    axes.plot(grid, interpolated, color=_CURVE_COLOR, linewidth=1.6, label="fit")
    scale = axes.yaxis.get_transform()
    low, high = scale.transform(axes.get_ylim())
    if panel.is_extrapolated.any():
        axes.plot(grid, panel.curve, color=_CURVE_COLOR, linewidth=1, linestyle="--")
    if np.isfinite(panel.band).any():
        axes.fill_between(
            grid, *panel.band, color=_CURVE_COLOR, alpha=0.2, linewidth=0, label="95% confidence"
        )
    # A very wide band or a steep extrapolation is cut off, so that it does not flatten the points.
    margin = (high - low) / 2
    limits = np.clip(scale.transform(axes.get_ylim()), low - margin, high + margin)
    axes.set_ylim(*scale.inverted().transform(limits))


class _PlainLogFormatter(ticker.LogFormatter):
    """A formatter that labels the same ticks as matplotlib's, but as plain numbers.

    Matplotlib's own labels are formulas, whose parsing is switched off in bulkfit's plots.
    """

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _format_log_ticks(axis: Axis) -> None:
    """Label the ticks of a logarithmic axis with plain numbers."""
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(1.5, 0.4)))


class _SpacedDateLocator(dates.AutoDateLocator):
    """A date locator that drops a tick at a month's end if it would collide with the next one."""

    def __call__(self) -> Any:
        ticks = np.asarray(super().__call__())  # type: ignore[no-untyped-call]
        gaps = np.diff(ticks, append=np.inf)
        return ticks[gaps > np.median(gaps) * 0.55] if len(ticks) > 2 else ticks


def _format_date_ticks(axes: Axes, zone: str | None, x: np.ndarray) -> None:
    """Label the x axis with dates in a time zone or, if there is none, with times of day."""
    low, high = axes.get_xlim() if np.ptp(x) else (x[0] - 1, x[0] + 1)
    axes.set_xlim(max(low, _FIRST_DAY), min(high, _LAST_DAY))
    locator = _SpacedDateLocator(zone or "UTC", minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    # One format for each spacing of the ticks: years, months, days, hours, minutes and seconds.
    clock = ["%H:%M"] * 5 + ["%H:%M:%S.%f"]
    only_times = {"formats": clock, "zero_formats": clock, "show_offset": False}
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(locator, zone or "UTC", **({} if zone else only_times))
    )
