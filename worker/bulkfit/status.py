"""The status of a job: `JobStatus`, and the functions that fill it in wherever the job ran."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

UNFINISHED = ("queued", "running")


@dataclass(frozen=True)
class Progress:
    """How far a job has come. `on_progress` is called with one; see `JobStatus` for the fields."""

    state: str
    files: int
    files_read: int
    series: int
    series_done: int
    share_read: float = field(default=0.0, kw_only=True)

    @property
    def finished(self) -> bool:
        """Whether the job has ended, well or not."""
        return self.state not in UNFINISHED


@dataclass(frozen=True)
class JobStatus(Progress):
    """A job at one moment, as `Job.status` and `bulkfit status --format json` give it.

    Attributes
    ----------
    state : str
        "queued", "running", "succeeded", "failed" or "cancelled".
    files : int
        How many tables the job has: files, sheets and members of archives.
    files_read : int
        How many of them have been read or refused.
    series : int
        How many series have been found so far.
    series_done : int
        How many of them have a result.
    share_read : float
        The share of the input's bytes that has been read, from 0 to 1.
    finished : bool
        Whether the job has ended, well or not.
    id : str
        The job's id. It is empty for the fits of `fit_table`.
    name : str or None
        The name that the job was given.
    created_at : str
        When it was submitted, in ISO 8601 and UTC.
    finished_at : str or None
        When it ended, likewise.
    options : dict
        The options that it runs with.
    counts : dict of str to int
        How many series have each status, the commonest first.
    failures : list of dict
        For each failure, `what` failed and its `cause`.
    guesses : list of dict
        For each way in which files were read: the first such `source`, how many `files` were read
        that way, and the `options` that were guessed.
    workers : list of dict
        For each live worker: its `id`, `host`, `pid` and `concurrency`, and how many `tasks` of
        this job it is running.
    notes : list of str
        What the user should know, such as rows that were dropped.
    stored_bytes : int
        The space that the job takes in the dataset store, with what it shares with other jobs.

    Examples
    --------
    >>> import polars as pl
    >>> import bulkfit
    >>> frame = pl.DataFrame({"k": ["a", "a", "b"], "x": [0, 1, 0], "y": [1, 3, 2]})
    >>> status = bulkfit.fit_table(frame, x="x", y="y", by="k").status()
    >>> status.state, status.series_done
    ('succeeded', 2)
    >>> status.counts["too_few_points"]
    1
    """

    id: str
    name: str | None
    created_at: str
    finished_at: str | None
    options: dict[str, Any]
    counts: dict[str, int]
    failures: list[dict[str, str]]
    guesses: list[dict[str, Any]]
    workers: list[dict[str, Any]]
    notes: list[str] = field(default_factory=list)
    stored_bytes: int = 0


@dataclass(frozen=True)
class SourceSummary:
    """What a status says about one source. All but the name are None until it has been read."""

    name: str
    error: str | None
    guesses: Mapping[str, str] | None
    notes: Sequence[str] | None


def status_as_json(status: JobStatus) -> dict[str, Any]:
    """Return a status as a JSON object, with its keys in the order in which they were released."""
    fields = asdict(status)
    fields["share_read"] = fields.pop("share_read")
    return fields


def format_time(seconds: float) -> str:
    """Format seconds since 1970 in ISO 8601, to the millisecond."""
    text = datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
    return text.replace("+00:00", "Z")


def name_files(names: Sequence[str]) -> str:
    """Name the first of some files, and count the rest."""
    return names[0] + (f" and {len(names) - 1} more files" if names[1:] else "")


def list_refusals(sources: Iterable[SourceSummary]) -> list[dict[str, str]]:
    """Return an entry of `JobStatus.failures` for each source that was refused."""
    return [{"what": source.name, "cause": source.error} for source in sources if source.error]


def group_guesses(sources: Iterable[SourceSummary]) -> list[dict[str, Any]]:
    """Return `JobStatus.guesses`: one entry for all the sources that were read in the same way."""
    entries: dict[str, dict[str, Any]] = {}
    for source in sources:
        if source.guesses:
            new_entry = {"source": source.name, "files": 0, "options": source.guesses}
            entries.setdefault(json.dumps(source.guesses), new_entry)["files"] += 1
    return list(entries.values())


def collect_notes(
    sources: Iterable[SourceSummary],
    chunk_notes: Iterable[Mapping[str, int]],
    repeated_label: str | None,
) -> list[str]:
    """Return `JobStatus.notes`, with each note once.

    `chunk_notes` says for each chunk how many rows each of its notes concerns. `repeated_label` is
    the label of a series that was fitted in several files, if there is one.
    """
    names_by_note: dict[str, list[str]] = {}
    for source in sources:
        for note in source.notes or ():
            names_by_note.setdefault(note, []).append(source.name)
    notes = [f"{name_files(names)}: {note}" for note, names in names_by_note.items()]
    notes += [f"{count:,} {note}" for note, count in add_counts(chunk_notes).items()]
    if repeated_label is not None:
        notes.append(
            f"the series {repeated_label!r} is in several files, and each has a fit of its own: "
            "--combine makes them one"
        )
    return notes


def add_counts(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Add up counts by their keys. The largest total comes first, and zeros are left out."""
    totals = Counter[str]()
    for part in counts:
        totals.update(part)
    return dict((+totals).most_common())
