"""What is said about a job and its fits, wherever they are kept."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

UNFINISHED = ("queued", "running")

COUNTS = ("n", "n_dropped", "n_downweighted")
MEASURES = (
    *("rss", "residual_sd", "max_residual", "r2", "adj_r2", "aic", "bic"),
    *("x_min", "x_max", "condition"),
)


@dataclass(frozen=True)
class Progress:
    state: str
    files: int
    files_read: int
    series: int  # found so far
    series_done: int
    share_read: float = field(default=0.0, kw_only=True)  # of the files' bytes, from 0 to 1

    @property
    def finished(self) -> bool:
        return self.state not in UNFINISHED


@dataclass(frozen=True)
class JobStatus(Progress):
    """A job at one moment. `bulkfit status --format json` prints these fields."""

    id: str
    name: str | None
    created_at: str
    finished_at: str | None
    options: dict[str, Any]
    counts: dict[str, int]  # of series, by status
    failures: list[dict[str, str]]  # what, cause
    guesses: list[dict[str, Any]]  # source, files (how many were read alike), options
    workers: list[dict[str, Any]]  # id, host, pid, concurrency, tasks (of this job)
    notes: list[str] = field(default_factory=list)
    stored_bytes: int = 0  # in the dataset store, with what it shares with other jobs


def record(status: JobStatus) -> dict[str, Any]:
    """For JSON, in which new fields follow the released ones."""
    fields = asdict(status)
    fields["share_read"] = fields.pop("share_read")
    return fields


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def some_files(names: Sequence[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more files" if names[1:] else "")


def refusals(files: Iterable[Mapping[Any, Any]]) -> list[dict[str, str]]:
    return [{"what": file["name"], "cause": file["error"]} for file in files if file["error"]]


def guesses(files: Iterable[Mapping[Any, Any]]) -> list[dict[str, Any]]:
    alike: dict[str, dict[str, Any]] = {}
    for file in files:
        if file["guesses"]:
            first = {"source": file["name"], "files": 0, "options": file["guesses"]}
            alike.setdefault(json.dumps(file["guesses"]), first)["files"] += 1
    return list(alike.values())


def notes(
    files: Iterable[Mapping[Any, Any]], counted: Iterable[Mapping[str, int]], recurring: str | None
) -> list[str]:
    """Those of the files, those that the chunks counted, and one for a key in several files."""
    alike: dict[str, list[str]] = {}
    for file in files:
        for note in file["notes"] or ():
            alike.setdefault(note, []).append(file["name"])
    found = [f"{some_files(names)}: {note}" for note, names in alike.items()]
    found += [f"{n:,} {note}" for note, n in summed(counted).items()]
    if recurring is not None:
        found.append(
            f"the series {recurring!r} is in several files, and each has a fit of its own: "
            "--combine makes them one"
        )
    return found


def summed(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """The largest first."""
    total = Counter[str]()
    for some in counts:
        total.update(some)
    return dict((+total).most_common())
