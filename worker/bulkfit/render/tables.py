"""What a person reads in a terminal. Only here may rows be left out, and then it says so."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bulkfit.render.text import aligned, cell, flags, visible

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.store.status import JobStatus

FIRST_ROWS = 20
_LISTED = 10
_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "y": "years"}
_EXACT = re.compile(r"coefficients|c\d+|x|y")


def table(rows: pl.DataFrame, is_complete: bool = True, total: int | None = None) -> str:
    lines = [
        [cell(value, bool(_EXACT.fullmatch(name))) for name, value in row.items()]
        for row in rows.to_dicts()
    ]
    numeric = [index for index, kind in enumerate(rows.dtypes) if kind.is_numeric()]
    text = aligned([list(map(visible, rows.columns)), *lines], numeric)
    if not is_complete:
        of = f" of {total:,}" if total else ""
        text += (
            f"\n\nThese are the first {len(rows)}{of} rows. An export (-o FILE) is not abridged."
        )
    return text


def predictions(rows: pl.DataFrame, is_complete: bool) -> str:
    shown = ["source"] * (rows["source"].n_unique() > 1) + ["series"]
    shown += rows.columns[-7 - ("time" in rows.columns) :]
    return table(rows.select(shown), is_complete)


def fits(
    rows: pl.DataFrame, total: int, title: str, status: JobStatus, asked: Sequence[str]
) -> str:
    """`asked` are the fields that a filter or an order mentions, which are worth seeing."""
    names = ["source"] * (status.files > 1) + ["series", "status", "n"]
    names += ["n_dropped"] * bool(rows["n_dropped"].sum())
    names += ["n_downweighted"] * ("robust" in status.options)
    names += ["degree"] * (status.options["degree"] == "auto")
    names += ["time_origin"] * bool(rows["time_origin"].count())
    names += ["r2", "digits", *asked, "coefficients"]
    parts = [heading(title, status)]
    if rows.is_empty():
        return f"{parts[0]}\nNo fit matches."
    parts.append(table(rows.select(list(dict.fromkeys(names))), len(rows) == total, total))
    notes = ["Coefficients ascend in power. Other fields are in the exports, or under --series."]
    if unit := next(iter(rows["time_unit"].drop_nulls()), None):
        notes.append(f"x is in {_UNITS[unit]} since time_origin.")
    troubles = rows.select("status", "message").drop_nulls().unique(maintain_order=True)
    notes += [f"{name}: {message}" for name, message in troubles.iter_rows()]
    return "\n\n".join([*parts, "\n".join(notes)])


def single(fit: Mapping[str, Any], title: str, x: str, y: str) -> str:
    x, y = visible(x), visible(y)
    parts = [f"{title.capitalize()}: series {cell(fit['series'])} of {visible(fit['source'])}"]
    if fit["message"]:
        parts.append(f"{fit['status']}: {fit['message']}")
    if values := fit["coefficients"]:
        name = x if x.isidentifier() and not fit["time_unit"] else "x"
        terms = ["1", name, *(f"{name}^{k}" for k in range(2, len(values)))][: len(values)]
        equation = f"{y} = {values[0]!r}"
        for value, term in zip(values[1:], terms[1:], strict=True):
            equation += f" {'-' if value < 0 else '+'} {abs(value)!r} {term}"
        if fit["time_unit"]:
            equation += (
                f"\nwhere x is {x}, in {_UNITS[fit['time_unit']]} since {fit['time_origin']}"
            )
        elif name != x:
            equation += f"\nwhere x is {x}"
        columns = (fit[field] or [None] * len(values) for field in ("stderr", "t", "p"))
        lines = [
            [term, cell(value, exact=True), *map(cell, rest)]
            for term, value, *rest in zip(terms, values, *columns, strict=True)
        ]
        parts += [
            equation,
            aligned([["term", "coefficient", "stderr", "t", "p"], *lines], range(1, 5)),
        ]
    groups = (
        ("n", "n_dropped", "n_downweighted", "x_min", "x_max"),
        ("r2", "adj_r2", "aic", "bic"),
        ("rss", "residual_sd", "max_residual"),
        ("solver", "condition", "digits"),
    )
    known = {k: v for k, v in fit.items() if v is not None and (v or k != "n_downweighted")}
    pairs = (
        ["{} {}".format(k, cell(known[k], k[:2] == "x_")) for k in group if k in known]
        for group in groups
    )
    return "\n\n".join([*parts, "\n".join(", ".join(group) for group in pairs if group)])


def heading(title: str, status: JobStatus) -> str:
    return f"{title.capitalize()}: {_counts(status.counts)}"


def _counts(counts: Mapping[str, int]) -> str:
    listed = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    return f"{sum(counts.values()):,} series" + (f" ({listed})" if listed else "")


def jobs(statuses: Sequence[JobStatus]) -> str:
    rows = [
        [it.id, cell(it.name), it.state, it.created_at, f"{it.files:,}", f"{it.series_done:,}"]
        for it in statuses
    ]
    return aligned([["id", "name", "state", "created", "files", "fits"], *rows], (4, 5))


def failures(status: JobStatus) -> list[str]:
    return _abridged([visible(f"{it['what']}: {it['cause']}") for it in status.failures])


def doubts(status: JobStatus) -> list[str]:
    """The guesses that decide what a file says, and that its bytes could not prove."""
    lines = []
    for group in status.guesses:
        doubtful = {
            name: value
            for name, value in group["options"].items()
            if name == "footer-lines"
            or (name, value) == ("header-line", "0")
            or (name == "y" and value.startswith("all but "))
            or (name == "encoding" and not value.startswith("utf"))
        }
        if doubtful:
            lines.append(f"{_files(group)} read as if with {flags(doubtful)}")
    return _abridged(lines)


def _files(group: Mapping[str, Any]) -> str:
    more = f" and {group['files'] - 1:,} more" if group["files"] > 1 else ""
    return visible(group["source"]) + more


def _abridged(lines: list[str]) -> list[str]:
    more = f"and {len(lines) - _LISTED:,} more, which `bulkfit status --format json` lists"
    return lines if len(lines) <= _LISTED else [*lines[:_LISTED], more]


def status(it: JobStatus) -> str:
    guesses = [f"{_files(group)}: {flags(group['options'])}" for group in it.guesses]
    workers = [
        "{id} (pid {pid}, concurrency {concurrency}, {tasks} tasks of this job)".format(**worker)
        for worker in it.workers
    ]
    sections = {
        "job": [it.id + (f" ({visible(it.name)})" if it.name else "")],
        "state": [it.state],
        "created": [it.created_at],
        "finished": [it.finished_at] if it.finished_at else [],
        "options": [flags(it.options)],
        "progress": [
            f"{it.files_read:,} of {it.files:,} files, {it.series_done:,} of {it.series:,} series"
        ],
        "results": [_counts(it.counts)],
        "failures": failures(it),
        "guessed": _abridged(guesses),
        "workers": _abridged(workers) or ["none alive"],
    }
    return aligned(
        [
            ["" if n else name, line]
            for name, lines in sections.items()
            for n, line in enumerate(lines)
        ]
    )
