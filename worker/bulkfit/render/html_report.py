"""Write a job's report: one small HTML page that needs no other file and runs no script."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import polars as pl

from bulkfit.render import output_files, plots, terminal_tables
from bulkfit.render.panels import Panel
from bulkfit.render.safe_text import escape_controls, format_cell, format_flags
from bulkfit.status import JobStatus

R2_EDGES = (0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 0.9999)  # between the bins of the r² histogram
_MIN_BAR_SHARE = 0.005  # of the full width, so that a count of one is still visible

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff;
       max-width: 76rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { font-size: 1.1rem; margin: 1.8rem 0 .5rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .15rem .8rem .15rem 0 }
th { color: #616e7c; font-weight: 500; white-space: nowrap; width: 1% }
.grid { display: grid; gap: 1rem 2rem;
        grid-template-columns: repeat(auto-fill, minmax(20rem, 1fr)) }
.count { text-align: right; white-space: nowrap; width: 1%; font-variant-numeric: tabular-nums }
.bar { background: #33658a; height: .8rem; margin-top: .35rem }
figure { margin: 0 } figcaption span { color: #616e7c; display: block } img { width: 100% }
</style>
"""


@dataclass(frozen=True)
class FitHistograms:
    """The number of fits with each value of three fields."""

    r2: Mapping[int, int]  # by bin: the number of R2_EDGES that r² reaches
    digits: Mapping[int, int]
    degree: Mapping[int, int]


@dataclass(frozen=True)
class FitListing:
    """The first of the fits that pass some condition, and the number of all that do."""

    rows: pl.DataFrame
    total: int


def save_report(
    status: JobStatus,
    histograms: FitHistograms,
    worst_fits: Sequence[Panel],
    not_ok_fits: FitListing,
    constant_fits: FitListing,
    path: Path,
) -> None:
    """Write a job's report. `constant_fits` are those whose y never changes."""
    title = _escape(f"bulkfit job {status.name or status.id}" if status.id else "bulkfit")
    with_source = status.files > 1
    notes = [*terminal_tables.list_uncertain_guesses(status), *terminal_tables.list_notes(status)]
    sections = [
        _HEAD,
        f"<title>{title}</title><h1>{title}</h1>",
        _format_overview(status),
        _format_list("Failures", terminal_tables.list_failures(status)),
        _format_list("Notes", notes),
        _format_charts(status, histograms),
        _format_listing(
            not_ok_fits, "Series that need attention", "{status}, {message}", with_source
        ),
        _format_listing(
            constant_fits, "Series whose y never changes", "{n:,} equal readings", with_source
        ),
    ]
    if worst_fits:
        figures = "".join(_format_figure(panel, with_source) for panel in worst_fits)
        sections.append("<h2>The fits with the lowest r², with their 95% confidence bands</h2>")
        sections.append(f'<div class="grid">{figures}</div>')
    with output_files.write_atomically(path) as stream:
        stream.write("\n".join([*sections, "</html>\n"]).encode())


def _escape(value: object) -> str:
    """Convert a value to text that is safe in HTML."""
    return html.escape(escape_controls(str(value)))


def _name_series(fit: Mapping[str, Any], with_source: bool) -> str:
    """Return the label of a fit's series, not yet escaped for HTML."""
    return format_cell(fit["series"]) + (f" ({fit['source']})" if with_source else "")


def _format_overview(status: JobStatus) -> str:
    """Format the table that says which job this is. Empty values are left out."""
    values = {
        "Job": status.id,
        "State": status.state,
        "Created": status.created_at,
        "Files": f"{status.files:,}",
        "Series": f"{status.series_done:,}",
        "Options": format_flags(status.options),
    }
    rows = (
        f"<tr><th>{name}</th><td>{_escape(value)}</td></tr>"
        for name, value in values.items()
        if value
    )
    return f"<table>{''.join(rows)}</table>"


def _format_list(heading: str, lines: Iterable[str]) -> str:
    """Format lines as a list under a heading. If there are none, return an empty string."""
    items = "".join(f"<li>{_escape(line)}</li>" for line in lines)
    return f"<h2>{heading}</h2><ul>{items}</ul>" if items else ""


def _format_listing(listing: FitListing, heading: str, template: str, with_source: bool) -> str:
    """Format a list of fits. Each line is `template`, filled in with the fields of one fit."""
    count = f"{listing.total:,}"
    if listing.total > len(listing.rows):
        count = f"the first {len(listing.rows)} of {count}"
    lines = (
        f"{_name_series(fit, with_source)}: {template.format_map(fit)}"
        for fit in listing.rows.to_dicts()
    )
    return _format_list(f"{heading}: {count}", lines)


def _format_charts(status: JobStatus, histograms: FitHistograms) -> str:
    """Format the bar charts of status, r² and digits, and that of degree if it varies."""
    r2_labels = [
        f"below {R2_EDGES[0]}",
        *(f"{low} to {high}" for low, high in pairwise(R2_EDGES)),
        f"{R2_EDGES[-1]} and up",
    ]
    r2_counts = {label: histograms.r2.get(index, 0) for index, label in enumerate(r2_labels)}
    charts = [
        _format_bar_chart("Series by status", status.counts),
        _format_bar_chart("Fit quality, r²", r2_counts),
        _format_bar_chart("Right digits, at least", histograms.digits),
    ]
    if len(histograms.degree) > 1:
        charts.append(_format_bar_chart("Degree", histograms.degree))
    return f'<div class="grid">{"".join(charts)}</div>'


def _format_bar_chart(heading: str, counts: Mapping[str, int] | Mapping[int, int]) -> str:
    """Format counts as a table with a horizontal bar in each row."""
    largest = max(counts.values(), default=0)
    rows = []
    for label, count in counts.items():
        share = max(count / largest, _MIN_BAR_SHARE) if count else 0
        rows.append(
            f'<tr><th>{_escape(label)}</th><td class="count">{count:,}</td>'
            f'<td><div class="bar" style="width:{share:.1%}"></div></td></tr>'
        )
    return f"<section><h2>{heading}</h2><table>{''.join(rows)}</table></section>"


def _format_figure(panel: Panel, with_source: bool) -> str:
    """Format one fit as an embedded image with a caption."""
    name = _escape(_name_series(panel.fit, with_source))
    image = base64.b64encode(plots.render_thumbnail(panel)).decode()
    return (
        f"<figure><figcaption><b>{name}</b><span>{_escape(panel.summary)}</span></figcaption>"
        f'<img alt="The points, fit and residuals of {name}" '
        f'src="data:image/png;base64,{image}"></figure>'
    )
