"""What a person reads in a terminal. Only here may rows be left out, and then it says so."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bulkfit.render.equations import transformed
from bulkfit.render.previews import UNITS
from bulkfit.render.safe_text import aligned, cell, flags, visible

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.status import JobStatus

FIRST_ROWS = 20
_LISTED = 10
# What is rounded must not seem to lie outside what is not.
_EXACT = re.compile(r"coefficients|c\d+|[xy]|fitted|.*_(low|high|min|max)")


def table(rows: pl.DataFrame, is_complete: bool = True, total: int | None = None) -> str:
    lines = [
        [cell(v, bool(_EXACT.fullmatch(n))) for n, v in row.items()] for row in rows.to_dicts()
    ]
    numeric = [index for index, kind in enumerate(rows.dtypes) if kind.is_numeric()]
    text = aligned([list(map(visible, rows.columns)), *lines], numeric)
    if not is_complete:
        of = f" of {total:,}" if total else ""
        text += (
            f"\n\nThese are the first {len(rows)}{of} rows. An export (-o FILE) is not abridged."
        )
    return text


def answers(rows: pl.DataFrame, is_complete: bool, keys: int) -> str:
    """Of predict or invert. The label shows the keys, and the name of any y."""
    hidden = ["source"] * (rows["source"].n_unique() < 2) + rows.columns[2 : 2 + keys]
    return table(rows.drop(*hidden, "y_column", strict=False), is_complete)


def usual_fields(rows: pl.DataFrame, status: JobStatus, asked: Sequence[str] = ()) -> list[str]:
    """`asked` are the fields that a filter or an order mentions, which are worth seeing."""
    names = ["source"] * (status.files > 1) + ["series", "status", "n"]
    names += ["n_dropped"] * bool(rows["n_dropped"].sum())
    names += ["n_downweighted"] * ("robust" in status.options)
    names += ["degree"] * (status.options["degree"] == "auto")
    names += ["time_origin"] * bool(rows["time_origin"].count())
    return list(dict.fromkeys([*names, "r2", "digits", *asked, "coefficients"]))


def conventions(rows: pl.DataFrame, status: JobStatus) -> list[str]:
    """What one must know to read the coefficients."""
    lines = ["Coefficients ascend in power."]
    if unit := next(iter(rows["time_unit"].drop_nulls()), None):
        since = " since time_origin" * bool(rows["time_origin"].count())
        lines.append(f"x is in {UNITS[unit]}{since}.")
    for axis in "xy":
        if name := status.options.get(f"{axis}_transform"):
            lines.append(f"Coefficients and diagnostics are for {transformed(axis, name)}.")
    return lines


def fits(
    rows: pl.DataFrame, total: int, title: str, status: JobStatus, asked: Sequence[str]
) -> str:
    parts = [heading(title, status)]
    if rows.is_empty():
        return f"{parts[0]}\nNo fit matches."
    parts.append(table(rows.select(usual_fields(rows, status, asked)), len(rows) == total, total))
    notes = conventions(rows, status)
    notes[0] += " Other fields are in the exports, or under --series."
    troubles = rows.select("status", "message").drop_nulls().unique(maintain_order=True)
    notes += [f"{name}: {message}" for name, message in troubles.iter_rows()]
    return "\n\n".join([*parts, "\n".join(notes)])


def heading(title: str, status: JobStatus) -> str:
    return f"{title.capitalize()}: {_counts(status.counts)}"


def _counts(counts: Mapping[str, int]) -> str:
    listed = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    return f"{sum(counts.values()):,} series" + (f" ({listed})" if listed else "")


def jobs(statuses: Sequence[JobStatus]) -> str:
    def row(it: JobStatus) -> list[str]:
        counts = [f"{it.files:,}", f"{it.series_done:,}", _size(it.stored_bytes)]
        return [it.id, cell(it.name), it.state, it.created_at, *counts]

    header = ["id", "name", "state", "created", "files", "fits", "size"]
    return aligned([header, *map(row, statuses)], (4, 5, 6))


def _size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def notes(status: JobStatus) -> list[str]:
    return _abridged(list(map(visible, status.notes)))


def failures(status: JobStatus) -> list[str]:
    return _abridged([visible(f"{it['what']}: {it['cause']}") for it in status.failures])


def doubts(status: JobStatus) -> list[str]:
    found = ((group, doubtful(group["options"])) for group in status.guesses)
    return _abridged([f"{_files(group)} read as if with {flags(it)}" for group, it in found if it])


def doubtful(guesses: Mapping[str, str]) -> dict[str, str]:
    """Those that decide what a file says, and that its bytes could not prove."""
    return {
        name: value
        for name, value in guesses.items()
        if name == "footer-lines"
        or (name, value) == ("header-line", "0")
        or (name == "y" and value.startswith("all but "))
        or (name == "encoding" and not value.startswith("utf"))
    }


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
            + (f", {it.share_read:.0%} read" if it.files_read < it.files else "")
        ],
        "results": [_counts(it.counts)],
        "failures": failures(it),
        "notes": notes(it),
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
