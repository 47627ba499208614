"""What a step is told, what it may use, and what it gives back.

Orders and records are JSON, and the ledger stores them: like a spec, they may gain a field but
never lose one.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypedDict

import polars as pl

from bulkfit.ingest.table import File
from bulkfit.solvers.curves import Curves

Json = dict[str, Any]
Bytes = bytes | memoryview


class Source(TypedDict):
    """One table of a job: a file, or a part of one."""

    id: int
    name: str
    content: str  # its key on the shelf
    size: int
    part: str | None
    folders: list[list[str]]


class SourceResult(TypedDict):
    """What became of a source."""

    id: int
    error: str | None
    guesses: dict[str, str]
    notes: list[str]
    told: Json  # the options that it was read with, beyond the job's own


@dataclass(frozen=True)
class Step:
    """A lot is the steps that one plan covers. Each stage of it starts when the last is done."""

    kind: str
    lot: str
    stage: int
    orders: Json
    size: int = 0  # the bytes that a scan is to read
    series: int = 0  # that a fit is to solve
    held: bool = False  # it reads what was refused, and runs only if the job is retried


@dataclass(frozen=True)
class ChunkFits:
    rows: pl.DataFrame  # without job_id, task_id and curve
    _curves: Curves
    counts: dict[str, int]  # of series, by status
    notes: dict[str, int]  # how many rows each concerns, which the job sums over its chunks

    @property
    def curves(self) -> list[bytearray | None]:
        """As a database holds them."""
        return self._curves.pack(self.rows["condition"].to_numpy())

    def curve_column(self) -> pl.Series:
        """As memory holds them."""
        return pl.Series(self._curves.words)


@dataclass(frozen=True)
class StepResult:
    record: Json | None = None  # a scan's, for the plan
    following: Sequence[Step] = ()
    verdicts: Sequence[SourceResult] = ()
    solved: ChunkFits | None = None


@dataclass
class Product:
    """What a step makes: bytes, which it appends to `stream`, and a record that describes them."""

    stream: Sink
    record: Json = field(default_factory=dict)
    size: int = 0

    def add(self, piece: Bytes) -> int:
        """Return where the piece starts. It must not be changed afterwards."""
        view = memoryview(piece)
        start, self.size = self.size, self.size + view.nbytes
        if view.nbytes:
            self.stream.write(view.cast("B"))
        return start


class Sink(Protocol):
    def write(self, piece: memoryview, /) -> object: ...


class ArtifactStore(Protocol):
    """Files by the hash of their content, and products by the hash of their recipe."""

    @property
    def scratch(self) -> Path | None:
        """Where to spill. None is the system's temporary directory."""

    def files(self, sources: Sequence[Source]) -> Iterator[File]: ...

    def recall(self, key: str) -> Json | None:
        """The record of a product, if this job or another has made it."""

    def create(self, key: str) -> AbstractContextManager[Product]: ...

    def read(self, key: str, start: int, size: int) -> Bytes:
        """A negative start counts from the end."""


def key_of(*recipe: object) -> str:
    return hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()


def as_file(source: Source, content: Any) -> File:
    folders = tuple((name, value) for name, value in source["folders"])
    return File(source["name"], content, source["part"], folders)
