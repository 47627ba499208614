"""Format fits, rows and job statuses for a person at a terminal.

Unlike an export, these tables may leave rows out. When they do, they say so.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bulkfit.render.equations import format_transformed
from bulkfit.render.previews import TIME_UNIT_NAMES
from bulkfit.render.safe_text import align_columns, escape_controls, format_cell, format_flags

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.status import JobStatus

_MAX_LIST_LINES = 10  # of notes, failures, guesses or workers

# The columns that keep all their digits. Bounds are among them, because an exact value could seem
# to lie outside its rounded bounds.
_EXACT_COLUMNS = re.compile(r"coefficients|c\d+|[xy]|fitted|.*_(low|high|min|max)")


def format_table(rows: pl.DataFrame, is_complete: bool = True, total: int | None = None) -> str:
    """Format rows as a table. If they are only the first of `total`, a last line says so."""
    is_exact = {name: bool(_EXACT_COLUMNS.fullmatch(name)) for name in rows.columns}
    body = [
        [format_cell(value, is_exact[name]) for name, value in row.items()]
        for row in rows.to_dicts()
    ]
    numeric_columns = [index for index, dtype in enumerate(rows.dtypes) if dtype.is_numeric()]
    text = align_columns([list(map(escape_controls, rows.columns)), *body], numeric_columns)
    if not is_complete:
        count = f"{len(rows)} of {total:,}" if total else len(rows)
        text += f"\n\nThese are the first {count} rows. An export (-o FILE) is not abridged."
    return text


def format_evaluations(rows: pl.DataFrame, is_complete: bool, key_count: int) -> str:
    """Format the rows of predict, invert or rolling, without the columns that add nothing.

    The rows start with `source`, `series` and the key columns. The label in `series` already shows
    the keys and the name of any y, and `source` is shown only if it varies.
    """
    hidden = rows.columns[2 : 2 + key_count]
    if rows["source"].n_unique() < 2:
        hidden.append("source")
    return format_table(rows.drop(*hidden, "y_column", strict=False), is_complete)


def format_fits_table(
    rows: pl.DataFrame, total: int, title: str, status: JobStatus, queried: Sequence[str]
) -> str:
    """Format the first of `total` fits, under a heading and above notes on how to read them."""
    first_line = format_heading(title, status)
    if rows.is_empty():
        return f"{first_line}\nNo fit matches."
    body = format_table(
        rows.select(choose_default_fields(rows, status, queried)), len(rows) == total, total
    )
    footnotes = describe_conventions(rows, status)
    footnotes[0] += " Other fields are in the exports, or under --series."
    messages = rows.select("status", "message").drop_nulls().unique(maintain_order=True)
    footnotes += [f"{fit_status}: {message}" for fit_status, message in messages.iter_rows()]
    return "\n\n".join([first_line, body, "\n".join(footnotes)])


def choose_default_fields(
    rows: pl.DataFrame, status: JobStatus, queried: Sequence[str] = ()
) -> list[str]:
    """Choose the fields for a table of fits: the main ones, and those that matter for this job.

    `queried` names the fields that the user filters or sorts by, which are shown too.
    """
    is_shown = {
        "source": status.files > 1,
        "series": True,
        "status": True,
        "n": True,
        "n_dropped": bool(rows["n_dropped"].sum()),
        "n_downweighted": "robust" in status.options,
        "degree": status.options["degree"] == "auto",
        "time_origin": rows["time_origin"].count() > 0,
    }
    names = [name for name in is_shown if is_shown[name]]
    return list(dict.fromkeys([*names, "r2", "digits", *queried, "coefficients"]))


def describe_conventions(rows: pl.DataFrame, status: JobStatus) -> list[str]:
    """Return sentences on how to read the coefficients: their order, x's unit, any transform."""
    lines = ["Coefficients ascend in power."]
    if unit := next(iter(rows["time_unit"].drop_nulls()), None):
        since = " since time_origin" if rows["time_origin"].count() else ""
        lines.append(f"x is in {TIME_UNIT_NAMES[unit]}{since}.")
    for axis in "xy":
        if transform := status.options.get(f"{axis}_transform"):
            variable = format_transformed(axis, transform)
            lines.append(f"Coefficients and diagnostics are for {variable}.")
    return lines


def format_heading(title: str, status: JobStatus) -> str:
    """Format a title with the job's counts, such as "Fits: 3 series (3 ok)"."""
    return f"{title.capitalize()}: {_format_counts(status.counts)}"


def format_jobs(statuses: Sequence[JobStatus]) -> str:
    """Format the table of `bulkfit jobs`."""
    rows = [["id", "name", "state", "created", "files", "fits", "size"]]
    for status in statuses:
        numbers = [
            f"{status.files:,}",
            f"{status.series_done:,}",
            _format_size(status.stored_bytes),
        ]
        rows.append(
            [status.id, format_cell(status.name), status.state, status.created_at, *numbers]
        )
    return align_columns(rows, right_aligned=(4, 5, 6))


def format_status(status: JobStatus) -> str:
    """Format the output of `bulkfit status`. Sections with nothing to say are left out."""
    guesses = [
        f"{_name_files(entry)}: {format_flags(entry['options'])}" for entry in status.guesses
    ]
    workers = [
        "{id} (pid {pid}, concurrency {concurrency}, {tasks} tasks of this job)".format(**worker)
        for worker in status.workers
    ]
    progress = (
        f"{status.files_read:,} of {status.files:,} files, "
        f"{status.series_done:,} of {status.series:,} series"
    )
    if status.files_read < status.files:
        progress += f", {status.share_read:.0%} read"
    sections = {
        "job": [f"{status.id} ({escape_controls(status.name)})" if status.name else status.id],
        "state": [status.state],
        "created": [status.created_at],
        "finished": [status.finished_at] if status.finished_at else [],
        "options": [format_flags(status.options)],
        "progress": [progress],
        "results": [_format_counts(status.counts)],
        "failures": list_failures(status),
        "notes": list_notes(status),
        "guessed": _abridge(guesses),
        "workers": _abridge(workers) or ["none alive"],
    }
    rows = [
        [name if index == 0 else "", line]
        for name, lines in sections.items()
        for index, line in enumerate(lines)
    ]
    return align_columns(rows)


def list_notes(status: JobStatus) -> list[str]:
    """Return a line for each of a job's first notes."""
    return _abridge(list(map(escape_controls, status.notes)))


def list_failures(status: JobStatus) -> list[str]:
    """Return a line for each of a job's first failures."""
    return _abridge(
        [escape_controls(f"{entry['what']}: {entry['cause']}") for entry in status.failures]
    )


def list_uncertain_guesses(status: JobStatus) -> list[str]:
    """Return a line for each set of files that were read with guesses that a user should check."""
    lines = []
    for entry in status.guesses:
        if uncertain := select_uncertain_guesses(entry["options"]):
            lines.append(f"{_name_files(entry)} read as if with {format_flags(uncertain)}")
    return _abridge(lines)


def select_uncertain_guesses(guesses: Mapping[str, str]) -> dict[str, str]:
    """Return the guesses that change what a file says, and that its bytes could not prove."""
    return {
        name: value
        for name, value in guesses.items()
        if name == "footer-lines"
        or (name == "header-line" and value == "0")
        or (name == "y" and value.startswith("all but "))
        or (name == "encoding" and not value.startswith("utf"))
    }


def _format_counts(counts: Mapping[str, int]) -> str:
    """Format the number of series, and how many of them have each status."""
    total = f"{sum(counts.values()):,} series"
    by_status = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    return f"{total} ({by_status})" if by_status else total


def _format_size(size: float) -> str:
    """Format a number of bytes to three digits, in decimal units."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:  # more would round to 1e+03
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def _name_files(entry: Mapping[str, Any]) -> str:
    """Name the first file of an entry of `JobStatus.guesses`, and count the others."""
    others = f" and {entry['files'] - 1:,} more" if entry["files"] > 1 else ""
    return escape_controls(entry["source"]) + others


def _abridge(lines: list[str]) -> list[str]:
    """Cut a long list short, with a last line that says where to find the rest."""
    omitted = len(lines) - _MAX_LIST_LINES
    if omitted <= 0:
        return lines
    last_line = f"and {omitted:,} more, which `bulkfit status --format json` lists"
    return [*lines[:_MAX_LIST_LINES], last_line]
