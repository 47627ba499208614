"""One HTML page about a job. It needs no other file, runs no script, and stays small."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import polars as pl

from bulkfit.render import files, plots, terminal_tables
from bulkfit.render.panels import Panel
from bulkfit.render.safe_text import cell, flags, visible
from bulkfit.status import JobStatus

R2_EDGES = (0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 0.9999)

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
class Spread:
    """How many fits there are with each value."""

    r2: Mapping[int, int]  # by the number of R2_EDGES reached
    digits: Mapping[int, int]
    degree: Mapping[int, int]


@dataclass(frozen=True)
class Listed:
    """The first of some fits."""

    rows: pl.DataFrame
    total: int

    def section(self, heading: str, remark: str, with_source: bool) -> str:
        """The `remark` is filled in from each fit."""
        if not self.total:
            return ""
        shown = f"the first {len(self.rows)} of " * (self.total > len(self.rows))
        lines = (
            f"{_name(fit, with_source)}: {remark.format_map(fit)}" for fit in self.rows.to_dicts()
        )
        return _list(f"{heading}: {shown}{self.total:,}", lines)


def save(
    status: JobStatus,
    spread: Spread,
    worst: Sequence[Panel],
    troubled: Listed,
    stuck: Listed,
    path: Path,
) -> None:
    title = _text(f"bulkfit job {status.name or status.id}" if status.id else "bulkfit")
    facts = {
        "Job": status.id,
        "State": status.state,
        "Created": status.created_at,
        "Files": f"{status.files:,}",
        "Series": f"{status.series_done:,}",
        "Options": flags(status.options),
    }
    several = status.files > 1
    bands = [f"{low} to {high}" for low, high in pairwise(R2_EDGES)]
    bands = [f"below {R2_EDGES[0]}", *bands, f"{R2_EDGES[-1]} and up"]
    charts = [
        _bars("Series by status", status.counts),
        _bars("Fit quality, r²", {band: spread.r2.get(k, 0) for k, band in enumerate(bands)}),
        _bars("Right digits, at least", spread.digits),
        _bars("Degree", spread.degree) if len(spread.degree) > 1 else "",
    ]
    parts = [
        _HEAD,
        f"<title>{title}</title><h1>{title}</h1>",
        _table(it for it in facts.items() if it[1]),
    ]
    parts.append(_list("Failures", terminal_tables.failures(status)))
    parts.append(_list("Notes", [*terminal_tables.doubts(status), *terminal_tables.notes(status)]))
    parts.append(f'<div class="grid">{"".join(charts)}</div>')
    parts += [
        troubled.section("Series that need attention", "{status}, {message}", several),
        stuck.section("Series whose y never changes", "{n:,} equal readings", several),
    ]
    if worst:
        figures = "".join(_figure(panel, several) for panel in worst)
        parts.append("<h2>The fits with the lowest r², with their 95% confidence bands</h2>")
        parts.append(f'<div class="grid">{figures}</div>')
    with files.writing(path) as stream:
        stream.write("\n".join([*parts, "</html>\n"]).encode())


def _text(value: object) -> str:
    return html.escape(visible(str(value)))


def _name(fit: Mapping[str, Any], with_source: bool) -> str:
    return cell(fit["series"]) + (f" ({fit['source']})" if with_source else "")


def _list(heading: str, lines: Iterable[str]) -> str:
    items = "".join(f"<li>{_text(line)}</li>" for line in lines)
    return items and f"<h2>{heading}</h2><ul>{items}</ul>"


def _table(rows: Iterable[Sequence[object]]) -> str:
    lines = (
        f"<tr><th>{_text(head)}</th>{''.join(f'<td>{_text(value)}</td>' for value in rest)}</tr>"
        for head, *rest in rows
    )
    return f"<table>{''.join(lines)}</table>"


def _bars(heading: str, counts: Mapping[str, int] | Mapping[int, int]) -> str:
    most = max(counts.values(), default=0) or 1
    lines = (
        f'<tr><th>{_text(label)}</th><td class="count">{count:,}</td><td><div class="bar" '
        f'style="width:{max(count / most, 0.005 * bool(count)):.1%}"></div></td></tr>'
        for label, count in counts.items()
    )
    return f"<section><h2>{heading}</h2><table>{''.join(lines)}</table></section>"


def _figure(panel: Panel, with_source: bool) -> str:
    name = _text(_name(panel.fit, with_source))
    image = base64.b64encode(plots.thumbnail(panel)).decode()
    return (
        f"<figure><figcaption><b>{name}</b><span>{_text(panel.summary)}</span></figcaption>"
        f'<img alt="The points, fit and residuals of {name}" '
        f'src="data:image/png;base64,{image}"></figure>'
    )
